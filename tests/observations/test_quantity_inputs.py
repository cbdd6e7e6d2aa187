"""What a quantity is given: its rows' columns, its variables' places, and its rows' units."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxda as da
from jaxda.io import analyse_dataset, analyse_files

pytestmark = pytest.mark.usefixtures("in_a_folder")
SPREAD = xr.DataArray([-1.0, 0.0, 1.0], dims="member")
LEVEL = xr.DataArray(np.ones((3, 4)), {"lat": [0.0, 1, 2], "lon": [0.0, 1, 2, 3]})
COLUMN = xr.DataArray([1.0, 1.0], {"depth": [0.0, 1000.0]})
SEA = xr.Dataset(
    {
        "ssh": 0.5 + SPREAD * LEVEL,
        "temp": (10 + SPREAD * COLUMN * LEVEL).assign_attrs(units="degC"),
        "skin": (8 - SPREAD * LEVEL).assign_attrs(units="degC"),
    }
)


def rows(**columns):
    return pd.DataFrame({"variable": "q", "lat": 1.0, "lon": [1.0, 1.1], "std": 1.0} | columns)


def forecasts(ensemble, table, **options):
    return analyse_dataset(ensemble, table, filter="etkf", **options).diagnostics.prior_mean


def test_merged_stations_keep_their_elevation():
    air = xr.Dataset(
        {
            "t2m": (280 + SPREAD * LEVEL).assign_attrs(standard_name="air_temperature", units="K"),
            "ground": (500 * LEVEL).assign_attrs(standard_name="surface_altitude", units="m"),
        }
    )
    table = rows(variable="t2m", value=278.7, station_elevation=[600.0, 800.0])
    np.testing.assert_allclose(forecasts(air, table, superob=True), [280 - 0.0065 * 200])


def test_rows_with_parameters_of_their_own_are_not_merged():
    class Amplified(da.AbstractQuantity):
        name, variables = "q", ("ssh",)

        def parameters(self, rows, model):
            return {"gain": rows["gain"].to_numpy()}

        def compute(self, state, parameters):
            return state["ssh"] * parameters["gain"]

    table = rows(value=[1.0, 2.0], gain=[2.0, 4.0])
    np.testing.assert_allclose(forecasts(SEA, table, quantity=Amplified(), superob=True), [1, 2])


def test_a_quantity_cannot_take_a_variables_rows_by_another_case():
    with pytest.raises(ValueError, match="name of one of the model's variables"):
        forecasts(SEA, rows(variable="ssh", value=0.5), derive={"SSH": "ssh + 1"})


def test_a_difference_of_temperatures_is_the_same_in_kelvin():
    table = rows(value=2.0, depth=0.0, units="K")
    with pytest.warns(UserWarning, match="taken as the same"):
        result = analyse_dataset(SEA, table, filter="etkf", derive={"q": "temp - skin"})
    np.testing.assert_allclose(result.ensemble.temp.mean("member"), 10)


def test_a_deep_row_may_need_sea_level_and_stays_deep():
    result = analyse_dataset(
        SEA,
        rows(value=12.0, depth=1000.0),
        filter="letkf",
        radius=500,
        vertical_radius=50,
        derive={"q": "ssh + temp"},
    )
    np.testing.assert_allclose(result.diagnostics.prior_mean, 10.5)
    surface, deep = result.ensemble.temp.mean(["member", "lat", "lon"])
    assert surface == pytest.approx(10)
    assert deep > 10.3


def test_variables_of_nemos_mesh_lie_on_their_own_points():
    lat, lon = np.mgrid[:3.0, :4.0]
    plane = "y", "x"
    sea_level = ("member", *plane), (SPREAD * LEVEL).values
    positions = {"nav_lat": (plane, lat), "nav_lon": (plane, lon)}
    xr.Dataset(positions | {"sshn": sea_level}).to_netcdf("members.nc")
    mesh = {"gphit": lat, "glamt": lon, "gphiu": lat, "glamu": lon + 0.5}
    mesh |= {"e1t": lon, "e1u": lon + 0.5}
    xr.Dataset({name: (plane, values) for name, values in mesh.items()}).to_netcdf("mesh.nc")
    options = {"filter": "etkf", "grid": ["mesh.nc"], "derive": {"q": "sshn + e1t + e1u"}}
    result = analyse_files("members.nc", rows(value=2.0), "out.nc", **options)
    np.testing.assert_allclose(result.diagnostics.prior_mean, [2, 2.2], atol=1e-3)
