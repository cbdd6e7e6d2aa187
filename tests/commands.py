"""The commands on files, as the tests run them: in the current folder and in this process."""

import contextlib
import io
import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from jaxda.cli import main

NORTH, EAST = {"units": "degrees_north"}, {"units": "degrees_east"}
# Three members of variance 1, so an observation of variance 1 takes their mean half way.
SHIFTS = -1.0, 0.0, 1.0
MEMBERS = "a.nc", "b.nc", "c.nc"


class Ended(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)


def jaxda(*words):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        code = main([str(word) for word in words])
    return Ended(code, out.getvalue(), err.getvalue())


def write(base, *shifted, finish=lambda member, number: member, **options):
    for number, (path, shift) in enumerate(zip(MEMBERS, SHIFTS, strict=True)):
        member = base.copy(deep=True)
        for name in shifted:
            member[name].values += shift
        finish(member, number).to_netcdf(path, **options)


def table(variable, **columns):
    """Writes a table, and gives its name. Two underscores in a name bracket its units."""
    named = {k.replace("__", " (") + ")" * ("__" in k): v for k, v in columns.items()}
    count = max(np.size(values) for values in columns.values())
    usual = {"variable": variable, "value": 0.0, "std": 1e3}
    pd.DataFrame(usual | named, range(count)).to_csv("table.csv", index=False)
    return "table.csv"


def observe(observations, *flags):
    return jaxda(
        "observe",
        *MEMBERS,
        "--observations",
        observations,
        "--out",
        "seen.csv",
        "--overwrite",
        *flags,
    )


def seen(observations, *flags):
    """The members' mean at each row, or NaN."""
    ended = observe(observations, *flags)
    assert ended.code == 0, ended.err
    return pd.read_csv("seen.csv").filter(like="member_").mean(axis=1).to_numpy()


def analyse(observations, *flags, filter="etkf"):
    flags = "--filter", filter, "--out", "out", "--overwrite", *flags
    return jaxda("analyse", *MEMBERS, "--observations", observations, *flags)


def analysed(observations, *flags, filter="etkf"):
    ended = analyse(observations, *flags, filter=filter)
    assert ended.code == 0, ended.err
    members = [xr.load_dataset(Path("out", name), decode_times=False) for name in MEMBERS]
    return xr.concat(members, "member", data_vars="all")


def diagnostics():
    return pd.read_csv("out/diagnostics.csv", keep_default_na=False, na_values="nan")


def refusal(ended):
    assert ended.code == 2 and ended.err.count("\n") < 4, ended
    return ended.err


def near(actual, expected, within=1e-3):
    np.testing.assert_allclose(actual, np.broadcast_to(expected, np.shape(actual)), 0, within)


def globe(name="sst", units="K", lon=np.arange(0.0, 360, 20)):  # noqa: B008
    """280 plus a tenth of the latitude."""
    lat = np.arange(-40.0, 41, 20)
    attrs = {"units": units, "standard_name": "sea_surface_temperature"}
    return xr.Dataset(
        {name: (("lat", "lon"), 280 + lat[:, None] / 10 + 0 * lon, attrs)},
        {
            "lat": ("lat", lat, NORTH),
            "lon": ("lon", lon, EAST),
            "time": np.datetime64("2021-06-01", "ns"),
        },
    )


def stack(dim, levels, attrs, values, name="temp", field=None):
    """The same column on a small grid about (10°N, 20°E)."""
    data = np.multiply.outer(np.array(values, float), np.ones((3, 4)))
    coords = {"lat": ("lat", [9.0, 10, 11], NORTH), "lon": ("lon", [19.0, 20, 21, 22], EAST)}
    coords[dim] = dim, np.array(levels, float), attrs
    return xr.Dataset({name: ((dim, "lat", "lon"), data, field or {})}, coords)
