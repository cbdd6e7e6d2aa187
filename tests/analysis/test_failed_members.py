"""Members that have blown up are named, and refused or replaced. Healthy ones pass."""

from pathlib import Path

import globe
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from jaxda.io import analyse_dataset, analyse_files, assimilate_dataset
from jaxda.state.replacement import Draw

pytestmark = pytest.mark.usefixtures("in_a_folder")
ROWS = globe.rows((6,)).drop(columns="time")


def analysed(ensemble, **options):
    return analyse_dataset(ensemble, ROWS, filter="etkf", **options)


def with_field(values):
    ensemble = globe.members(len(values))
    return ensemble.assign(other=(ensemble.ps.dims, values))


def noise(count=4, seed=0):
    return np.random.default_rng(seed).normal(size=(count, 6, 18))


def write(ensemble):
    names = [f"m{member}.nc" for member in range(ensemble.sizes["member"])]
    for member, name in enumerate(names):
        ensemble.isel(member=member).assign(step=member).to_netcdf(name)
    return names


@pytest.mark.parametrize("count", [2, 3, 8])
@pytest.mark.parametrize(
    ("value", "cause"),
    [
        (1e4, r"has temp of 1e\+04 on level 2"),
        (-3e30, "has temp of|holds"),
        (np.inf, "has blown up: its temp is infinite"),
        (-999, "holds -999 in temp"),
        (1e36, r"holds 1e\+36 in temp"),
    ],
)
def test_one_bad_cell_far_from_any_observation_is_refused(count, value, cause):
    ensemble = globe.members(count)
    ensemble.temp[1, 1, 5, 9] = value
    with pytest.raises(ValueError, match=f"^member 2 ({cause})"):
        analysed(ensemble)


def test_most_members_may_hold_the_fill_value():
    ensemble = globe.members(4)
    ensemble.temp[:3, 0, 5, 9] = -9999
    with pytest.raises(ValueError, match=r"member 1 holds.*member 3 holds"):
        analysed(ensemble)


def test_a_fill_value_in_every_member_may_be_land():
    ensemble = globe.members(4)
    ensemble.temp[:, :, 5, 9] = -999
    with pytest.warns(UserWarning, match="--land-value=-999"):
        analysed(ensemble)


def test_a_file_of_nan_is_named_across_windows(small_windows):
    ensemble = globe.members(4)
    ensemble.ps[2] = np.nan
    with pytest.raises(ValueError, match=r"^m2.nc has blown up: its ps is NaN in 104 of 104 cells"):
        analyse_files(write(ensemble), ROWS, "out")
    assert not Path("out").exists()


def test_a_member_that_is_far_out_is_named_and_the_guard_can_be_turned_off():
    values = noise()
    values[3, 0, 0] = 200
    with pytest.warns(UserWarning, match="member 4 has other of 200"):
        analysed(with_field(values))
    values[3, 0, 0] = 1e5
    analysed(with_field(values), no_guard="member")


def storm():
    values = noise()
    values[1, 2:4, 5:8] += 40
    return values


def rain_in_one_member():
    values = 1e-9 * (noise() > 2)
    values[1, 2, 5] = 80
    return values


def ice_edge():
    edges = np.array([0, 1, 1, 5])[:, None, None]
    return np.clip(edges - np.arange(6)[:, None] + np.zeros(18), 0, 3)


def ice_that_is_missing_on_open_water():
    return np.where(ice_edge() > 0, ice_edge() + 0.1 * noise(), np.nan)[[1, 1, 2, 3]]


def melt_in_one_member():
    return -rain_in_one_member()


def pressure_of_999_hpa():
    return np.array([999.0, 1000, 1001, 1002])[:, None, None] + np.zeros((6, 18))


def three_with_two_alike():
    return np.array([0, 0.01, 1.0])[:, None, None] - 0.005 + np.zeros((6, 18))


@pytest.mark.filterwarnings("ignore:Some cells of other are 0")
@pytest.mark.filterwarnings("error:member . has")
@pytest.mark.filterwarnings("ignore:member . lacks")
@pytest.mark.parametrize(
    "make",
    [
        storm,
        rain_in_one_member,
        melt_in_one_member,
        ice_edge,
        ice_that_is_missing_on_open_water,
        pressure_of_999_hpa,
        three_with_two_alike,
    ],
)
def test_sound_members_pass(make):
    assert analysed(with_field(make())).summary["replaced"] == []


