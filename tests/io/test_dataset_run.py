"""A run on named fields equals a loop of analyses, of a dataset and of streamed files."""

import functools

import cftime
import equinox as eqx
import globe
import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from globe import START, TIMES, assert_same
from support import central_difference

import jaxda as da
from jaxda.grids.times import stored_like, written
from jaxda.io import analyse_dataset, analyse_files, assimilate_dataset, dataset_problem
from jaxda.state.space import origin_of

KEY = jax.random.key(3)
NEAR = {"radius": 2000.0, "vertical_radius": 40.0}
SNAPSHOTS = {"snapshots": globe.members(7, 3, "time")}
QUICK = {
    "online": NEAR
    | {"target": "online+correlation", "correlation_radius": 900.0, "rtps": 0.4}
    | {"adaptive_inflation": True, "k_factor": 1.0, "outlier_threshold": 2.0}
    | {"inflation": {"temp": 1.05}, "bounds": {"temp": (284.6, None)}},
    "enkf": {"filter": "enkf"},
}
SLOW = {name: {"filter": name} for name in ("ensrf", "etkf", "enkf-n", "enkf-du", "rhf")}
SLOW |= {name: NEAR | {"filter": name} for name in ("denkf", "letkf", "ldenkf", "eakf", "enkf-ls")}
SLOW |= {
    "enkf-fs": {"synthetic": 5, "target": "online"},
    "enkf-rs": {"filter": "enkf-rs", "superob": True},
    "identity": {"target": "identity", "shrinkage": 0.3},
    "snapshots": NEAR | SNAPSHOTS | {"rank": 3, "local_scaling": 0.5, "target_radius": 3000.0},
    "enoi": NEAR | SNAPSHOTS | {"filter": "enoi", "scale": 0.5, "k_factor": 1.0},
    "var3d": SNAPSHOTS | {"filter": "var3d", "evaluate": ["ps"]},
    "hybrid": NEAR
    | {"terms": ["ensemble:0.6", "recent:0.5:900", "diagonal:0.2", "shifted:0.4::20"]},
    "patch": {"filter": "letkf", "radius": 2000.0, "patch": 2, "adaptive_inflation": True},
}
CASES = [
    *(pytest.param(options, id=name) for name, options in QUICK.items()),
    *(pytest.param(options, id=name, marks=pytest.mark.slow) for name, options in SLOW.items()),
]


def run_with(ensemble=None, rows=None, model=globe.model, **options):
    ensemble = globe.members() if ensemble is None else ensemble
    rows = globe.rows() if rows is None else rows
    return assimilate_dataset(model, ensemble, rows, **{"start": START, "times": TIMES} | options)


@pytest.mark.usefixtures("in_a_folder", "small_windows", "no_room_to_hold")
@pytest.mark.parametrize("options", CASES)
def test_a_run_equals_a_loop_of_analyses(options):
    run = run_with(key=KEY, window="6h", **options)
    globe.rows().to_csv("rows.csv", index=False)
    ensemble, result, folder = globe.members(), True, True
    for cycle, time in enumerate(TIMES):
        now = options | {"window": "6h", "time": time, "key": jax.random.fold_in(KEY, cycle)}
        forecast = globe.advanced(ensemble)
        forecast.to_netcdf("forecast.nc")
        result = analyse_dataset(forecast, globe.rows(), earlier=result, **now)
        streamed = analyse_files("forecast.nc", "rows.csv", f"{cycle}.nc", earlier=folder, **now)
        ensemble, folder = result.ensemble, f"{cycle}.nc"
        assert_same(streamed.ensemble, ensemble)
        assert_same(run.mean.sel(time=time), ensemble.mean("member"))
        assert_same(run.spread.sel(time=time), ensemble.std("member", ddof=1))
        columns = ["prior_mean", "prior_spread", "posterior_mean", "std_used", "used"]
        of_cycle = run.diagnostics[run.diagnostics.cycle == cycle]
        expected = result.diagnostics.dropna(subset="prior_mean")
        np.testing.assert_allclose(of_cycle[columns].astype(float), expected[columns].astype(float))
        assert of_cycle.reason.tolist() == expected.reason.tolist()
    assert_same(run.ensemble, ensemble)


