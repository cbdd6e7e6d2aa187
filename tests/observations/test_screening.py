"""Units, quality, times and the user's controls: what becomes of each row."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from commands import (
    SHIFTS,
    analyse,
    analysed,
    diagnostics,
    globe,
    jaxda,
    near,
    refusal,
    seen,
    table,
    write,
)

pytestmark = pytest.mark.usefixtures("in_a_folder")
GOOD = {"lat": 0, "lon": 0, "value": 282, "std": 1}


@pytest.fixture(autouse=True)
def _members(in_a_folder):
    write(globe(), "sst")


def at_the_origin(*arguments, **options):
    members = analysed(*arguments, **options).sst[:, 2, 0]
    return float(members.mean()), float(members.var(ddof=1))


@pytest.mark.parametrize(
    ("change", "reason", "guard"),
    [
        ({"value": -999}, "fill value", None),
        ({"value": 9.96921e36}, "fill value", None),
        ({"lon": -999}, "impossible position", "position"),
        ({}, "duplicate", "duplicate"),
        ({"qc": 3}, "failed quality control", "qc"),
        ({"qc": 9}, "failed quality control", "qc"),
        ({"value": 400}, "far from the forecast", "departure"),
        ({"use": "evaluate"}, "only evaluated", None),
    ],
)
def test_a_row_is_left_out_with_its_reason(change, reason, guard):
    first = GOOD | {"qc": 1, "use": "assimilate"}
    rows = table("sst", **{name: [x, change.get(name, x)] for name, x in first.items()})
    near(at_the_origin(rows), [281, 0.5])
    assert diagnostics().reason.tolist() == ["", reason]
    if guard:
        analysed(rows, "--no-guard", guard)
        assert diagnostics().used.all()


def test_a_true_value_that_looks_like_a_fill_is_used():
    write(globe().assign(sst=lambda d: d.sst + 720), "sst")
    near(at_the_origin(table("sst", **GOOD | {"value": 999}))[0], 999.5)


@pytest.mark.parametrize(
    "own", [{"value": 8.85, "units": "degC"}, {"value": 47.93, "std": 1.8, "units": "degF"}]
)
def test_stated_units_are_converted_with_their_errors(own):
    near(at_the_origin(table("sst", **GOOD | own)), [281, 0.5])


def test_units_that_cannot_be_right():
    assert "fit in degC" in refusal(analyse(table("sst", **GOOD | {"value": [7, 8, 6]})))
    assert "cannot be turned" in refusal(analyse(table("sst", **GOOD, units="m/s")))


@pytest.mark.parametrize(
    ("times", "used"),
    [
        (["2021-06-01 02:59", "2021-06-01 03:01"], [True, False]),
        (["2021-06-01T09:00+09:00", "2021-06-01T00:00-05:00"], [True, False]),
        (["31/05/2021 23:00", "01/07/2021 00:00"], [True, False]),
    ],
)
def test_a_window(times, used):
    analysed(table("sst", **GOOD, time=times), "--window", "6h")
    assert diagnostics().used.tolist() == used


def test_times_that_cannot_be_trusted():
    assert "--window" in analyse(table("sst", **GOOD, time=["2021-06-01", "2021-09-01"])).err
    assert diagnostics().used.all()
    assert "month" in refusal(analyse(table("sst", **GOOD, time="01/06/2021"), "--window", "6h"))


def test_a_360_day_calendar():
    clock = (), 59.0, {"units": "days since 2021-01-01", "calendar": "360_day"}
    write(globe().assign_coords(time=clock), "sst")
    analysed(table("sst", **GOOD, time=["2021-02-30", "2021-02-28"]), "--window", "1d")
    assert diagnostics().used.tolist() == [True, False]


def test_given_values_need_no_variable_and_observe_writes_them():
    given = {f"member_{i + 1}": 50 - 3 * shift for i, shift in enumerate(SHIFTS)}
    near(at_the_origin(table("radiance", lat=0, lon=0, value=44, std=3, **given)), [281, 0.5])
    rows = table("sst", lat=[3, -11, 70], lon=[8, 200, 0], value=[282, 278, 0], std=1)
    seen(rows)
    for flags in [], ["--radius", 2000]:
        near(*(analysed(own, *flags, filter="denkf").sst for own in (rows, "seen.csv")), 1e-9)


def test_several_files_and_a_map():
    Path(table("buoy", **GOOD)).rename("first.csv")
    flags = "--observations", "first.csv", "--map", "buoy=sst"
    near(at_the_origin(table("sea_surface_temperature", **GOOD), *flags), [280 + 4 / 3, 1 / 3])


def test_superobservations_weigh_by_precision():
    rows = table("sst", lat=0, lon=[359, 2, 90], value=[281, 284, 280], std=[1, 2**0.5, 1])
    near(at_the_origin(rows, "--superob"), at_the_origin(rows))
    analysed(rows, "--superob")
    found = diagnostics().sort_values("merged")
    near(found[["merged", "value", "std_used"]], [[1, 280, 1], [2, 282, (2 / 3) ** 0.5]])
    near(found.lon % 360 % 90, 0)


def test_the_k_factor_and_an_error_factor():
    rows = table("sst", **GOOD | {"value": 320}, type="ship")
    variance = (4 + (40 / 2) ** 2) ** 0.5 - 1
    near(at_the_origin(rows, "--k-factor", 2)[0], 280 + 40 / (1 + variance))
    near(at_the_origin(rows, "--error-factor", "ship=3")[0], 284)
    assert "1 only evaluated" in refusal(analyse(rows, "--evaluate", "ship"))


def test_a_radius_for_a_type():
    rows = table("sst", lat=0, lon=[0, 180], value=282, std=1, type=["wide", "narrow"])
    after = analysed(rows, "--radius", 1500, "--type-radius", "narrow=100", filter="ldenkf")
    moved = after.sst[:, 2].mean("member").values - 280
    near(moved[[0, 9, 10]], [1, 1, 0])
    assert moved[1] > 0.3


def test_relaxation_on_files():
    near(at_the_origin(table("sst", **GOOD), "--rtps", 0.5), [281, (0.5 + 0.5**1.5) ** 2])


def test_a_configuration_is_flags_and_is_recorded():
    Path("run.toml").write_text("k_factor = 9\nrtpp = 1.0\n[error-factor]\nsst = 3\n")
    near(at_the_origin(table("sst", **GOOD), "--config", "run.toml", "--k-factor", 1e6), [280.2, 1])
    settings = json.loads(Path("out/jaxda/analysis.json").read_text())["settings"]
    assert (settings["k_factor"], settings["rtpp"], settings["error_factor"]) == (
        1e6,
        1,
        {"sst": 3},
    )
    Path("run.toml").write_text("raduis = 3")
    assert "'raduis'" in refusal(analyse("table.csv", "--config", "run.toml"))


def test_names_stay_text_in_tables_plots_and_the_terminal():
    names = ["=SUM(A1)", r"$\frac$ [bold]x[/red]", "\x1b[31m"]
    ended = analyse(table("sst", **GOOD | {"lon": [0, 9, 30]}, type=names))
    assert names[1] in ended.out and "\x1b" not in ended.out
    assert diagnostics()["type"][0] == "'=SUM(A1)"
    Path("out").rename("first")
    analyse("table.csv")
    for folders, picture in (["out"], "analysis.png"), (["first", "out"], "series.png"):
        assert jaxda("plot", *folders).code == 0
        assert Path("out", picture).read_bytes().startswith(b"\x89PNG")


def test_increments():
    after = analysed(table("sst", **GOOD), "--increments")
    near(after.sst[:, 0, 0], 1 + (0.5**0.5 - 1) * np.array(SHIFTS))


def test_observations_through_a_window_give_the_kalman_filter():
    rng, size, count = np.random.default_rng(0), 12, 30
    start, truth = rng.normal(size=(count, size)), rng.normal(size=size)
    hours = pd.date_range("2021-06-01", periods=3, freq="h")
    states = np.stack([np.roll(start, 3 * k, 1) for k in range(3)])
    path = xr.Dataset(
        {"t": (("time", "member", "x"), states)}, {"time": hours, "x": np.arange(size)}
    )
    path.to_netcdf("path.nc"), path.isel(time=1).to_netcdf("now.nc")
    when, x = np.arange(15) % 3, rng.integers(size, size=15)
    # The flow carries each point three along in an hour.
    operator = np.eye(size)[(x - 3 * (when - 1)) % size]
    values = operator @ truth + 0.1 * rng.normal(size=15)
    rows = table("t", x=x, time=hours[when], value=values, std=0.1)
    errors = []
    for flags in [], ["--forecasts", "path.nc"]:
        ended = jaxda(
            "analyse",
            "now.nc",
            "--observations",
            rows,
            "--out",
            "new.nc",
            "--filter",
            "etkf",
            "--overwrite",
            *flags,
        )
        assert ended.code == 0, ended.err
        after = xr.load_dataset("new.nc").t.values
        errors.append(np.linalg.norm(after.mean(0) - truth))
    mean, prior = states[1].mean(0), np.cov(states[1].T)
    gain = np.linalg.solve(operator @ prior @ operator.T + 0.01 * np.eye(15), operator @ prior).T
    near(after.mean(0), mean + gain @ (values - operator @ mean), 1e-9)
    near(np.cov(after.T), prior - gain @ operator @ prior, 1e-9)
    assert errors[1] < errors[0] / 1.5
