"""Restarts and meshes as particular models write them, and rows that no level can take."""

import netCDF4
import numpy as np
import pyproj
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
    near,
    observe,
    refusal,
    seen,
    stack,
    table,
    write,
)

from jaxda.grids.mesh import Mesh

pytestmark = pytest.mark.usefixtures("in_a_folder")
NAN = np.nan
HERE = {"lat": 10, "lon": 20}
LAT, LON = np.meshgrid([9.0, 10, 11], [19.0, 20, 21, 22], indexing="ij")
RHO = "eta_rho", "xi_rho"


def on_grid(values):
    return np.multiply.outer(np.array(values, float), np.ones(LAT.shape))


def perfect_restart(nstp=2):
    """The current levels are the second of temp and the third of zeta: 25 and 75 m down."""
    return xr.Dataset(
        {
            "temp": (("two", "s_rho", *RHO), on_grid([[50, 60], [10, 20]])),
            "zeta": (("three", *RHO), on_grid([-30, -20, 0])),
            "rzeta": (("two", *RHO), on_grid([1, 2])),
            "h": (RHO, on_grid(100)),
            "lat_rho": (RHO, LAT),
            "lon_rho": (RHO, LON),
            "Cs_r": ("s_rho", [-0.75, -0.25]),
            "hc": 0.0,
            "Vtransform": 2,
            "nstp": nstp,
            "kstp": 3,
        }
    )


def test_a_perfect_restart_is_observed_at_its_current_level_and_corrected_at_all():
    write(perfect_restart(), "temp", "rzeta")
    near(seen(table(["temp", "zeta"], **HERE, depth=[37.5, NAN])), [17.5, 0])
    after = analysed(table("temp", **HERE, depth=25, value=22, std=1)).mean("member")
    near(after.temp, on_grid([[51, 61], [11, 21]]))
    near(after.rzeta, on_grid([1, 2]))


def test_a_member_at_another_time_level_is_named():
    write(perfect_restart(), "temp", finish=lambda member, k: member.assign(nstp=[2, 2, 1][k]))
    ended = observe(table("temp", **HERE, depth=25))
    assert ended.code == 0 and "nstp is 1 in c.nc" in ended.err


def test_an_impossible_time_level_is_refused():
    write(perfect_restart(nstp=3), "temp")
    assert "2 time levels" in refusal(observe(table("temp", **HERE, depth=25)))


def test_a_cell_that_is_dry_in_one_member_is_neither_observed_nor_changed():
    def dry_the_last(member, number):
        if number == 2:
            member.wetdry_mask_rho[:, 2] = 0
            member.zeta[:, 2] = 9
        return member

    fields = {"zeta": 0 * LAT, "wetdry_mask_rho": on_grid(1), "mask_rho": 1.0 * (LON > 19)}
    fields |= {"lat_rho": LAT, "lon_rho": LON}
    base = xr.Dataset({name: (RHO, values) for name, values in fields.items()})
    write(base, "zeta", finish=dry_the_last)
    near(seen(table("zeta", lat=10, lon=[19.2, 20.3, 20.8])), [NAN, 0, NAN])
    after = analysed(table("zeta", **HERE, value=2, std=1))
    near(after.zeta.mean("member")[1], [0, 1, 8 / 3, 1])


def test_depths_and_the_coast_from_domain_cfg():
    volume = "nav_lev", "y", "x"
    place = {"nav_lat": (("y", "x"), LAT), "nav_lon": (("y", "x"), LON)}
    fields = {name: (volume, on_grid([1, 2, 3])) for name in ("tn", "un")}
    write(xr.Dataset(place | fields, {"nav_lev": [50.0, 150, 250]}), "tn", "un")
    domain = {
        "e3w_0": (("z", "y", "x"), on_grid([10, 15, 25])),  # at 5, 20 and 45 m
        "e3t_0": (("z", "y", "x"), on_grid([10, 20, 30])),
        "e3uw_0": (("z", "y", "x"), on_grid([8, 8, 8])),  # at 4, 12 and 20 m
        "bottom_level": (("y", "x"), np.where(LON < 22, 3, 0)),
    }
    xr.Dataset(domain).to_netcdf("domain_cfg.nc")
    grid = "--grid", "domain_cfg.nc"
    near(seen(table("tn", **HERE, depth=[0, 20, 32.5, 59, 61]), *grid), [1, 2, 2.5, 3, NAN])
    near(seen(table("un", lat=10, lon=[20.5, 21.5], depth=16), *grid), [2.5, NAN])


