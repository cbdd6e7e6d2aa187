"""Currents, winds, sea temperature and sea level, against complex rotations and against gsw."""

import gsw
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from jaxda.io import analyse_files
from jaxda.observations.quantities import seawater

OFFSETS = np.array([-1.5, -0.5, 0.5, 1.5])
RHO = "eta_rho", "xi_rho"
ROWS, COLUMNS = np.arange(-3.0, 4), np.arange(-4.0, 5)
ANOMALY = "sea_surface_height_above_sea_level"
RADIAL = "radial_sea_water_velocity_away_from_instrument"


def turned(rows, columns, degrees):
    y, x = 0.05 * np.array(np.meshgrid(rows, columns, indexing="ij"))
    place = (x + 1j * y) * np.exp(1j * np.radians(degrees))
    return place.imag, 20 + place.real


def flow(offset, lat, lon):
    """East + i north, which varies in space so that each component needs its own points."""
    return 0.3 + 0.1 * offset + 0.5 * lat + 1j * (0.1 + 0.03 * offset + 0.5 * (lon - 20))


def roms(offset, degrees=0, with_angle=True):
    lat, lon = turned(ROWS, COLUMNS, degrees)
    s = np.array([-0.75, -0.25])
    ones = np.ones((2, *lat.shape))
    member = xr.Dataset(
        {
            "temp": (("s_rho", *RHO), (4 + 0.1 * offset) * ones, {"units": "Celsius"}),
            "salt": (("s_rho", *RHO), 34 * ones),
            "zeta": (RHO, 0.6 + lat + 0.05 * offset, {"units": "m"}),
            "h": (RHO, 4000 * ones[0]),
            "lat_rho": (RHO, lat),
            "lon_rho": (RHO, lon),
            "Cs_r": ("s_rho", s),
            "hc": 10.0,
            "Vtransform": 2,
        },
        {"s_rho": s},
    )
    if with_angle:
        member["angle"] = RHO, degrees * ones[0], {"units": "degrees"}
    for name, part, axes in (
        ("u", np.real, (ROWS, COLUMNS[1:] - 0.5)),
        ("v", np.imag, (ROWS[1:] - 0.5, COLUMNS)),
    ):
        along_grid = flow(offset, *turned(*axes, degrees)) * np.exp(-1j * np.radians(degrees))
        member[name] = ("s_rho", f"eta_{name}", f"xi_{name}"), np.stack([part(along_grid)] * 2)
    return member


def wrf(offset, degrees):
    lat, lon = turned(ROWS, COLUMNS, degrees)
    dims = "south_north", "west_east"
    turn = np.exp(1j * np.radians(degrees)) + 0 * lat
    wind = flow(offset, lat, lon) / turn
    fields = {"U10": wind.real, "V10": wind.imag, "COSALPHA": turn.real, "SINALPHA": turn.imag}
    fields |= {"XLAT": lat, "XLONG": lon}
    member = xr.Dataset({name: (dims, values) for name, values in fields.items()})
    member["U"] = ("bottom_top", "south_north", "west_east_stag"), np.full((2, 7, 10), 9 + offset)
    member["V"] = ("bottom_top", "south_north_stag", "west_east"), np.full((2, 8, 9), 9 + offset)
    return member


def table(values, **columns):
    rows = {"variable": list(values), "value": list(values.values())}
    return pd.DataFrame(rows | {"lat": 0.02, "lon": 20.03, "std": 0.05} | columns)


def assert_keeps_its_mean(folder, members, observations, count, within=2e-4, **options):
    """Every row is used, and agrees with the forecast, whose mean therefore stays."""
    paths = [folder / f"member{number}.nc" for number in range(len(members))]
    for member, path in zip(members, paths, strict=True):
        member.to_netcdf(path)
    output = folder / "analysis"
    analysis = analyse_files(paths, observations, output, filter="etkf", **options)
    assert analysis.summary["used"] == count
    analysed = [xr.load_dataset(output / path.name) for path in paths]
    for name in members[0].data_vars:
        before = np.mean([member[name] for member in members], 0)
        after = np.mean([member[name] for member in analysed], 0)
        np.testing.assert_allclose(after, before, atol=within, err_msg=name)
    assert not analysed[0].equals(members[0])


@pytest.mark.parametrize(("degrees", "with_angle"), [(0, True), (60, True), (-170, False)])
def test_turning_the_grid_changes_no_current(tmp_path, degrees, with_angle):
    currents = flow(OFFSETS, 0.02, 20.03)
    mean = currents.mean()
    values = {
        "eastward_sea_water_velocity": mean.real,
        "surface_northward_sea_water_velocity": mean.imag,
        RADIAL: mean.real * np.sin(np.radians(200)) + mean.imag * np.cos(np.radians(200)),
        "sea_water_speed": abs(currents).mean(),
    }
    rows = table(values, depth=[1500, np.nan, np.nan, 1500], direction=200)
    members = [roms(offset, degrees, with_angle) for offset in OFFSETS]
    assert_keeps_its_mean(tmp_path, members, rows, 4)


