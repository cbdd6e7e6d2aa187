"""On named fields, each observed variable learns its adaptive inflation from its own rows."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxda as da
from jaxda.io import analyse_dataset, assimilate_dataset

LAT, LON = np.array([0.0, 1]), np.array([0.0, 1, 2])
SPREADS = {"salt": 0.1, "temp": 2.0, "u": 1.0}
DEPARTURES = {"salt": 1.0, "temp": 0.1}
OFFSETS = np.array([-1.0, 0, 1])[:, None, None] * np.ones((2, 3))
MEMBERS = xr.Dataset(
    {name: (("member", "lat", "lon"), spread * OFFSETS) for name, spread in SPREADS.items()},
    {"lat": LAT, "lon": LON},
)
ROWS = pd.DataFrame(
    {"variable": name, "lat": 0.0, "lon": lon, "value": value, "std": 0.2, "time": "2020-01-02"}
    for name, value in DEPARTURES.items()
    for lon in LON
)


def miyoshi(names):
    """One step from a factor of 1, with the three rows of each of these variables."""
    a = sum(3 * DEPARTURES[name] ** 2 / 0.04 for name in names)
    b = sum(3 * SPREADS[name] ** 2 / 0.04 for name in names)
    p = 3 * len(names)
    variance = 2 / p * ((b + p) / b) ** 2
    return max(1, 1 + ((a - p) / b - 1) * 0.04**2 / (0.04**2 + variance))


@pytest.mark.parametrize("options", [{"filter": "etkf"}, {"filter": "letkf", "radius": 1e8}])
def test_a_narrow_variable_is_inflated_beside_a_wide_one(options):
    expected = {"salt": miyoshi(["salt"]), "temp": miyoshi(["temp"]), "u": miyoshi(DEPARTURES)}
    assert expected["salt"] > 1.005
    options = options | {"adaptive_inflation": True, "window": "1d"}
    learned = analyse_dataset(MEMBERS, ROWS, time="2020-01-02", **options).inflation
    dates = {"start": "2020-01-01", "times": ["2020-01-02"]}
    run = assimilate_dataset(lambda fields, t0, t1: fields, MEMBERS, ROWS, **dates, **options)
    in_run = run.space.unflatten(run.solution.memory["inflation"])
    for name, factor in expected.items():
        np.testing.assert_allclose(learned[name], factor, 1e-6)
        np.testing.assert_allclose(in_run[name], factor, 1e-6)
    assert da.FilterSettings.of(run.filter).adaptive_inflation
