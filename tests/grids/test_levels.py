"""Depths, heights and pressures, and each model's conventions."""

import iris_sample_data
import numpy as np
import pytest
import xarray as xr
from commands import (
    SHIFTS,
    analyse,
    analysed,
    near,
    observe,
    refusal,
    seen,
    stack,
    table,
    write,
)

pytestmark = pytest.mark.usefixtures("in_a_folder")
NAN, DOWN, HERE = np.nan, {"units": "m", "positive": "down"}, {"lat": 10, "lon": 20}
ROWS, COLUMNS = np.meshgrid([9.0, 10, 11], [19.0, 20, 21, 22], indexing="ij")


def layered(*values):
    return np.multiply.outer(np.array(values, float), np.ones(ROWS.shape))


@pytest.mark.parametrize(
    ("levels", "attrs", "column", "expected"),
    [
        ([3, 9, 40], DOWN, {"depth": [0, 6, 41]}, [1, 1.5, NAN]),
        ([300, 310, 320], DOWN, {"depth": [0, 305]}, [NAN, 1.5]),
        ([-3, -9, -40], {"units": "m", "positive": "up"}, {"depth": [1, 9]}, [1, 2]),
        ([300, 900, 4000], DOWN | {"units": "cm"}, {"depth__m": [9, 900]}, [2, NAN]),
        ([2e4, 5e4, 9e4], {"units": "Pa"}, {"pressure__hPa": [500, 700]}, [2, 2.5]),
        ([0, 1, 2], {"long_name": "ice thickness category"}, {"depth": [0, 1]}, [NAN, NAN]),
    ],
)
def test_a_fixed_axis(levels, attrs, column, expected):
    write(stack("ncat" if "long_name" in attrs else "k", levels, attrs, [1, 2, 3]), "temp")
    near(seen(table("temp", **HERE, **column)), expected)


def test_a_bare_depth_is_in_the_axis_units_and_says_so():
    write(stack("k", [300, 900], DOWN | {"units": "cm"}, [1, 2]), "temp")
    assert "grid's cm" in observe(table("temp", **HERE, depth=900)).err
    near(seen("table.csv"), 2)


def test_one_level_does_not_stand_for_the_deep():
    write(stack("depth", [1], DOWN, [7]), "temp")
    near(seen(table("temp", **HERE, depth=[0, 1, 800])), [7, 7, NAN])


def test_a_level_that_numbers_the_samples():
    write(stack("depth", [1, 2, 3, 50], DOWN, [1, 2, 3, 4]), "temp")
    assert "level and depth disagree" in refusal(
        observe(table("temp", **HERE, depth=[1, 50], level=[1, 2]))
    )


def test_a_surface_field_lies_at_the_greatest_pressure():
    base = stack("p", [200, 600, 1000], {"units": "hPa"}, [0, 0, 0])
    write(base.assign(ps=base.temp[0].drop_vars("p")), "temp", "ps")
    rows = table("temp", **HERE, level=1000, value=2, std=1)
    after = analysed(rows, "--radius", 1e4, "--vertical-radius", 40, filter="ldenkf").mean("member")
    near([after.ps[1, 1], *after.temp[:, 1, 1]], [1, 0, 0, 1])


def roms(transform):
    """The temperature is the height, by the formulas of ROMS's own documentation."""
    s, rho = (np.arange(12) + 0.5) / 12 - 1, ("eta_rho", "xi_rho")
    curve, h, zeta, hc = -(s**2), 60 + 40 * (COLUMNS - 19), 0.5 + 0 * ROWS, 20.0
    up, bent = s[:, None, None], curve[:, None, None]
    first = hc * up + (h - hc) * bent
    z = (
        first + zeta * (1 + first / h)
        if transform == 1
        else zeta + (zeta + h) * (hc * up + h * bent) / (hc + h)
    )
    return xr.Dataset(
        {
            "temp": (("s_rho", *rho), z),
            "u": (("s_rho", "eta_u", "xi_u"), 0 * z[..., 1:] + [1, 2, 3]),
            "zeta": (rho, zeta),
            "h": (rho, h),
            "mask_rho": (rho, 1.0 * (COLUMNS < 22)),
            "hc": hc,
            "Cs_r": ("s_rho", curve),
            "Vtransform": transform,
            "lat_rho": (rho, ROWS),
            "lon_rho": (rho, COLUMNS),
        },
        {"s_rho": s},
    )


