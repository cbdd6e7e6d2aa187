"""Named fields as a flat state, and as a geometry."""

import globe
import jax
import numpy as np
import pytest
import xarray as xr
from support import assert_close

import jaxda as da
from jaxda.grids.spacing import period_along
from jaxda.io import as_observation

ENSEMBLE = globe.members()
SPACE = da.StateSpace.from_dataset(ENSEMBLE)


def test_the_flat_state_holds_the_wet_cells_by_name():
    wet = [ENSEMBLE[name].values[..., ~globe.LAND].reshape(4, -1) for name in ("ps", "temp")]
    np.testing.assert_array_equal(SPACE.flatten(ENSEMBLE), np.hstack(wet))
    assert SPACE.spans == {"ps": slice(0, 104), "temp": slice(104, 312)}
    assert (SPACE.units, SPACE.vertical_units) == ({"ps": "Pa", "temp": "K"}, "m")
    assert_close(
        SPACE.areas / SPACE.areas[0],
        np.cos(np.radians(SPACE.coordinates[:, 0])) / np.cos(np.radians(50)),
    )


def test_a_dataset_comes_back_whatever_its_layout():
    odd = (
        ENSEMBLE.fillna(-9)
        .transpose("lon", "member", "lat", "depth")
        .isel(lat=slice(None, None, -1))
    )
    odd = odd.expand_dims(time=[globe.START]).assign(steps=("member", [1, 2, 3, 4]))
    space = da.StateSpace.from_dataset(odd, land_value=-9)
    state = space.flatten(odd)
    np.testing.assert_array_equal(state, SPACE.flatten(ENSEMBLE))
    xr.testing.assert_identical(space.to_dataset(state), odd)
    fields = jax.jit(space.unflatten)(state[1])
    np.testing.assert_array_equal(fields["temp"], odd.temp.isel(member=1))
    np.testing.assert_array_equal(jax.jit(space.flatten)(fields), state[1])
    np.testing.assert_array_equal(SPACE.flatten(ENSEMBLE.roll(lon=5, roll_coords=True)), state)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        (ENSEMBLE[["temp"]], "ps is not among"),
        (ENSEMBLE.assign_coords(lon=globe.LON + 1), "another grid"),
        (ENSEMBLE.assign(ps=ENSEMBLE.ps.assign_attrs(units="hPa")), "in hPa here"),
        ({"ps": np.zeros((18, 6)), "temp": np.zeros((2, 6, 18))}, r"must end in \(6, 18\)"),
    ],
)
def test_fields_of_another_space_are_refused(fields, message):
    with pytest.raises(ValueError, match=message):
        SPACE.flatten(fields)


@pytest.mark.parametrize(
    ("longitudes", "period"),
    [
        (np.arange(0, 360, 20), 18),
        (np.arange(0, 361, 20), 18),
        (np.arange(-20, 380, 20), 18),
        (np.roll(np.arange(0, 360, 20), 7), 18),
        (np.arange(0, 320, 20), None),
    ],
)
def test_a_periodic_edge_is_found_from_the_positions(longitudes, period):
    lon, lat = np.meshgrid(longitudes, globe.LAT)
    assert (period_along(lat, lon, 0), period_along(lat, lon, 1)) == (None, period)


def test_shifted_copies_stay_in_their_variable_and_level():
    anomalies = ENSEMBLE - ENSEMBLE.mean("member")
    copies = [anomalies.shift(lat=-1), anomalies.shift(lat=1)]
    copies += [anomalies.roll(lon=-1), anomalies.roll(lon=1)]
    expected = np.vstack([SPACE.flatten(copy.fillna(anomalies)) for copy in copies]) / 12**0.5
    forecast = da.CentredEnsemble(SPACE.flatten(ENSEMBLE))
    assert_close(da.ShiftedTarget(SPACE, 1.0).factors(forecast), expected)


def test_one_radius_is_horizontal_on_a_space_and_warned_of_on_a_sphere():
    observation = as_observation(SPACE, globe.rows()[:7])
    sphere = da.Sphere(*SPACE.coordinates.T)

    def analysis(geometry, radius, **vertical):
        filter = da.DEnKF(da.Localization(geometry, radius, **vertical))
        return filter.analyse(SPACE.flatten(ENSEMBLE), observation).ensemble

    assert_close(analysis(SPACE, 2e3), analysis(sphere, (2e3, np.inf)), 1e-13)
    assert_close(analysis(SPACE, 2e3, vertical_radius=9.0), analysis(sphere, (2e3, 9.0)), 1e-13)
    with pytest.warns(UserWarning, match="both in km and in the vertical"):
        da.Localization(sphere, 1000.0)
    with pytest.raises(ValueError, match="vertical radius needs"):
        da.Localization(da.Ring(4), 1.0, vertical_radius=1.0)


def test_the_default_target_does_not_depend_on_units():
    def temperature(ensemble):
        space = da.StateSpace.from_dataset(ensemble)
        filter = da.LocalShrinkageEnKF(da.Localization(space, 2000.0))
        analysis = filter.analyse(space.flatten(ensemble), as_observation(space, globe.rows()))
        return analysis.ensemble[:, space.spans["temp"]]

    in_hectopascals = ENSEMBLE.assign(ps=(ENSEMBLE.ps / 100).assign_attrs(units="hPa"))
    assert_close(temperature(in_hectopascals), temperature(ENSEMBLE), 1e-11)


def test_a_row_that_cannot_be_observed_is_named():
    with pytest.raises(ValueError, match="row 0: 1 outside the grid"):
        as_observation(SPACE, globe.rows()[:1].assign(lat=80.0))
