"""For every built-in quantity: turning the grid changes nothing, and agreement moves no mean."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from jaxda.io import analyse_dataset
from jaxda.observations.quantities import RECIPES

OFFSETS = np.array([-0.015, -0.005, 0.02])
SEA = [name for name in RECIPES if "sea_water" in name or "sea_surface" in name]
ICE = [name for name in RECIPES if "ice" in name or "snow" in name]
AIR = [name for name in RECIPES if name not in SEA + ICE]


def on_turned_grid(degrees, dims, positions, fields, vector=None):
    """Each field has its values on levels, and is linear in latitude and longitude."""
    y, x = 0.05 * np.mgrid[-2:3, -2:3]
    turn = np.exp(1j * np.radians(degrees))
    place = (x + 1j * y) * turn
    shape = 1 + 0.1 * OFFSETS[:, None, None] + 0.01 * place.real + 0.02 * place.imag
    if vector is not None:
        (first, second), level, east_and_north = vector
        along = np.asarray(east_and_north) / turn
        fields = fields | {first: (level, along.real, {}), second: (level, along.imag, {})}
    variables = {
        positions[0]: (dims, place.imag, {"units": "degrees_north"}),
        positions[1]: (dims, 20 + place.real, {"units": "degrees_east"}),
    }
    for name, (level, values, attrs) in fields.items():
        members = np.moveaxis(np.multiply.outer(values, shape), -3, 0)
        variables[name] = ("member", *([level] if level else []), *dims), members, attrs
    return xr.Dataset(variables).set_coords(positions)


def sea(degrees):
    def named(level, values, standard_name, units):
        return level, values, {"standard_name": standard_name, "units": units}

    fields = {
        "ct": named("depth", [15.0, 4], "sea_water_conservative_temperature", "degC"),
        "sa": named("depth", [35.0, 34], "sea_water_absolute_salinity", "g kg-1"),
        "ssh": named(None, 0.5, "sea_surface_height_above_geoid", "m"),
    }
    vector = ("u", "v"), "depth", [0.3 + 0.1j, 0.1 - 0.2j]
    state = on_turned_grid(degrees, ("j", "i"), ("lat", "lon"), fields, vector)
    state.u.attrs = {"standard_name": "sea_water_x_velocity", "units": "m s-1"}
    state.v.attrs = {"standard_name": "sea_water_y_velocity", "units": "m s-1"}
    return state.assign_coords(depth=("depth", [0.0, 900], {"units": "m", "positive": "down"}))


def air(degrees):
    fields = {
        "T": ("bottom_top", [1.0, 12], {}),
        "QVAPOR": ("bottom_top", [0.01, 0.004], {}),
        "P": ("bottom_top", [900.0, 600], {}),
        "PB": ("bottom_top", [9e4, 6e4], {}),
        "PSFC": (None, 98000.0, {}),
        "T2": (None, 295.0, {}),
        "HGT": (None, 300.0, {}),
    }
    vector = ("U", "V"), "bottom_top", [3 + 1j, 10 - 20j]
    return on_turned_grid(degrees, ("south_north", "west_east"), ("XLAT", "XLONG"), fields, vector)


def ice(degrees):
    fields = {
        "aicen": ("ncat", [0.3, 0.2], {}),
        "vicen": ("ncat", [0.2, 0.4], {}),
        "vsnon": ("ncat", [0.02, 0.05], {}),
    }
    return on_turned_grid(degrees, ("nj", "ni"), ("TLAT", "TLON"), fields)


def rows_of(names, **columns):
    rows = pd.DataFrame({"variable": names, "lat": 0.02, "lon": 20.03, "value": 0.0, "std": 1e6})
    is_at_surface = rows.variable.str.contains("surface|content")
    return rows.assign(**{key: np.where(is_at_surface, *pair) for key, pair in columns.items()})


@pytest.mark.parametrize(
    ("model", "rows"),
    [
        (sea, rows_of(SEA, depth=(np.nan, 500), direction=(200, 200), mdt=(0.4, 0.4))),
        (air, rows_of(AIR, pressure=(np.nan, 7e4), height=(350, np.nan))),
        (ice, rows_of(ICE)),
    ],
    ids=["sea", "air", "ice"],
)
def test_every_quantity(model, rows):
    forecast = analyse_dataset(model(0), rows, filter="etkf").diagnostics
    assert forecast.used.all()
    agreeing = rows.assign(value=forecast.prior_mean, std=forecast.prior_spread + 1e-9)
    turned = model(60)
    analysis = analyse_dataset(turned, agreeing, filter="etkf")
    np.testing.assert_allclose(analysis.diagnostics.prior_mean, forecast.prior_mean, 1e-5, 1e-6)
    for name in analysis.variables:
        change = (analysis.ensemble[name] - turned[name]).mean("member")
        assert (abs(change) < 0.01 * turned[name].std("member")).all(), name
    assert (analysis.diagnostics.posterior_spread < forecast.prior_spread).any()