@pytest.mark.parametrize("transform", [1, 2])
@pytest.mark.parametrize("dropped", [[], ["s_rho"]])
def test_roms(transform, dropped):
    base = roms(transform).drop_vars(dropped)
    write(base, "temp", "u")
    rows = table("temp", lat=10, lon=[20, 20.4, 20, 19, 21.9, 21.2], depth=[30, 44, 0, 80, 10, 10])
    near(seen(rows), [-29.5, -43.5, base.temp[-1, 1, 1], NAN, NAN, -9.5])
    near(seen(table("u", lat=10, lon=[19.5, 20, 20.5], depth=20)), [1, 1.5, 2], 0.01)


def test_roms_without_its_grid_or_its_transform():
    grid = ["h", "mask_rho", "lat_rho", "lon_rho"]
    roms(2)[grid].to_netcdf("grid.nc")
    write(roms(2).drop_vars(grid), "temp")
    rows = table("temp", **HERE, depth=30)
    assert "No observation is usable" in refusal(analyse(rows))
    near(seen(rows, "--grid", "grid.nc"), -29.5)
    write(roms(2).drop_vars("Vtransform"), "temp")
    assert "Vtransform" in refusal(analyse(rows))


def test_a_vertical_radius_is_in_true_metres():
    base = roms(2)
    write(base, "temp")
    rows = table("temp", **HERE, depth=30, value=-27.5, std=1)
    after = analysed(rows, "--radius", 1e4, "--vertical-radius", 4, filter="ldenkf")
    moved, apart = (
        (after.temp.mean("member") - base.temp).values[..., :3],
        abs(base.temp.values + 29.5)[..., :3],
    )
    assert (abs(moved[apart > 15.5]) < 1e-9).all() and (moved[apart < 3] > 0.8).all()


def test_each_member_is_observed_in_its_own_column():
    base = stack("Layer", [1024, 1026], {"units": "kg m-3"}, [10, 0], "Temp")
    base["h"] = base.Temp.dims, layered(4, 4), {"units": "m"}
    write(base.rename(lat="lath", lon="lonh"), "h")
    seen(table("Temp", **HERE, depth=3))
    members = np.loadtxt("seen.csv", delimiter=",", skiprows=1, usecols=(-3, -2, -1))
    near(members, [5, 7.5, 9])


def test_mom6_layers_stay_positive_and_keep_their_sum():
    base = stack("Layer", [1024, 1026, 1027], {"units": "kg m-3"}, [18, 9, 3], "Temp")
    base["h"] = base.Temp.dims, layered(20, 100, 2), {"units": "m"}
    base = base.rename(lat="lath", lon="lonh").assign(
        u=(("Layer", "lath", "lonq"), 0 * layered(1, 1, 1) + np.arange(4))
    )

    def exchanged(member, number):
        member.h.values += SHIFTS[number] * layered(0, -1, 1)
        return member

    write(base, "Temp", "u", finish=exchanged)
    near(seen(table("Temp", **HERE, depth=[10, 130])), [18, NAN])
    near(seen(table("u", **HERE, depth=10)), 0.5)
    after = analysed(table("Temp", **HERE, depth=10, value=10, std=1))
    assert after.h.min() > 0
    near(after.h.sum("Layer"), 122, 1e-9)


def test_nemo():
    dims = "t", "z", "y", "x"
    base = xr.Dataset(
        {
            "tn": (dims, layered(9, 7, 3)[None]),
            "un": (dims, (0 * layered(1, 1, 1) + COLUMNS)[None]),
            "vn": (dims, (0 * layered(1, 1, 1) + ROWS)[None]),
            "nav_lev": ("z", [2.0, 10, 30]),
            "nav_lat": (dims[2:], ROWS),
            "nav_lon": (dims[2:], COLUMNS),
        }
    )
    write(base, "tn", "un", "vn")
    near(seen(table(["tn", "un", "vn"], **HERE, depth=[20, 2, 2])), [5, 19.5, 9.5], 0.01)
    xr.Dataset({"tmask": (dims, layered(1, 1, 0)[None].astype("i1"))}).to_netcdf("mesh_mask.nc")
    near(seen(table("tn", **HERE, depth=[10, 28]), "--grid", "mesh_mask.nc"), [7, NAN])


def test_mitgcm():
    base = stack("Z", [-5, -15, -25], {}, [4, 3, 2], "Temp").rename(lat="Y", lon="X")
    base["U"] = ("Z", "Y", "Xp1"), np.zeros((3, 3, 5)) + np.arange(5)
    base["HFacC"] = base.Temp.dims, layered(1, 0.4, 0)
    write(base, "Temp", "U")
    near(seen(table(["Temp", "Temp", "U"], **HERE, depth=[10, 24, 5])), [3.5, NAN, 1.5])


