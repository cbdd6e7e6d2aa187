"""Positions: each kind of horizontal grid, against a field that is known everywhere."""

from pathlib import Path

import iris_sample_data
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from commands import (
    EAST,
    MEMBERS,
    NORTH,
    SHIFTS,
    analyse,
    analysed,
    globe,
    jaxda,
    near,
    observe,
    refusal,
    seen,
    table,
    write,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import Delaunay

from jaxda.io import analyse_dataset

pytestmark = pytest.mark.usefixtures("in_a_folder")
NAN = np.nan


def smooth(lat, lon):
    return 0.3 * lat - 0.2 * lon


def sheared(dims=("j", "i"), names=("phi", "lam")):
    j, i = np.indices((9, 11))
    lat, lon = 5 + 0.5 * j + 0.1 * i, 15 + 0.6 * i - 0.15 * j
    coords = {names[0]: (dims, lat, NORTH), names[1]: (dims, lon, EAST)}
    return xr.Dataset({"t": (dims, smooth(lat, lon))}, coords)


def regular():
    lat, lon = np.linspace(5, 10, 9), np.linspace(14, 21, 11)
    field = smooth(lat[:, None], lon)
    return xr.Dataset({"t": (("p", "q"), field)}, {"p": ("p", lat, NORTH), "q": ("q", lon, EAST)})


def scattered():
    lat, lon = np.random.default_rng(3).uniform((4, 14), (11, 22), (300, 2)).T
    coords = {"phi": ("cell", lat, NORTH), "lam": ("cell", lon, EAST)}
    return xr.Dataset({"t": ("cell", smooth(lat, lon))}, coords)


def rotated():
    """With the pole at 82.5°N, 162°W, the map's origin is at 7.5°N, 18°E."""
    y, x = np.radians(np.meshgrid(np.linspace(-2, 2, 9), np.linspace(-3, 3, 11), indexing="ij"))
    tilt, ahead = np.radians(7.5), np.cos(y) * np.cos(x)
    up = np.sin(tilt) * ahead + np.cos(tilt) * np.sin(y)
    lon = 18 + np.degrees(
        np.arctan2(np.cos(y) * np.sin(x), np.cos(tilt) * ahead - np.sin(tilt) * np.sin(y))
    )
    pole = {"grid_north_pole_latitude": 82.5, "grid_north_pole_longitude": -162.0}
    return xr.Dataset(
        {
            "t": (("lat", "lon"), smooth(np.degrees(np.arcsin(up)), lon), {"grid_mapping": "map"}),
            "map": ((), 0, pole | {"grid_mapping_name": "rotated_latitude_longitude"}),
        },
        {
            "lat": (
                "lat",
                np.degrees(y[:, 0]),
                {"standard_name": "grid_latitude", "units": "degrees"},
            ),
            "lon": (
                "lon",
                np.degrees(x[0]),
                {"standard_name": "grid_longitude", "units": "degrees"},
            ),
        },
    )


def mercator():
    y, x, radius = np.linspace(550, 1100, 9), np.linspace(-350, 350, 11), 6371.0
    field = smooth(np.degrees(np.arctan(np.sinh(y / radius)))[:, None], 18 + np.degrees(x / radius))
    crs = {"grid_mapping_name": "mercator", "longitude_of_projection_origin": 18.0}
    crs |= {"standard_parallel": 0.0, "earth_radius": 1e3 * radius}
    axes = {
        name: (name, values, {"standard_name": f"projection_{name}_coordinate", "units": "km"})
        for name, values in (("y", y), ("x", x))
    }
    return xr.Dataset(
        {"t": (("y", "x"), field, {"grid_mapping": "map"}), "map": ((), 0, crs)}, axes
    )


KINDS = regular, sheared, scattered, rotated, mercator
LAT, LON = np.array([7.0, 7.9, 8.3, 60.0]), np.array([17.2, 18.4, 16.6, 17.0])
EXPECTED = np.append(smooth(LAT, LON)[:3], NAN)


@pytest.mark.parametrize("kind", KINDS)
def test_a_smooth_field_is_found_on_each_kind_of_grid(kind):
    write(kind(), "t")
    near(seen(table("t", lat=LAT, lon=LON)), EXPECTED, 2e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_order_direction_and_units_do_not_matter(kind):
    flat, rng = kind(), np.random.default_rng(0)
    levels = xr.DataArray([5.0, 30, 90], dims="z", attrs={"units": "m", "positive": "down"})
    field = flat.t + levels / 50 + xr.DataArray(np.zeros(4), dims="member")
    base = flat.assign(
        t=(field + rng.normal(size=field.shape)).assign_attrs(flat.t.attrs, units="m")
    )
    base = base.assign_coords(z=levels)
    rows = pd.DataFrame({"lat": LAT, "lon": LON, "depth (m)": [8.0, 0, 70, 9], "value": -1.0})
    rows = rows.assign(variable="t", std=0.5, units="m")
    options = {"filter": "ldenkf", "radius": 80.0}
    expected = analyse_dataset(base, rows, **options)

    @settings(max_examples=5)
    @given(st.permutations(base.t.dims), st.sets(st.sampled_from(base.t.dims)), st.booleans())
    def check(order, flipped, rescaled):
        flips = {dim: slice(None, None, -1) for dim in flipped - {"member"}}
        other, factor = base.transpose(*order).isel(flips), 100 if rescaled else 1
        if rescaled:
            other = other.assign(t=(other.t * 100).assign_attrs(other.t.attrs, units="cm"))
            other["z"] = "z", -other.z.values / 1e3, {"units": "km", "positive": "up"}
        result = analyse_dataset(other, rows, **options)
        near(result.diagnostics.prior_mean / factor, expected.diagnostics.prior_mean, 1e-6)
        back = result.ensemble.t.isel(flips).transpose(*base.t.dims).values / factor
        near(back, expected.ensemble.t.values, 1e-6)

    check()
    assert expected.diagnostics.used.tolist() == [True, True, True, False]


def test_dimensions_that_are_only_named_as_positions():
    write(sheared(("lat", "lon")), "t")
    near(seen(table("t", lat=LAT, lon=LON)), EXPECTED)


def test_positions_win_over_columns_named_as_the_dimensions():
    write(sheared(("y", "x")), "t")
    assert "disagree" in observe(table("t", lat=LAT, lon=LON, y=0, x=0)).err
    near(seen("table.csv")[:3], EXPECTED[:3])


@pytest.mark.parametrize(
    ("units", "change"), [("radian", np.radians), ("degrees_west", np.negative)]
)
def test_other_units_of_longitude(units, change):
    base = scattered()
    base["lam"] = "cell", change(base.lam.values), {"units": units, "standard_name": "longitude"}
    write(base, "t")
    near(seen(table("t", lat=LAT, lon=LON)), EXPECTED, 2e-3)


def test_an_axis_in_km_that_is_named_lon_does_not_wrap():
    axes = {
        "lat": ("lat", [0.0, 50], {"units": "km"}),
        "lon": ("lon", [0.0, 200, 400], {"units": "km"}),
    }
    write(xr.Dataset({"t": (("lat", "lon"), [[0.0, 2, 4]] * 2)}, axes), "t")
    near(seen(table("t", lat=10, lon=[380, 420, -100])), [3.8, NAN, NAN])


def test_labels_are_matched_and_never_interpolated():
    gauges = {"gauge": ("gauge", [17, 40, 23], {"cf_role": "timeseries_id"})}
    write(xr.Dataset({"q": ("gauge", [1.0, 2, 3])}, gauges), "q")
    near(seen(table("q", gauge=[23, 30, 17])), [3, NAN, 1])


@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("apart", [False, True])
def test_a_ugrid_mesh_with_a_hole(start, apart):
    nodes = scattered().reset_coords()
    corners = Delaunay(np.c_[nodes.phi, nodes.lam])
    faces = np.delete(corners.simplices, corners.find_simplex([LAT[1], LON[1]]), 0)
    topology = {
        "cf_role": "mesh_topology",
        "node_coordinates": "lam phi",
        "face_node_connectivity": "faces",
    }
    mesh = nodes[["phi", "lam"]].assign(
        mesh=((), 0, topology), faces=(("face", "three"), faces + start, {"start_index": start})
    )
    fields = xr.Dataset(
        {
            "t": ("cell", nodes.t.values, {"mesh": "mesh", "location": "node"}),
            "u": ("face", nodes.t.values[faces].mean(1), {"mesh": "mesh", "location": "face"}),
        }
    )
    mesh.to_netcdf("mesh.nc")
    write(fields if apart else fields.merge(mesh), "t", "u")
    flags = ["--grid", "mesh.nc"] * apart
    near(seen(table("t", lat=LAT, lon=LON), *flags), EXPECTED * [1, NAN, 1, 1], 2e-3)
    near(seen(table("u", lat=LAT, lon=LON), *flags), EXPECTED * [1, NAN, 1, 1], 2e-3)


def folded():
    """Rows close in on a slit through the pole, and the last lies beside its own mirror image."""
    out, around = np.meshgrid(
        np.arange(7.5, 0, -1) / 6, np.radians(np.arange(5, 360, 10)), indexing="ij"
    )
    x, y = 10 * np.cosh(out) * np.cos(around), 10 * np.sinh(out) * np.sin(around)
    lat, lon = 90 - np.hypot(x, y), np.degrees(np.arctan2(y, x))
    places = {"nav_lat": (("y", "x"), lat), "nav_lon": (("y", "x"), lon)}
    return xr.Dataset({"sshn": (("y", "x"), x + 2 * y), **places})


def test_the_north_fold_and_the_pole():
    write(folded(), "sshn")
    near(
        seen(table("sshn", lat=[90, 86, 85, 76, 50], lon=[0, 0, 180, 0, 0])),
        [0, 4, -5, 14, NAN],
        0.1,
    )


@pytest.mark.parametrize("filler", [-1.0, 9.97e36])
def test_cells_with_no_place(filler):
    base = sheared(("y", "x"), ("nav_lat", "nav_lon"))
    base.nav_lat[:3, :3] = base.nav_lon[:3, :3] = filler
    write(base, "t")
    near(seen(table("t", lat=[7.9, 3], lon=[18.4, 9])), [EXPECTED[1], NAN])
    after = analysed(table("t", lat=7.9, lon=18.4, std=1), "--radius", 300, filter="ldenkf").t.mean(
        "member"
    )
    near(after[:3, :3], base.t[:3, :3], 1e-12)
    assert (after[5] > base.t[5] + 0.1).all()


@pytest.mark.parametrize("filter", ["enkf-ls", "enkf-fs"])
def test_copies_of_a_point_stay_equal(filter):
    lat, lon = np.array([60.0, 70, 80, 90]), np.arange(-30.0, 361, 30)

    def noisy(member, number):
        field = np.random.default_rng(number).normal(size=(4, 12))[:, np.arange(-1, 13) % 12]
        field[-1] = field[-1, 0]
        return member.assign(t=(("lat", "lon"), field))

    write(xr.Dataset(coords={"lat": lat, "lon": lon}), finish=noisy)
    flags = ["--radius", 900] * (filter == "enkf-ls")
    rows = table("t", lat=[70, 88, 61], lon=[0, 100, 331], value=2, std=0.5)
    after = analysed(rows, *flags, filter=filter).t.values
    assert (after[..., :2] == after[..., -2:]).all() and (np.ptp(after[:, -1], axis=1) == 0).all()
    assert after[:, 1, 1].mean() > 1


def test_land_by_mask_by_value_and_by_warning():
    def dry(member, _):
        member.sst[:, 2:4] = 0
        return member

    write(globe(), "sst", finish=dry)
    rows = table("sst", lat=0, lon=[25, 50], value=280)
    assert "--land-value" in observe(rows).err
    near(seen(rows, "--land-value", 0), [280, NAN])
    sea = (xr.load_dataset("a.nc").sst != 0).astype("i1")
    xr.Dataset({"sea": sea.drop_attrs()}).to_netcdf("grid.nc")
    near(seen(rows, "--grid", "grid.nc", "--mask", "sea"), [280, NAN])
    assert "no mask 'wet'" in refusal(observe(rows, "--mask", "wet"))


def test_only_the_state_is_changed():
    base, dims = globe(), ("lat", "lon")
    zeros = np.zeros(base.sst.shape)
    base["ice"] = dims, zeros, {"flag_values": [-1.0, 0, 1], "flag_meanings": "a b c"}
    base["heading"] = dims, zeros + 359, {"standard_name": "wind_to_direction"}
    base["area"] = dims, zeros + np.pi * 1e9
    base.sst.attrs |= {"checksum": "00FF", "actual_range": [275.0, 285.0]}
    write(base, "sst", "ice", "heading")
    after = analysed(table("sst", lat=0, lon=0, value=290, std=1), "--precision", "float32")
    near(after.sst.mean("member"), base.sst + 5)
    for name in "ice", "heading":
        assert (after[name][:, 0, 0] == base[name].values[0, 0] + np.array(SHIFTS)).all()
    assert (after.area == np.pi * 1e9).all() and "checksum" not in after.sst.attrs
    near(after.sst.actual_range, [after.sst[0].min(), after.sst[0].max()])
    assert "direction" in refusal(analyse(table("heading", lat=0, lon=0)))


@pytest.mark.parametrize(
    ("change", "code", "words"),
    [
        (lambda m: m.assign(sst=m.sst.assign_attrs(units="degF")), 2, "degF in c.nc"),
        (lambda m: m.assign_coords(time=np.datetime64("2021-05-31", "ns")), 0, "c.nc (2021-05-31"),
        (lambda m: m.assign_coords(lat=m.lat + 1), 2, "c.nc differs"),
        (lambda m: globe(), 0, "b.nc and c.nc"),
    ],
)
def test_members_that_do_not_belong_are_named(change, code, words):
    write(globe(), "sst", finish=lambda member, number: change(member) if number == 2 else member)
    ended = observe(table("sst", lat=[0, 5], lon=0, value=280))
    assert ended.code == code and words in ended.err


def test_members_with_no_spread():
    write(globe())
    assert "no spread" in observe(table("sst", lat=0, lon=0, value=280)).err


def test_two_records():
    first = globe()
    later = (first + 10).assign_coords(time=np.datetime64("2021-06-02", "ns"))
    write(xr.concat([first, later], "time", data_vars="all"), "sst")
    rows = table("sst", lat=0, lon=0, value=292, std=1)
    assert "2021-06-01" in refusal(analyse(rows)) and "--time" in analyse(rows).err
    near(analysed(rows, "--time", "2021-06-02").sst[:, :, 2, 0].mean("member"), [280, 291])


def test_an_unsigned_range_and_an_awkward_attribute_in_a_classic_file():
    for path, shift in zip(MEMBERS, SHIFTS, strict=True):
        with netCDF4.Dataset(path, "w", format="NETCDF3_CLASSIC") as file:
            file.setncattr("mode", "restart")
            file.createDimension("x", 3)
            field = file.createVariable("t", "i1", "x")
            field.set_auto_maskandscale(False)
            field.setncatts({"_Unsigned": "true", "scale_factor": 0.5})
            field.valid_range = np.array([1, 250], "u1").view("i1")
            field[:] = np.array([200 + 2 * shift, 100 + 2 * shift, 255], "u1").view("i1")
    near(seen(table("t", x=[0, 1, 2])), [100, 50, NAN])


def test_a_classic_file_with_a_record_past_2_gb():
    """Most of it is a hole, which takes no disk."""
    with netCDF4.Dataset("a.nc", "w", format="NETCDF3_64BIT_OFFSET") as file:
        file.set_fill_off()
        for dim, size in {"time": None, "x": 3, "row": 2**15, "column": 2**14 + 1}.items():
            file.createDimension(dim, size)
        file.createVariable("t", "f4", ("time", "x"))
        file.createVariable("large", "i4", ("time", "row", "column"))
        file["t"][0], file["large"][0, -1, -1] = [1, 2, 3], 1
    assert Path("a.nc").stat().st_size > 2**31
    assert jaxda("inspect", "a.nc", "--json").json["variables"]["t"]["wet"] == 3
    Path("a.nc").unlink()


def test_a_radius_on_a_real_rotated_grid_is_in_km():
    one = xr.load_dataset(f"{iris_sample_data.path}/rotated_pole.nc", decode_times=False)
    name = "air_pressure_at_sea_level"
    write(one, name)
    mean = seen(table(name, lat=50, lon=0, value=1e5))[0]
    after = analysed(
        table(name, lat=50, lon=0, value=mean + 2, std=1), "--radius", 300, filter="ldenkf"
    )
    moved = after[name].mean("member") - one[name]
    # The taper ends at 1092 km, and a cell is about 245 km wide.
    assert 0.8 < moved.max() < 1.01 and 40 < (abs(moved) > 1e-6).sum() < 70


def test_inspect_says_where_each_fact_came_from():
    base = sheared().reset_coords().rename(phi="north", lam="east").drop_attrs()
    write(base, "t")
    Path("mine.toml").write_text(
        '[north]\nunits = "degrees_north"\n["e.st"]\nunits = "degrees_east"'
    )
    flags = "--convention", "mine.toml", "--observations", table("t", lat=LAT, lon=LON)
    found = jaxda("inspect", *MEMBERS, *flags, "--json").json
    plane = found["variables"]["t"]["horizontal"]
    assert (plane["kind"], plane["from"]) == ("curvilinear", "north, east (mine.toml)")
    assert found["observations"]["t"]["left_out"] == {"outside the grid": 1}
    assert "mine.toml" in jaxda("inspect", "a.nc", *flags).out


def test_a_standard_name_outweighs_wrong_units():
    base = sheared()
    base.lam.attrs = {"standard_name": "longitude", "units": "degrees_north"}
    write(base, "t")
    near(seen(table("t", lat=LAT, lon=LON)), EXPECTED)


@pytest.mark.parametrize(
    ("units", "sign"),
    [("degrees", 1), ("degs", 1), ("degree_N", 1), ("degrees_south", -1), ("degree S", -1)],
)
def test_a_latitude_is_turned_only_if_its_units_say_south(units, sign):
    base = sheared(names=("lat", "lon"))
    base["lat"] = base.lat.dims, sign * base.lat.values, {"units": units}
    write(base.assign(slope=base.t.assign_attrs(units="degrees")), "t")
    near(seen(table("t", lat=LAT, lon=LON)), EXPECTED)
    near(seen(table("t", **{f"lat__{units}": sign * LAT}, lon=LON)), EXPECTED)