@pytest.mark.parametrize(
    ("thickness", "values", "depths", "expected"),
    [
        ([10, 90, 1e-3, 1e-3], [20, 15, 99, 99], [30, 95, 101], [17.5, 15, NAN]),
        ([1e-10, 1e-3, 10, 90], [99, 99, 20, 15], [0, 2, 30], [20, 20, 17.5]),
        ([10, 1e-3, 0, 90], [20, 99, 99, 15], [10, 30], [19.5, 17.5]),
    ],
)
def test_vanished_layers_are_passed_over(thickness, values, depths, expected):
    volume = "Layer", "lath", "lonh"
    fields = {"Temp": (volume, on_grid(values)), "h": (volume, on_grid(thickness))}
    write(xr.Dataset(fields, {"lath": LAT[:, 0], "lonh": LON[0]}), "Temp")
    near(seen(table("Temp", **HERE, depth=depths)), expected)


def bay():
    """The nodes and the triangles of a square of side 3, without its north-east corner."""
    y, x = np.indices((4, 4)).reshape(2, -1)[:, :-1].astype(float)
    corners = np.array([0, 1, 2, 4, 5, 6, 8, 9])[:, None]
    return x, y, np.vstack([corners + np.array([0, 1, 5]), corners + np.array([0, 5, 4])])


@pytest.mark.parametrize("in_metres", [False, True])
def test_fvcom(in_metres):
    x, y, triangles = bay()
    for path, shift in zip(MEMBERS, SHIFTS, strict=True):
        variables = {
            "x": (["node"], 1000 * x),
            "y": (["node"], 1000 * y),
            "lon": (["node"], 0 * x if in_metres else 10 + x / 100),
            "lat": (["node"], 0 * y if in_metres else 40 + y / 100),
            "nv": (["three", "nele"], np.int32(triangles.T + 1)),
            "siglay": (["siglay", "node"], np.outer([-0.25, -0.75], 1 + 0 * x)),
            "h": (["node"], 18 + 0 * x),
            "zeta": (["node"], 2 + 0 * x),
            "temp": (["siglay", "node"], np.add.outer([16, 10], x) + shift),
            "u": (["siglay", "nele"], np.outer([4, 2], np.ones(len(triangles))) + shift),
        }
        with netCDF4.Dataset(path, "w") as file:
            for dim, size in {"node": 15, "nele": 16, "three": 3, "siglay": 2}.items():
                file.createDimension(dim, size)
            for name, (dims, values) in variables.items():
                file.createVariable(name, values.dtype, dims)[:] = values

    def rows(variable, east, north, **columns):
        east, north = np.array(east), np.array(north)
        if in_metres:
            return table(variable, x=1000 * east, y=1000 * north, depth=10, **columns)
        return table(variable, lon=10 + east / 100, lat=40 + north / 100, depth=10, **columns)

    # In the bay, close to its shore, and on the land that the bay curves around.
    places = [1.3, 0.02, 2.2], [0.6, 1.5, 2.2]
    near(seen(rows("temp", *places)), [14.3, 13.02, NAN])
    near(seen(rows("u", *places)), [3, 3, NAN])
    assert analyse(rows("u", 1.3, 0.6, value=5, std=1)).code == 0
    with netCDF4.Dataset("out/b.nc") as file:
        near(file["temp"][:], np.add.outer([17, 11], x))
        near(file["h"][:], 18)


