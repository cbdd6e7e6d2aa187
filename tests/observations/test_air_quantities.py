"""Quantities of the air, and means over layers, against formulas that are written out here."""

import jax
import jax.numpy as jnp
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from jaxda.io import analyse_dataset
from jaxda.observations.quantities.air import Air, Scaled
from jaxda.observations.quantities.humidity import DewPoint

LON, LAT = np.meshgrid([20.0, 21, 22], [10.0, 11, 12])
SURFACE = "south_north", "west_east"
PRESSURES = np.array([90000.0, 70000, 50000])
THETAS = np.array([300.0, 310, 325])
VAPOURS = np.array([0.010, 0.005, 0.001])
# Small, so that the mean of a quantity is the quantity of the mean.
OFFSETS = np.array([-0.01, 0.0, 0.01])


def wrf() -> xr.Dataset:
    def varying(values, spread, units, dim=None):
        members = np.add.outer(OFFSETS * spread, values)[..., None, None] + 0 * LAT
        return ("member", *([dim] if dim else []), *SURFACE), members, {"units": units}

    faces = 9.81 * np.array([300.0, 1700, 4300, 6900])
    return xr.Dataset(
        {
            "T": varying(THETAS - 300, 1, "K", "bottom_top"),
            "QVAPOR": varying(VAPOURS, 1e-4, "kg kg-1", "bottom_top"),
            "P": varying(0.02 * PRESSURES, 10, "Pa", "bottom_top"),
            "PB": varying(0.98 * PRESSURES, 0, "Pa", "bottom_top"),
            "PH": varying(0 * faces, 0, "m2 s-2", "bottom_top_stag"),
            "PHB": varying(faces, 0, "m2 s-2", "bottom_top_stag"),
            "PSFC": varying(98000.0, 100, "Pa"),
            "T2": varying(295.0, 1, "K"),
            "Q2": varying(0.012, 1e-4, "kg kg-1"),
            "HGT": (SURFACE, 300 + 0 * LAT, {"units": "m"}),
            "XLAT": (SURFACE, LAT, {"units": "degree_north"}),
            "XLONG": (SURFACE, LON, {"units": "degree_east"}),
        }
    )


def analyse(members: xr.Dataset, rows: list[dict]):
    table = pd.DataFrame([{"lat": 10.5, "lon": 21.2, "std": 1.0} | row for row in rows])
    return analyse_dataset(members, table, filter="etkf")


def saturation(kelvin):
    """Murphy and Koop (2005), equation 10, in Pa: another formula than the one under test."""
    first = 54.842763 - 6763.22 / kelvin - 4.210 * np.log(kelvin) + 0.000367 * kelvin
    second = 53.878 - 1331.22 / kelvin - 9.44523 * np.log(kelvin) + 0.014025 * kelvin
    return np.exp(first + np.tanh(0.0415 * (kelvin - 218.8)) * second)


def test_a_wrf_forecast_that_agrees_keeps_its_mean():
    temperature = 310 * 0.7 ** (2 / 7)
    vapour_pressure = 70000 * 0.005 / 0.627
    kelvins = np.linspace(250, 300, 501)
    dew_point = np.interp(vapour_pressure, saturation(kelvins), kelvins)
    mean_virtual = (295 - 0.65) * (1 + 0.608 * 0.012 / 1.012)
    station_pressure = 98000 * np.exp(-9.81 * 200 / (287 * mean_virtual))
    specific = VAPOURS / (1 + VAPOURS)
    aloft = {"pressure": 70000}
    layers = {"pressure_edge_1 (hPa)": 980, "pressure_edge_2 (hPa)": 800}
    layers |= {"pressure_edge_3 (hPa)": 600}
    retrieval = layers | {"kernel_1": 0.5, "kernel_2": 1.0, "prior_1": 0.02, "prior_2": 0.03}
    # The name, the value, the error that is allowed, and the other columns.
    cases = [
        ("air_temperature", temperature, 1e-3, aloft),
        ("air_potential_temperature", 310, 1e-3, aloft),
        ("air_pressure", 70000, 0.1, {"height": 3000}),
        ("specific_humidity", specific[1], 1e-8, aloft),
        ("relative_humidity", 100 * vapour_pressure / saturation(temperature), 0.1, aloft),
        ("dew_point_temperature", dew_point, 0.02, aloft),
        ("surface_air_pressure", station_pressure, 2, {"height": 500}),
        ("PSFC", station_pressure, 2, {"height": 500}),
        ("T2", 295 + 0.65, 1e-3, {"height": 200}),
        (
            "screen",
            295 - 1.3,
            1e-3,
            {"standard_name": "air_temperature", "station_elevation": 500, "height": 502},
        ),
        ("atmosphere_mass_content_of_water_vapor", specific @ [18e3, 2e4, 2e4] / 9.81, 1e-3, {}),
        ("QVAPOR", (180 * 0.015 + 200 * 0.005) / 380, 1e-7, retrieval),
    ]
    rows = [
        {"variable": name, "value": value, "std": 100 * allowed} | columns
        for name, value, allowed, columns in cases
    ]
    rows.append({"variable": "PSFC", "value": 90000, "std": 5000, "height": 1000})
    members = wrf()
    result = analyse(members, rows)
    priors = result.diagnostics["prior_mean"].to_numpy()
    for prior, (name, value, allowed, _) in zip(priors, cases, strict=False):
        assert prior == pytest.approx(value, abs=allowed), name
    assert "from the model's ground" in result.diagnostics["reason"].iloc[-1]
    for name in "T", "QVAPOR", "PSFC", "T2":
        change = (result.ensemble[name] - members[name]).mean("member")
        assert abs(change).max() < 0.02 * members[name].std("member").max(), name


