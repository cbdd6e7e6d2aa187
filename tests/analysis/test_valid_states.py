"""Physical ranges, ice categories and dependent variables, against a dense Kalman update."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from commands import EAST, MEMBERS, NORTH, SHIFTS, jaxda, seen, table

from jaxda.analysis.joint_rules import IceCategories
from jaxda.analysis.limits import HeldWithinLimits, limits_of
from jaxda.analysis.ranges import within_range
from jaxda.foundation.ensemble import CentredEnsemble
from jaxda.inflation.base import Chain
from jaxda.state.space import StateSpace, origin_of

LAT, LON = np.meshgrid([70.0, 71, 72], [10.0, 11, 12, 13], indexing="ij")
ONES = np.ones(LAT.shape)
PLACE = {"lat": 71.0, "lon": 11.0}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(variables_of, dims=("nj", "ni"), names=("TLAT", "TLON"), **attrs):
    """Members whose columns are all alike. A variable is (values, attributes, level dimension)."""
    positions = {names[0]: (dims, LAT, NORTH), names[1]: (dims, LON, EAST)}
    for path, shift in zip(MEMBERS, SHIFTS, strict=True):
        variables = {
            name: ((*levels, *dims), np.multiply.outer(values, ONES), variable_attrs)
            for name, (values, variable_attrs, *levels) in variables_of(shift).items()
        }
        xr.Dataset(variables, positions, attrs).to_netcdf(path)


def analyse(observations, *flags):
    words = "--observations", observations, "--out", "out", "--filter", "etkf", "--json"
    return jaxda("analyse", *MEMBERS, *words, *flags)


def written(name):
    return np.stack([xr.load_dataset(f"out/{path}")[name].values for path in MEMBERS])


@pytest.mark.parametrize(("units", "whole"), [("1", 1), ("%", 100)])
def test_a_fraction_and_a_thickness_stay_in_range(units, whole):
    area = {"units": units, "standard_name": "sea_ice_area_fraction"}
    thickness = {"units": "m", "standard_name": "sea_ice_thickness"}
    write(lambda s: {"aice": (whole * (0.6 + 0.2 * s), area), "hi": (0.4 - 0.24 * s, thickness)})
    summary = analyse(table("aice", **PLACE, value=0.98 * whole, std=0.05 * whole)).json
    gain = 0.2**2 / (0.2**2 + 0.05**2)
    shifts = gain * 0.38 / 0.2 + np.sqrt(1 - gain) * np.array(SHIFTS)
    np.testing.assert_allclose(written("aice")[:, 0, 0], whole * (0.6 + 0.2 * shifts).clip(max=1))
    np.testing.assert_allclose(written("hi")[:, 0, 0], (0.4 - 0.24 * shifts).clip(0))
    assert summary["clipped"] == {"aice": LAT.size, "hi": 2 * LAT.size}


def test_a_forecast_out_of_range_is_neither_mended_nor_made_worse():
    forecast = np.array([[-0.1, -0.1, -0.1, 1.1, 0.5, 60]])
    analysis = np.array([[-0.1, -0.3, 0.2, 1.3, 1.3, 70]])
    expected = [[-0.1, -0.1, 0.2, 1.1, 1, 70]]
    np.testing.assert_array_equal(within_range(analysis, forecast, (0, 1)), expected)


def categories(shift):
    area = np.array([0.3, 0.2, 0.1]) + shift * np.array([0.15, 0.05, -0.06])
    return {
        "aicen": (area, {"units": "1"}, "ncat"),
        "vicen": (area * [0.4, 1.2, 3] + [0, 0, 0.05], {"units": "m"}, "ncat"),
        "vsnon": (area / 10 + 0.01, {"units": "m"}, "ncat"),
    }


def test_ice_is_observed_as_sums_and_its_categories_stay_consistent():
    write(categories)
    members = [categories(shift) for shift in SHIFTS]
    thickness = np.mean([m["vicen"][0].sum() / m["aicen"][0].sum() for m in members])
    rows = table(["sea_ice_area_fraction", "sea_ice_thickness"], lat=[71.0, 71.0], lon=11.0)
    np.testing.assert_allclose(seen(rows), [0.6, thickness], rtol=1e-5)

    summary = analyse(table("sea_ice_area_fraction", **PLACE, value=0.99, std=0.03)).json
    area, volume, snow = map(written, ("aicen", "vicen", "vsnon"))
    assert 0.999 < area.sum(1).max() <= 1 and (area == 0).any() and area.min() == 0
    np.testing.assert_array_equal(area > 0, volume > 0)
    assert not snow[area == 0].any()
    np.testing.assert_allclose(volume[:, 0] / area[:, 0], 0.4)
    (fit,) = summary["types"].values()
    assert fit["posterior_rms"] == pytest.approx(abs(0.99 - area.sum(1).mean()), abs=1e-6)


def test_area_without_volume_is_refused():
    write(categories)
    ended = analyse(table("sea_ice_area_fraction", **PLACE), "--variables", "aicen")
    assert ended.code != 0 and "not vicen, vsnon" in ended.err


def test_new_ice_has_volume_and_heat_and_untouched_columns_stay():
    rule = IceCategories("a", "v", (), ("heat",), (), 1.0, 1e-6)
    # Two members, one category and two columns. The second is inconsistent, but not analysed.
    forecast = {"a": [[0, 0], [0.5, 1.2]], "v": [[0, 0.3], [1, 1]], "heat": [[0, 0], [-3, -3]]}
    analysis = forecast | {"a": [[0.2, 0], [0.6, 1.2]], "v": [[-0.1, 0.3], [1, 1]]}
    forecast, analysis = (
        {name: jnp.array(values, float)[:, None] for name, values in state.items()}
        for state in (forecast, analysis)
    )
    mended = jax.jit(rule.mended)(forecast, analysis)
    np.testing.assert_allclose(mended["v"][:, 0], [[0.4, 0.3], [1, 1]], rtol=1e-6)
    np.testing.assert_allclose(mended["heat"][:, 0], [[-3, 0], [-3, -3]], rtol=1e-6)
    np.testing.assert_array_equal(mended["a"], analysis["a"])


def moist_theta(dry, vapour, is_moist):
    return (dry + 300) * (1 + is_moist * 461.6 / 287 * vapour) - 300


def write_wrf(is_moist):
    def variables(shift):
        dry, vapour = 2 + shift, 0.01 + 0.002 * shift
        moist = moist_theta(dry, vapour, is_moist)
        return {"T": (dry, {}), "THM": (moist, {}), "QVAPOR": (vapour, {})}

    write(variables, ("south_north", "west_east"), ("XLAT", "XLONG"), USE_THETA_M=is_moist)


@pytest.mark.parametrize(
    ("chosen", "is_moist"),
    [("T,QVAPOR", 1), ("T", 1), ("QVAPOR", 1), ("THM,QVAPOR", 1), ("T,QVAPOR", 0)],
)
def test_wrfs_two_temperatures_stay_consistent(chosen, is_moist):
    write_wrf(is_moist)
    observed = chosen.split(",")[0]
    forecast = [float(xr.load_dataset(path)[observed][0, 0]) for path in MEMBERS]
    mean, spread = np.mean(forecast), np.std(forecast, ddof=1)
    rows = table(observed, **PLACE, value=mean + spread, std=spread)
    assert analyse(rows, "--variables", chosen).json["clipped"] == {}
    assert written(observed).mean() == pytest.approx(mean + spread / 2)
    expected = moist_theta(written("T"), written("QVAPOR"), is_moist)
    np.testing.assert_allclose(written("THM"), expected, atol=1e-9)


def test_a_run_holds_the_same_limits_as_files_whatever_the_inflation_did():
    write(categories)
    rows = table("sea_ice_area_fraction", **PLACE, value=0.99, std=0.03)
    assert analyse(rows).code == 0
    ensemble = xr.concat(map(xr.load_dataset, MEMBERS), "member")
    space = StateSpace.from_dataset(ensemble)
    forecast = space.flatten(ensemble)
    gain = 0.14**2 / (0.14**2 + 0.03**2)
    shifts = gain * 0.39 / 0.14 + np.sqrt(1 - gain) * np.array(SHIFTS)
    unlimited = forecast[1] + shifts[:, None] * (forecast[2] - forecast[1])
    held = HeldWithinLimits.of(space, limits_of(origin_of(space).ensemble, {}))
    inflated = CentredEnsemble(5 * forecast - 4 * forecast.mean(0))
    analysis = Chain(held).after(inflated, unlimited, CentredEnsemble(forecast))
    files = xr.concat([xr.load_dataset(f"out/{path}") for path in MEMBERS], "member")
    np.testing.assert_allclose(analysis, space.flatten(files), atol=1e-5)


def test_a_field_that_the_model_overwrites_is_refused_alone():
    write(lambda s: {"U_1": (s, {}), "U_2": (s, {})}, ("south_north", "west_east"))
    ended = analyse(table("U_1", **PLACE), "--variables", "U_1")
    assert ended.code != 0 and "U_1 but not U_2" in ended.err
