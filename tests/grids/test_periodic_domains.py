"""Channels, periodic boxes, and stations near a pole."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from commands import EAST, NORTH

from jaxda import Localization, StateSpace
from jaxda.grids.sphere import in_space
from jaxda.io import analyse_dataset
from jaxda.state.space import origin_of

KM = {"units": "km"}
# The channel crosses Greenwich, and its width of 50° does not divide the globe.
CHANNEL = {
    "lat": ("lat", [50.0, 55, 60], NORTH),
    "lon": ("lon", np.arange(340.0, 390, 5) % 360, EAST),
}
BOX = {"y": ("y", [20.0, 10, 0], KM), "x": ("x", np.arange(10) * 1e4, {"units": "m"})}


def ensemble(axes):
    shape = [len(axis[1]) for axis in axes.values()]
    values = np.random.default_rng(0).normal(size=(5, *shape))
    return xr.Dataset({"t": (("member", *axes), values)}, axes)


def field_of(dataset, name="t", **options):
    return origin_of(StateSpace.from_dataset(dataset, **options)).reader.fields.by_name[name]


def interpolated(dataset, name, rows, **options):
    stencil = field_of(dataset, name, **options).locate(pd.DataFrame(rows)).plane
    values = (dataset[name].values[0].ravel()[stencil.indices] * stencil.weights).sum(1)
    return np.where(stencil.inside, values, np.nan)


@pytest.mark.parametrize(
    ("axes", "periodic", "places", "step", "radius"),
    [
        (CHANNEL, "lon", {"lat": [52, 52, 58], "lon": [28.0, -19, 3]}, 5, 300),
        (BOX, ["x", "y"], {"y": [27, 1, 12], "x": [97e3, 2e3, 41e3]}, 1e4, 10),
    ],
)
def test_rolling_the_state_rolls_the_analysis(axes, periodic, places, step, radius):
    """The first two rows are merged across the seam before the roll, and within the grid after."""
    dim = list(axes)[1]
    members = ensemble(axes)
    rows = pd.DataFrame(places).assign(variable="t", value=[1.0, 0.8, -0.5], std=0.5)
    options = {"filter": "letkf", "radius": radius, "periodic": periodic, "superob": True}
    analysis = analyse_dataset(members, rows, **options).ensemble
    moved_rows = rows.assign(**{dim: rows[dim] + 3 * step})
    rolled = analyse_dataset(members.roll({dim: 3}), moved_rows, **options).ensemble
    assert abs(analysis.t - members.t).max() > 0.1
    np.testing.assert_allclose(rolled.t, analysis.t.roll({dim: 3}), atol=1e-4)


def test_rows_across_the_seam_of_a_channel_with_positions_in_two_dimensions():
    members = ensemble(CHANNEL)
    lat, lon = np.meshgrid(members.lat, members.lon, indexing="ij")
    positions = {"lat": (("j", "i"), lat, NORTH), "lon": (("j", "i"), lon, EAST)}
    members = xr.Dataset({"t": (("member", "j", "i"), members.t.values)}, positions)
    row = members.t.values[0, 1]
    rows = {"lat": [55] * 3, "lon": [26, -24, 336]}
    values = interpolated(members, "t", rows, periodic="i")
    np.testing.assert_allclose(values, 0.8 * row[-1] + 0.2 * row[0])


def test_a_channel_keeps_the_distances_of_the_earth_nearby():
    space = StateSpace.from_dataset(ensemble(CHANNEL), periodic="lon")
    points = np.array([[60, 29.5], [61, 29.5], [60, 30.5], [59, 30.5]])
    across_seam = points - [[0, 0], [0, 0], [0, 50], [0, 50]]
    places = np.asarray(space.embed(across_seam))
    on_earth = in_space(*points.T)
    np.testing.assert_allclose(
        np.linalg.norm(places[1:] - places[0], axis=1),
        np.linalg.norm(on_earth[1:] - on_earth[0], axis=1),
        rtol=1e-3,
    )
    plane = field_of(ensemble(CHANNEL), periodic="lon").plane
    np.testing.assert_allclose(plane.points_at(places)[0], [60, 389.5 - 50], atol=0.01)


def test_a_space_localizes_and_shifts_across_the_seam():
    space = StateSpace.from_dataset(ensemble(BOX), periodic="x")
    places = space.embed(np.array([[0.0, 0], [10, 0], [90, 0]]))
    weights = Localization(space, 10.0).weights(places[:1], places[1:])[0]
    assert weights[0] > 0.5
    np.testing.assert_allclose(weights[1], weights[0], rtol=1e-5)
    assert space.layout.fields[0].periods == (None, 10)


def test_faces_and_halos_repeat_the_first_points():
    members = ensemble(BOX).assign_coords(xu=("xu", np.arange(11) * 10.0 - 5, KM))
    members["u"] = ("member", "y", "xu"), members.t.values[..., [*range(10), 0]]
    faces = field_of(members, "u", periodic="x").plane
    assert faces.periods == (None, 10)
    np.testing.assert_array_equal(faces.copies, [[10, 21, 32], [0, 11, 22]])
    only_t = StateSpace.from_dataset(members, periodic="x=10", variables=["t"])
    assert origin_of(only_t).ensemble.description.field_of("u").plane.periods == (None, 10)
    with_halo = field_of(ensemble(BOX), periodic="x=8").plane
    np.testing.assert_array_equal(np.array(with_halo.copies)[:, :2], [[0, 9], [8, 1]])


@pytest.mark.parametrize(
    ("periodic", "message"),
    [("lat", "only longitude"), ("x", "Theirs are: lat, lon"), ("lon=11", "from 2 to 10")],
)
def test_what_cannot_be_joined_is_refused(periodic, message):
    with pytest.raises(ValueError, match=message):
        StateSpace.from_dataset(ensemble(CHANNEL), periodic=periodic)


def test_stations_between_the_last_latitude_and_the_pole():
    """The scalar is linear in space, and the wind blows straight across the pole."""
    axes = {
        "lat": ("lat", np.arange(87.5, -90, -5), NORTH),
        "lon": ("lon", np.arange(0.0, 360, 5), EAST),
    }
    members = ensemble(axes)
    lat, lon = np.meshgrid(members.lat, members.lon, indexing="ij")
    members["t"] = 0 * members.t + in_space(lat, lon)[..., 0]
    members["u"] = 0 * members.t + np.sin(np.radians(lon))
    rows = {"lat": np.array([-90, 90, -89, 88.5]), "lon": np.array([0.0, 77, 140, -30])}
    expected = in_space(rows["lat"], rows["lon"])[:, 0]
    np.testing.assert_allclose(interpolated(members, "t", rows), expected, atol=0.2)
    expected = np.sin(np.radians(rows["lon"]))
    np.testing.assert_allclose(interpolated(members, "u", rows), expected, atol=2e-3)
    for regional in members.isel(lat=slice(2, -2)), members.isel(lon=slice(40)):
        assert np.isnan(interpolated(regional, "t", rows)).all()