def test_a_layer_of_the_sea_is_weighted_by_thickness():
    values = np.add.outer(OFFSETS, [20.0, 10, 4])[..., None, None] + 0 * LAT
    members = xr.Dataset(
        {"temp": (("member", "depth", "lat", "lon"), values)},
        {
            "depth": ("depth", [5.0, 15, 45], {"units": "m", "positive": "down"}),
            "lat": ("lat", LAT[:, 0], {"units": "degrees_north"}),
            "lon": ("lon", LON[0], {"units": "degrees_east"}),
        },
    )
    row = {"variable": "temp", "value": 10.5, "depth_edge_1": 0, "depth_edge_2": 40}
    result = analyse(members, [row])
    assert result.diagnostics["prior_mean"].iloc[0] == pytest.approx((200 + 200 + 40) / 40)
    with pytest.raises(ValueError, match="one for each layer"):
        analyse(members, [row | {"kernel_1": 1, "kernel_2": 1}])


def test_dry_air_has_a_finite_dew_point_and_gradient():
    air = Air(True, None, False, Scaled("q", 1, 0), True, ())
    quantity = DewPoint(air, None, pd.DataFrame())

    def dew_point(vapour):
        return quantity.compute({"q": vapour}, {"pressure": jnp.array(8e4)})

    value, slope = jax.value_and_grad(dew_point)(-1e-6)
    assert np.isfinite([value, slope]).all()
    difference = float(dew_point(0.0101) - dew_point(0.0099)) / 2e-4
    assert float(jax.grad(dew_point)(0.01)) == pytest.approx(difference, rel=1e-2)


def test_dart_and_ioda_stations_need_no_map(tmp_path):
    lines = ["obs_sequence", "obs_type_definitions", "1", "1 METAR_TEMPERATURE_2_METER"]
    lines += ["num_copies: 1 num_qc: 1", "num_obs: 1 max_num_obs: 1", "observation", "QC"]
    lines += ["first: 1 last: 1", "OBS 1", "293.7", "0", "-1 -1 -1", "obdef", "loc3d"]
    lines += [f"{np.radians(21)} {np.radians(11)} 500 -1", "kind", "1", "0 153036", "1.0"]
    dart = tmp_path / "obs_seq.out"
    dart.write_text("".join(f" {line}\n" for line in lines))
    ioda = tmp_path / "ioda.nc"
    groups = {
        "MetaData": {"latitude": 11.0, "longitude": 21.0, "stationElevation": 200.0},
        "ObsValue": {"airTemperatureAt2M": 295.65},
        "ObsError": {"airTemperatureAt2M": 1.0},
    }
    with netCDF4.Dataset(ioda, "w") as file:
        file.createDimension("Location", 1)
        for group_name, values in groups.items():
            group = file.createGroup(group_name)
            for name, value in values.items():
                group.createVariable(name, "f8", "Location")[:] = value
    result = analyse_dataset(wrf(), [dart, ioda], filter="etkf")
    np.testing.assert_allclose(result.diagnostics["prior_mean"], [293.7, 295.65], atol=1e-3)


def test_cam_gives_humidity_at_the_rows_pressure():
    def varying(values, units, *dims):
        members = np.multiply.outer(1 + OFFSETS / 100, values)[..., None, None] + 0 * LAT
        return ("member", *dims, "lat", "lon"), members, {"units": units}

    members = xr.Dataset(
        {
            "T": varying([250.0, 270, 285], "K", "lev"),
            "Q": varying(VAPOURS[::-1], "kg/kg", "lev"),
            "TREFHT": varying(290.0, "K"),
            "PS": varying(1e5, "Pa"),
            "PHIS": (("lat", "lon"), 981 + 0 * LAT, {"units": "m2/s2"}),
            "hyam": ("lev", np.zeros(3)),
            "hybm": ("lev", [0.5, 0.7, 0.9]),
        },
        {
            "lat": ("lat", LAT[:, 0], {"units": "degrees_north"}),
            "lon": ("lon", LON[0], {"units": "degrees_east"}),
        },
    )
    relative = 7e4 * 0.005 / (0.622 + 0.378 * 0.005) / saturation(270.0)
    pressure = 1e5 * np.exp(-9.81 * 100 / (287 * 289.7))
    rows = [
        {"variable": "air_temperature", "value": 270, "pressure": 7e4},
        {"variable": "relative_humidity", "value": relative, "pressure": 7e4},
        {"variable": "surface_air_pressure", "value": pressure, "height": 200},
    ]
    priors = analyse(members, rows).diagnostics["prior_mean"]
    np.testing.assert_allclose(priors[:2], [270, relative], rtol=1e-3)
    assert priors[2] == pytest.approx(pressure, abs=1)
