"""Analyses of an `xarray.Dataset`."""

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from gridded import DEPTH, LAND, LAT, LON, ocean, table
from scipy.interpolate import RegularGridInterpolator
from support import assert_close

import jaxda as da
from jaxda.foundation import memory
from jaxda.io import analyse_dataset


def as_arrays(dataset):
    return np.hstack(
        [dataset.pressure.values[:, ~LAND], dataset.temp.values[:, :, ~LAND].reshape(-1, 3 * 36)]
    )


def array_observation():
    """The table as a matrix, by SciPy's interpolation of each unit field."""
    rows = np.zeros((4, 4, 5, 8))
    for i, row in table().iterrows():
        levels = (
            np.eye(4)[0]
            if row.variable == "pressure"
            else np.r_[0, [np.interp(row.depth, DEPTH, e) for e in np.eye(3)]]
        )
        units = np.eye(40).reshape(5, 8, 40)[:, [*range(8), 0]]
        plane = RegularGridInterpolator((LAT, np.r_[LON, 360]), units)([row.lat, row.lon])
        rows[i] = levels[:, None, None] * plane.reshape(5, 8)
    matrix = rows[:, :, ~LAND].reshape(4, -1)
    return da.Observation(
        table().value.values, da.Linear(matrix), da.DiagonalNoise(std=table()["std"].values)
    )


@pytest.mark.parametrize(
    ("name", "filter"),
    [
        ("etkf", da.ETKF()),
        (None, da.FullSpaceEnKF(da.RaoBlackwellLedoitWolf(target=da.DiagonalTarget()))),
    ],
)
def test_equals_the_analysis_of_arrays(name, filter):
    result, observation = analyse_dataset(ocean(), table(), filter=name), array_observation()
    expected = filter.analyse(as_arrays(ocean()), observation, key=jax.random.key(0))
    assert_close(as_arrays(result.ensemble), expected.ensemble, 1e-12)
    assert_close(result.log_likelihood, expected.log_likelihood)
    for stage, members in ("prior", as_arrays(ocean())), ("posterior", expected.ensemble):
        observed = members @ observation.operator.matrix.T
        assert_close(result.diagnostics[f"{stage}_mean"], observed.mean(0))
        assert_close(result.diagnostics[f"{stage}_spread"], observed.std(0, ddof=1))
    assert_close(result.diagnostics.innovation, table().value - result.diagnostics.prior_mean)
    assert np.isnan(result.ensemble.temp.values[..., LAND]).all()
    xr.testing.assert_identical(result.ensemble[["mask", "energy"]], ocean()[["mask", "energy"]])


@pytest.mark.parametrize(
    ("filter", "estimator"),
    [
        (None, da.FixedShrinkage(0.03, target=da.DiagonalTarget())),
        (
            da.FilterSettings("enkf-ls", estimator="rblw"),
            da.RaoBlackwellLedoitWolf(target=da.DiagonalTarget()),
        ),
    ],
)
def test_shrinkage_of_a_localized_analysis(filter, estimator):
    result = analyse_dataset(ocean(), table(), filter=filter, radius=np.inf)
    members, observation = as_arrays(ocean()), array_observation()
    covariance, matrix = estimator(members).matvec, observation.operator.matrix
    across = np.array([covariance(row) for row in matrix])
    departure = table().value.values - matrix @ members.mean(0)
    weights = np.linalg.solve(across @ matrix.T + np.diag(table()["std"] ** 2), departure)
    assert_close(as_arrays(result.ensemble).mean(0), members.mean(0) + weights @ across)