@pytest.mark.parametrize("level", [{}, {"height": 510, "station_elevation": 500}])
def test_surface_winds_meet_those_at_ten_metres(tmp_path, level):
    winds = flow(OFFSETS, 0.02, 20.03)
    values = {
        "eastward_wind": winds.real.mean(),
        "northward_wind": winds.imag.mean(),
        "wind_speed": abs(winds).mean(),
    }
    members = [wrf(offset, 35) for offset in OFFSETS]
    assert_keeps_its_mean(tmp_path, members, table(values, **level), 3)


def test_seawater_is_within_a_millikelvin_of_gsw():
    random = np.random.default_rng(0)
    salinity, celsius, decibars = random.uniform([0, -3, 0], [42, 41, 11000], (100_000, 3)).T
    absolute = gsw.SR_from_SP(salinity)
    from_potential = seawater.in_situ_from_potential(celsius, salinity, decibars)
    expected = gsw.pt_from_t(absolute, celsius, 0, decibars)
    np.testing.assert_allclose(from_potential, expected, atol=1e-3, rtol=0)
    potential = np.asarray(seawater.potential_from_conservative(celsius, salinity))
    from_conservative = seawater.in_situ_from_potential(potential, salinity, decibars)
    expected = gsw.t_from_CT(absolute, celsius, decibars)
    np.testing.assert_allclose(from_conservative, expected, atol=1e-3, rtol=0)
    assert jnp.isfinite(jax.grad(seawater.potential_from_conservative, 1)(10.0, 0.0))


@pytest.mark.parametrize("kind", ["potential", "conservative", "no salinity"])
def test_in_situ_temperature(tmp_path, kind):
    members = [roms(offset) for offset in OFFSETS]
    decibars = gsw.p_from_z(-2500, 0)
    salinity = gsw.SR_from_SP(35 if kind == "no salinity" else 34)
    values = {"sea_water_temperature": gsw.pt_from_t(salinity, 4, 0, decibars)}
    if kind == "no salinity":
        members = [member.drop_vars("salt") for member in members]
        with pytest.warns(UserWarning, match="salinity of 35"):
            assert_keeps_its_mean(tmp_path, members, table(values, depth=2500), 1, 1e-3)
        return
    values |= {"sea_surface_temperature": 4, "sea_water_potential_temperature": 4}
    if kind == "conservative":
        for member in members:
            member.temp.attrs["standard_name"] = "sea_water_conservative_temperature"
            member.salt.attrs["standard_name"] = "sea_water_absolute_salinity"
        values = dict.fromkeys(values, gsw.pt_from_CT(34, 4))
        values["sea_water_temperature"] = gsw.t_from_CT(34, 4, decibars)
    assert_keeps_its_mean(tmp_path, members, table(values, depth=[2500, np.nan, 2500]), 3, 1e-3)


@pytest.mark.parametrize("source", ["model grid", "own grid", "track"])
def test_sea_level_anomaly(tmp_path, source):
    members = [roms(offset, 60) for offset in OFFSETS]
    path = tmp_path / "mean.nc"
    if source == "track":
        anomaly = "time", [0.1], {"units": "m", "standard_name": ANOMALY}
        track = {"sla_filtered": anomaly, "sla_unfiltered": anomaly}
        track["mdt"] = "time", [52.0], {"units": "cm"}
        place = {"latitude": ("time", [0.02]), "longitude": ("time", [20.03])}
        xr.Dataset(track, place).to_netcdf(path)
        assert_keeps_its_mean(tmp_path, members, path, 1, std={"sla_filtered": 0.03})
        return
    if source == "model grid":
        mean = xr.Dataset({"level": (RHO[::-1], 0.5 + members[0].lat_rho.values.T)})
    else:
        mdt = ("lat", "lon"), [[-50.0, -50], [150, 150]], {"units": "cm"}
        mean = xr.Dataset({"mdt": mdt, "err_mdt": mdt}, {"lat": [-1.0, 1], "lon": [19.0, 21]})
    mean.to_netcdf(path)
    assert_keeps_its_mean(tmp_path, members, table({ANOMALY: 0.1}), 1, mdt=path)


def test_an_anomaly_with_no_mean_is_refused(tmp_path):
    with pytest.raises(ValueError, match="--mdt"):
        assert_keeps_its_mean(tmp_path, [roms(x) for x in OFFSETS], table({ANOMALY: 0.1}), 1)