def test_a_mesh_on_a_map():
    x, y, triangles = bay()
    topology = {"cf_role": "mesh_topology", "node_coordinates": "east north"}
    on_mesh = {"mesh": "mesh", "grid_mapping": "crs"}
    base = xr.Dataset(
        {
            "mesh": ((), 0, topology | {"face_node_connectivity": "faces"}),
            "faces": (("face", "corner"), triangles),
            "crs": ((), 0, {"grid_mapping_name": "Unknown projected", "epsg": 32631}),
            "east": ("node", 5e5 + 1000 * x, {"units": "m"}),
            "north": ("node", 5e6 + 1000 * y, {"units": "m"}),
            "level": ("node", x + 10 * y, on_mesh | {"location": "node"}),
            "salt": ("face", x[triangles].mean(1), on_mesh | {"location": "face"}),
        }
    )
    write(base, "level", "salt")
    near(seen(table("level", x=[501300, 502200], y=[5000600, 5002200])), [7.3, NAN])
    near(seen(table("salt", x__km=[501.3, 502.2], y__km=[5001.1, 5002.2])), [1.3, NAN])
    to_earth = pyproj.Transformer.from_crs(32631, 4326, always_xy=True)
    lon, lat = to_earth.transform(501300, 5000600)
    near(seen(table("level", lat=lat, lon=lon)), 7.3)

    rows = table("level", east=[5e5, 5e5], north=5e6, value=[1.9, 2.1], std=2**0.5)
    after = analysed(rows, "--radius", 0.5, "--superob", filter="letkf").mean("member")
    increment = (after.level - base.level).to_numpy()
    near(increment[0], 1)
    near(increment[np.hypot(x, y) >= 2], 0)


@pytest.mark.parametrize("beyond", [4e-6, 4e-5, 1e-3])
def test_a_row_just_past_a_list_of_points_takes_the_nearest(beyond):
    lat, lon = np.meshgrid(60 + np.arange(4) / 10, np.arange(30) / 10)
    lat, lon = lat.ravel(), lon.ravel()
    edge = np.flatnonzero(lat == lat.max())
    stencil = Mesh(lat, lon)(lat[edge] + beyond, lon[edge])
    assert stencil.inside.all()
    near((stencil.weights * (stencil.indices == edge[:, None])).sum(1), 1)


@pytest.mark.parametrize(
    ("level", "column", "used"),
    [
        (None, {"depth": [0, 5, NAN, 50, -1000]}, [1, 1, 1, 0, 0]),
        (None, {"depth__cm": [500, 5000]}, [1, 0]),
        (None, {"pressure__dbar": [4, 900]}, [1, 0]),
        (None, {"height": [3, -500]}, [1, 0]),
        (500.0, {"depth": [0, 510]}, [0, 1]),
    ],
)
def test_a_field_with_no_levels_takes_rows_near_its_own_depth(level, column, used):
    base = globe()
    if level is not None:
        base = base.assign_coords(depth=((), level, {"units": "m", "positive": "down"}))
    write(base, "sst")
    near(seen(table("sst", **HERE, **column)), np.where(used, 281, NAN))


def test_a_cf_height_is_above_the_ground():
    height = "z", [150.0, 250], {"units": "m", "standard_name": "height", "positive": "up"}
    profile = {"lat": ((), 10.0, NORTH), "lon": ((), 20.0, EAST), "temp": ("z", [0.0, 0.0])}
    xr.Dataset(profile, {"z": height}).to_netcdf("mast.nc")
    formula = {
        "standard_name": "atmosphere_hybrid_height_coordinate",
        "formula_terms": "a: k b: b orog: ground",
    }
    hills = stack("k", [100, 200, 300], formula, [1, 2, 3])
    write(hills.assign(b=("k", np.ones(3)), ground=(("lat", "lon"), on_grid(100))), "temp")
    near(seen("mast.nc", "--std", "temp=1000"), [1.5, 2.5])
    near(seen(table("temp", **HERE, height=250)), 1.5)

    altitude = {"standard_name": "altitude", "units": "m", "positive": "up"}
    write(stack("k", [100, 200, 300], altitude, [1, 2, 3]), "temp")
    rows = table("temp", **HERE, height_above_ground=[150, NAN], height=[NAN, 150])
    near(seen(rows), [NAN, 1.5])


@pytest.mark.parametrize("mark", [1e20, -1e30, 9.969e36])
def test_a_huge_mark_in_every_member_is_land(mark):
    def with_mark(member, number):
        member.sst[2, 1] = mark
        return member.astype("f4")

    write(globe(), "sst", finish=with_mark, encoding={"sst": {"_FillValue": None}})
    near(seen(table("sst", lat=0, lon=[22, 35])), [NAN, 280])
    after = analysed(table("sst", lat=0, lon=35, value=282, std=1))
    assert (after.sst[:, 2, 1] == np.float32(mark)).all()
    near(after.sst[:, 2, 2].mean(), 281)