@pytest.mark.parametrize(
    "name", ["enkf", "enkf-du", "enkf-fs", "enkf-rs", "letkf", "enkf-ls", "rhf"]
)
@pytest.mark.slow_except("enkf", "letkf", "enkf-ls")
def test_layout_and_units_do_not_matter(name):
    options = {"filter": name} | (
        {"radius": 3000, "vertical_radius": 100} if name in ("letkf", "enkf-ls", "ldenkf") else {}
    )
    expected = analyse_dataset(ocean(), table(), **options).ensemble
    turned = ocean().transpose("lon", "member", "lat", "depth").isel(lat=slice(None, None, -1))
    turned["pressure"] = turned.pressure / 100
    rows = table().assign(lon=(table().lon + 180) % 360 - 180)
    rows.loc[2, ["value", "std"]] /= 100
    result = analyse_dataset(turned, rows, **options).ensemble
    assert result.temp.dims == turned.temp.dims and result.lat[0] == 20
    assert abs(expected.temp - ocean().temp).max() > 0.1
    assert abs(result.temp - expected.temp).max() < 1e-8
    assert abs(100 * result.pressure - expected.pressure).max() < 1e-6


def test_unusable_observations_are_flagged():
    extra = pd.DataFrame(
        [
            ["temp", 60, 0, 0, 285, 1],
            ["temp", 0, 0, 900, 285, 1],
            ["temp", 15, 100, 0, 285, 1],
            ["salt", 0, 0, 0, 35, 1],
            ["temp", 0, 0, np.nan, 285, 1],
            ["temp", 0, 0, 0, np.nan, np.nan],
            ["temp", 0, 0, 0, 285e9, 1],
        ],
        columns=table().columns,
    )
    result = analyse_dataset(
        ocean(), pd.concat([table(), extra]), filter="etkf", outlier_threshold=6
    )
    reasons = ["outside the grid"] * 2 + [
        "on land",
        "unknown variable",
        "no depth given",
        "no value",
        "outlier",
    ]
    assert result.diagnostics.reason.tolist() == [""] * 4 + reasons
    assert result.diagnostics.used.tolist() == [True] * 4 + [False] * 7
    xr.testing.assert_allclose(
        result.ensemble, analyse_dataset(ocean(), table(), filter="etkf").ensemble, rtol=1e-12
    )
    with pytest.raises(ValueError, match="No observation is usable: 2 outside the grid, 1 unknown"):
        analyse_dataset(ocean(), extra[:4])


def test_radii_are_in_km_and_in_the_vertical_unit():
    one = pd.DataFrame([["temp", 0, 0, 0, 290, 0.1]], columns=table().columns)

    def moved(**radii):
        change = abs(analyse_dataset(ocean(), one, **radii).ensemble.temp - ocean().temp).max(
            "member"
        )
        return {
            (float(DEPTH[k]), float(LAT[j]), float(LON[i]))
            for k, j, i in np.argwhere(change.values > 1e-9)
        }

    # Ten degrees are 1111 km, and the taper ends at 3.64 radii.
    assert moved(radius=300, vertical_radius=13) == {(0, 0, 0)}
    assert moved(radius=310, vertical_radius=14) == {(0, 0, 0), (0, 10, 0), (0, -10, 0), (50, 0, 0)}
    assert moved(radius=300) == {(0, 0, 0), (50, 0, 0), (200, 0, 0)}


def test_curvilinear_grid():
    regular = ocean()
    lon, lat = np.meshgrid(LON, LAT)
    curved = regular.rename(lat="y", lon="x").drop_vars(["y", "x"])
    curved = curved.assign(nav_lat=(("y", "x"), lat), nav_lon=(("y", "x"), lon))
    rows = table().assign(lat=[-10, 0, 0, -20], lon=[45, 337.5, 180, 90])
    results = [
        analyse_dataset(d, rows, radius=3000).ensemble.temp.values for d in (regular, curved)
    ]
    np.testing.assert_allclose(*results, rtol=1e-9)