def test_mitgcm_counts_its_records_in_plain_seconds():
    base = stack("Z", [-5, -15], {}, [4, 3], "Temp").rename(lat="Y", lon="X")
    records = xr.concat([base, base + 10], "T").assign_coords(T=("T", [0.0, 600], {"units": "s"}))
    write(records.assign_attrs(MITgcm_version="checkpoint69"), "Temp")
    assert "--time" in refusal(observe(table("Temp", **HERE, depth=5)))
    near(seen("table.csv", "--time", "last"), 14)


def wrf():
    flat = "Time", "south_north", "west_east"
    mass, edges, soil = (
        (flat[0], dim, *flat[1:]) for dim in ("bottom_top", "bottom_top_stag", "soil_layers_stag")
    )
    return xr.Dataset(
        {
            "T": (mass, layered(-8, 0, 12)[None], {"units": "K"}),
            "QVAPOR": (mass, layered(9, 5, 1)[None]),
            "P": (mass, layered(500, 0, 0)[None]),
            "PB": (mass, layered(89500, 70000, 50000)[None]),
            "PH": (edges, layered(0, 981, 981, 981)[None]),
            "PHB": (edges, 9.81 * layered(200, 900, 1900, 4900)[None]),
            "SMOIS": (soil, layered(1, 2, 3, 4)[None]),
            "ZS": (soil[:2], [[0.05, 0.25, 0.7, 1.5]]),
            "XLAT": (flat, ROWS[None]),
            "XLONG": (flat, COLUMNS[None]),
        }
    )


def test_wrf():
    write(wrf(), "T", "QVAPOR", "SMOIS")
    near(seen(table("QVAPOR", **HERE, height=[1500, 2500, 2, 300])), [5, 3, NAN, 9])
    near(seen(table("QVAPOR", **HERE, pressure__hPa=[900, (700 * 500) ** 0.5])), [9, 3])
    near(seen(table("SMOIS", **HERE, depth=[0.7, 2])), [3, NAN])
    assert "less 300 K" in refusal(analyse(table("T", **HERE, height=1500, value=288, std=9)))


@pytest.mark.parametrize("stated", [True, False])
def test_hybrid_pressure_over_a_mountain(stated):
    terms = {
        "standard_name": "atmosphere_hybrid_sigma_pressure_coordinate",
        "formula_terms": "a: hyam b: hybm p0: P0 ps: PS",
    }
    base = stack("lev", [300, 700, 950], {"units": "hPa"} | (terms if stated else {}), [1, 2, 3])
    base = base.assign(hyam=("lev", [0.2, 0.1, 0]), hybm=("lev", [0.1, 0.6, 0.95]), P0=1e5)
    write(
        base.assign(PS=(("lat", "lon"), np.where(COLUMNS == 20, 600, 1000.0), {"units": "hPa"})),
        "temp",
    )
    rows = table("temp", lat=10, lon=[20, 20, 20, 22], pressure__hPa=[460, 590, 700, 700])
    near(seen(rows), [2, 3, NAN, 2])


def test_a_real_hybrid_height():
    one = xr.load_dataset(f"{iris_sample_data.path}/hybrid_height.nc", decode_times=False)
    name, cell = "air_potential_temperature", {"grid_latitude": 40, "grid_longitude": 60}
    write(one, name)
    own = one.isel(cell)
    heights = (own.level_height + own.sigma * own.surface_altitude).values
    place = {dim: float(own[dim]) for dim in cell}
    wanted = [heights[0], (heights[6] + heights[7]) / 2]
    found = seen(table(name, **place, height=[*wanted, 5], value=290))
    near(found, [*np.interp(wanted, heights, own[name]), NAN])


@pytest.mark.parametrize("apart", [False, True])
def test_mpas(apart):
    lat, lon = np.random.default_rng(0).uniform((8, 18), (12, 22), (200, 2)).T
    mesh = xr.Dataset(
        {"latCell": ("nCells", np.radians(lat)), "lonCell": ("nCells", np.radians(lon))}
    )
    mesh["maxLevelCell"] = "nCells", np.full(200, 2, "i4")
    dims = "Time", "nCells", "nVertLevels"
    fields = xr.Dataset(
        {
            "temperature": (dims, (lat[:, None] - [0, 4, 99])[None]),
            "layerThickness": (dims, np.full((1, 200, 3), 10.0)),
        }
    )
    mesh.to_netcdf("mesh.nc")
    write(fields if apart else fields.merge(mesh), "temperature")
    rows = table("temperature", lat=[10.3, 10, 30], lon=20, depth=[10, 24, 5])
    near(seen(rows, *["--grid", "mesh.nc"] * apart), [8.3, NAN, NAN], 0.01)