def test_a_member_in_other_units_is_refused():
    values = 15 + noise(6)
    values[2] += 273.15
    with pytest.raises(ValueError, match=r"^member 3 has other of 29"):
        analysed(with_field(values))


def test_masked_land_does_not_hide_a_sea_of_nan():
    values = 15 + noise()
    values[:, :, 4:] = 0
    values[2, :, :4] = np.nan
    with pytest.raises(ValueError, match="member 3 has blown up: its other is NaN in 24 of 24"):
        analysed(with_field(values), land_value=0)


@pytest.mark.parametrize("in_a_file", [True, False])
def test_nothing_of_a_replaced_member_survives_on_land(in_a_file):
    ensemble = globe.members(4)
    ensemble.temp[2] = 1e9
    ensemble.to_netcdf("all.nc")
    with pytest.warns(UserWarning, match="was replaced"):
        if in_a_file:
            result = analyse_files("all.nc", ROWS, "out.nc", filter="etkf", replace_failed=True)
        else:
            result = analysed(ensemble, replace_failed=True)
    assert (result.ensemble.temp.isnull() == globe.LAND).all()


def test_a_run_checks_its_first_members():
    ensemble = globe.members(4)
    ensemble.temp[1, 1, 5, 9] = 1e5
    with pytest.raises(ValueError, match="member 2 has temp"):
        assimilate_dataset(
            globe.model, ensemble, globe.rows(), start=globe.START, times=globe.TIMES
        )


def test_failed_members_are_replaced_alike_in_files_and_datasets(small_windows):
    ensemble = globe.members(6)
    healthy = analysed(ensemble.isel(member=[1, 2, 3, 5])).ensemble
    ensemble.temp[0] = ensemble.ps[0] = np.nan
    ensemble.temp[4, 0, 5, 9] = 1e7
    with pytest.warns(UserWarning, match="was replaced"):
        in_memory = analysed(ensemble, replace_failed=True).ensemble
        result = analyse_files(write(ensemble), ROWS, "out", filter="etkf", replace_failed=True)
    assert result.summary["replaced"] == ["m0.nc", "m4.nc"]
    np.testing.assert_allclose(result.ensemble.temp, in_memory.temp, rtol=1e-12)
    assert xr.load_dataset("out/m0.nc").step == 1
    assert (in_memory.temp.isnull() == globe.LAND).all()
    # Each draw is a member of its own, about as far from the mean as the healthy ones are.
    distances = ((in_memory.temp - healthy.temp.mean("member")) ** 2).mean(["depth", "lat", "lon"])
    ratios = np.sqrt(distances / healthy.temp.var("member", ddof=1).mean())
    assert ((ratios > 0.4) & (ratios < 2)).all()
    assert len(np.unique(in_memory.temp[:, 0, 0, 0])) == 6


def test_the_weights_of_a_draw_have_the_shrunk_covariance():
    draw = Draw.random(np.random.default_rng(0), 4000, length=100.0)
    weights = draw.weights(np.array([[0.0], [100], [1000]]), shrinkage=0.6)
    expected = 0.4 + 0.6 * np.exp(-0.5 * np.array([0, 1, 10]) ** 2)
    np.testing.assert_allclose(weights[:, 0] @ weights / 4000, expected, atol=0.06)


def test_the_largest_increment_is_given_in_spreads():
    offsets = np.array([-1.0, 0, 1])
    ensemble = xr.Dataset(
        {"t": (("member", "x"), 290 + offsets[:, None] * [2, 1])}, {"x": [0.0, 1]}
    )
    row = pd.DataFrame({"variable": ["t"], "x": 0.0, "value": 296.0, "std": 2.0})
    largest = analyse_dataset(ensemble, row, filter="etkf").summary["largest_increments"]
    assert largest == {"t": pytest.approx({"increment": 3, "spreads": 1.5, "level": 1})}
    with pytest.warns(UserWarning, match="moves t by 50 on level 1, which is 25 times"):
        analyse_dataset(ensemble, row.assign(value=390.0), filter="etkf")