def test_a_grid_of_its_own_names_in_metres():
    field = np.random.default_rng(0).normal(size=(5, 4, 6))
    axes = {
        "y": ("y", 1e3 * np.arange(4), {"units": "m"}),
        "x": ("x", 1e3 * np.arange(6), {"units": "m"}),
    }
    rows = pd.DataFrame(
        {"Variable": ["H"], "X": [2000], "Y": [1000], "Value": [1.0], "Variance": [0.25]}
    )
    result = analyse_dataset(
        xr.Dataset({"h": (("ens", "y", "x"), field)}, axes), rows, filter="letkf", radius=1.5
    )
    observation = da.Observation([1.0], da.Select([8]), da.DiagonalNoise(variance=0.25))
    expected = da.LETKF(da.Localization(da.Grid((4, 6)), 1.5)).analyse(
        field.reshape(5, -1), observation
    )
    assert_close(result.ensemble.h.values.reshape(5, -1), expected.ensemble)
    with pytest.raises(ValueError, match="needs coordinates"):
        analyse_dataset(xr.Dataset({"h": (("ens", "y", "x"), field)}), rows, radius=1.5)


def test_a_single_column_updates_its_unobserved_variables():
    column = ocean()[["temp"]].isel(lat=0, lon=0, drop=True)
    column["salt"] = column.temp / 8
    result = analyse_dataset(column, table()[:1], filter="etkf").ensemble
    assert abs(result.temp - column.temp).max() > 0.1
    xr.testing.assert_allclose(result.salt, result.temp / 8, rtol=1e-12)


def test_bounds_inflation_and_choice_of_variables():
    plain = analyse_dataset(ocean(), table(), filter="etkf").ensemble
    result = analyse_dataset(
        ocean(), table(), filter="etkf", inflation={"pressure": 2}, bounds={"temp": (285, None)}
    )
    xr.testing.assert_allclose(result.ensemble.temp, plain.temp.clip(285), rtol=1e-12)
    xr.testing.assert_allclose(
        result.ensemble.pressure.std("member"), 2 * plain.pressure.std("member")
    )
    assert result.clipped == {"pressure": 0, "temp": int((plain.temp < 285).sum())}
    only = analyse_dataset(ocean(), table(), variables=["temp"])
    xr.testing.assert_identical(only.ensemble.pressure, ocean().pressure)
    assert only.diagnostics.reason[2] == "variable is not analysed"


def test_a_snapshot_target_is_scaled_for_each_variable():
    snapshots = ocean(9).rename(member="time")
    settings = da.FilterSettings("enkf-fs", shrinkage=0.5)
    result = analyse_dataset(ocean(), table(), filter=settings, snapshots=snapshots)
    patterns = np.diff(as_arrays(snapshots), axis=0)
    for variable in slice(36), slice(36, None):
        variance = as_arrays(ocean())[:, variable].var(0, ddof=1).sum()
        patterns[:, variable] *= np.sqrt(variance / np.sum(patterns[:, variable] ** 2))
    estimator = da.FixedShrinkage(0.5, target=da.LowRankTarget(patterns))
    expected = da.FullSpaceEnKF(estimator).analyse(
        as_arrays(ocean()), array_observation(), key=jax.random.key(0)
    )
    assert_close(as_arrays(result.ensemble), expected.ensemble, 1e-12)


def test_a_cell_missing_in_one_member_is_left_alone():
    holed = ocean()
    holed.temp[2, 1, 0, 0] = np.nan
    result = analyse_dataset(holed, table(), filter="etkf").ensemble
    np.testing.assert_array_equal(result.temp[:, 1, 0, 0], holed.temp[:, 1, 0, 0])


def test_a_job_past_the_memory_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "machine_bytes", lambda: 10_000)
    with pytest.raises(MemoryError, match=r"needs about .* GB .* fewer variables"):
        analyse_dataset(ocean(), table())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"member_dim": "run"}, "no dimension 'run'"),
        ({"filter": "letkf"}, "needs a radius"),
        ({"filter": "etkf", "radius": 5}, "no radius setting"),
        ({"vertical_radius": 5}, "horizontal radius"),
        ({"bounds": {"salt": (0, None)}}, "Unknown variable 'salt'"),
        ({"bounds": {"temp": (2, 1)}}, "bounds of temp"),
        ({"inflation": {"temp": -1}}, "above 0"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        analyse_dataset(ocean(), table(), **options)