def test_the_model_gets_land_counters_forcing_and_seconds():
    ensemble = globe.members().assign(steps=("member", np.array([0, 10, 20, 30], "i4")))
    ensemble["ps"] = ensemble.ps.fillna(ensemble.steps)
    ensemble["wet"] = ("lat", "lon"), (~globe.LAND).astype("i1")

    def model(fields, t0, t1, forcing):
        on_land = fields["ps"][3, 1]
        return {
            "temp": fields["temp"] + on_land + forcing,
            "ps": fields["ps"] + t1,
            "steps": fields["steps"] + 1,
        }

    rows = globe.rows((1,)).assign(std=1e12)
    run = run_with(ensemble, rows, model, filter="etkf", mask="wet", forcing=np.array([1.0, 2, 3]))
    assert run.ensemble.steps.values.tolist() == [3, 13, 23, 33]
    change = run.ensemble - ensemble
    np.testing.assert_allclose(change.temp[:, 0, 0, 0], 6 + 3 * ensemble.steps, atol=1e-6)
    np.testing.assert_allclose(change.ps[0], np.where(globe.LAND, 0, 6 * 21600), atol=1e-6)


def test_every_row_is_accounted_for():
    rows = globe.rows()
    rows.loc[0, "time"] = TIMES[1] - np.timedelta64(3, "h")
    rows.loc[1, "time"] = TIMES[2] + np.timedelta64(3, "h")
    rows.loc[2, "value"] = -999.0
    rows.loc[4, ["lat", "lon"]] = 20.0, 30.0
    table = run_with(rows=rows, filter="enkf").diagnostics
    assert table.reason[:5].tolist() == ["", "outside the window", "fill value", "", "on land"]
    assert table.cycle[0] == 1 and len(table) == len(rows)


@pytest.mark.slow
def test_a_run_goes_on_from_an_earlier_one():
    options = NEAR | {"filter": "enkf", "adaptive_inflation": True, "window": "6h"}
    first = run_with(times=TIMES[:1], **options)
    rest = run_with(first.ensemble, start=TIMES[0], times=TIMES[1:], earlier=first, **options)
    assert_same(rest.ensemble, run_with(**options).ensemble)


@pytest.mark.slow
def test_it_is_differentiated_batched_split_and_tuned():
    options = NEAR | {"target": "online", "shrinkage": 0.5, "max_radius": 5000.0}
    problem = dataset_problem(
        globe.model,
        globe.members().fillna(0),
        globe.rows(),
        start=START,
        times=TIMES,
        land_value=0,
        **options,
    )

    def likelihood(radius):
        filter = eqx.tree_at(lambda f: f.localization.radius, problem.filter, radius)
        return problem.run(filter=filter, throw=False).log_likelihood.sum()

    radius = jax.numpy.array(2000.0)
    slope = central_difference(likelihood, radius, 100.0) / 100
    np.testing.assert_allclose(jax.grad(likelihood)(radius), slope, 1e-5)
    batched = jax.vmap(likelihood)(jax.numpy.array([2000.0, 3000.0]))
    np.testing.assert_allclose(batched[0], problem.run(devices=True).log_likelihood.sum())
    parts = problem.model, problem.filter, problem.ensemble, problem.observations
    tuning = da.tune(*parts, times=problem.times, key=KEY, steps=12, window=3)
    assert tuning.loss[-1] < tuning.loss[0] and "vertical_radius" in tuning.values


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": None}, "no date"),
        ({"times": [1.0, 2.0]}, "must be the dates"),
        ({"times": TIMES[::-1]}, "rising order"),
        ({"window": "13h"}, "assimilated twice"),
        ({"rows": globe.rows().drop(columns="time")}, "column time"),
        ({"times": pd.date_range("2026-01-01", periods=2)}, "21 outside the window"),
        ({"increments": True}, "not for a run"),
        ({"model": lambda fields, t0, t1: {"ps": fields["ps"]}}, "temp is not among"),
        ({"rows": globe.rows().query("units == 'K'").assign(units="degC")}, "from the forecast"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        run_with(**{"filter": "enkf"} | options)


@pytest.mark.usefixtures("in_a_folder")
def test_memory_of_another_ensemble_is_refused():
    options = NEAR | {"target": "recent", "time": TIMES[0], "window": "6h", "shrinkage": 0.5}
    first = analyse_dataset(globe.members(), globe.rows(), earlier=True, **options)
    with pytest.raises(ValueError, match="number of members"):
        analyse_dataset(globe.members(5), globe.rows(), earlier=first, **options)
    with pytest.raises(ValueError, match="--earlier"):
        analyse_dataset(globe.members(), globe.rows(), **options)
    assert isinstance(first.memory, xr.Dataset)


def small_run(ensemble, times=TIMES[:1], **options):
    rows = globe.rows().assign(time=str(times[0]))
    options = {"filter": "enkf", "window": "6h", "start": None} | options
    return run_with(ensemble, rows, times=times, **options)


@pytest.mark.parametrize(
    ("name", "date", "end"),
    [
        ("ocean_time", ("ocean_time", [START]), "2025-01-01T06:00:00"),
        ("valid_time", START, "2025-01-01T06:00:00"),
        ("time", ((), 0, {"units": "days since 2025-01-01"}), "2025-01-01T06:00:00"),
        ("time", cftime.Datetime360Day(2025, 2, 30), "2025-02-30T06:00:00"),
        ("time", cftime.DatetimeNoLeap(2025, 1, 1), "2025-01-01T06:00:00"),
    ],
)
def test_the_last_members_state_the_last_date(name, date, end):
    run = small_run(globe.members().assign_coords({name: date}), [end])
    opened = origin_of(da.StateSpace.from_dataset(run.ensemble)).ensemble
    assert written(opened.time, opened.calendar) == end
    assert run.mean.indexes["time"][0].isoformat() == end
    assert name == "time" or name not in run.mean.variables


def test_a_date_in_text_keeps_its_form():
    noon, first = 12 * 3600, "1970-01-01_00:00:00"
    for stored in np.array([first], "S"), np.array([list(first)], "S1"):
        assert stored_like(stored, "", noon, "standard").tobytes() == b"1970-01-01_12:00:00"


@pytest.mark.slow
def test_going_on_starts_where_the_earlier_run_ended():
    first = small_run(globe.members(), start=START, adaptive_inflation=True)
    options = {"times": TIMES[1:2], "adaptive_inflation": True, "earlier": first}
    by_default = small_run(first.ensemble, **options)
    assert_same(by_default.ensemble, small_run(first.ensemble, start=TIMES[0], **options).ensemble)
    with pytest.raises(ValueError, match="already reached 2025-01-01T06"):
        small_run(first.ensemble, start=START, **options)
    with pytest.raises(ValueError, match="grid or land"):
        small_run(first.ensemble.roll(lon=5), **options)
    with pytest.raises(ValueError, match="not a DatasetRun"):
        analyse_dataset(first.ensemble, globe.rows(), earlier=first, adaptive_inflation=True)
    with pytest.raises(ValueError, match="not a DatasetRun"):
        dataset_problem(globe.model, first.ensemble, globe.rows(), **options)


def test_a_filter_object_goes_on_from_the_earlier_inflation():
    filter = da.ETKF(inflation=da.AdaptiveInflation())
    analyse = functools.partial(analyse_dataset, globe.members(), globe.rows((7,)), filter=filter)
    first = analyse()
    expected = analyse(adaptive_inflation=first.inflation)
    assert not expected.inflation.equals(first.inflation)
    xr.testing.assert_equal(analyse(earlier=first).inflation, expected.inflation)


@pytest.mark.filterwarnings("error")
def test_a_float32_dataset_needs_no_float64():
    with jax.enable_x64(False):
        ensemble = globe.members().astype("f4")
        problem = dataset_problem(
            globe.model, ensemble, globe.rows(), start=START, times=TIMES, filter="enkf"
        )
    assert problem.observations.values.dtype == np.float32


def test_a_curvilinear_grid_in_another_order_is_refused():
    row, column = np.indices((3, 4), float)
    ensemble = xr.Dataset(
        {"sst": (("member", "y", "x"), np.arange(24.0).reshape(2, 3, 4))},
        {"lat": (("y", "x"), row + column / 5), "lon": (("y", "x"), column - row / 5)},
    )
    space = da.StateSpace.from_dataset(ensemble)
    np.testing.assert_array_equal(space.flatten(ensemble.transpose()), space.flatten(ensemble))
    with pytest.raises(ValueError, match="another grid"):
        space.flatten(ensemble.isel(y=slice(None, None, -1)))


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_a_float64_dataset_is_judged_in_float64():
    with jax.enable_x64(False):
        assert small_run(globe.members(), start=START, filter="var3d", **SNAPSHOTS).summary
