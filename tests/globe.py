"""A small global state with land, levels and mixed units; a model of it; and a table."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.ndimage
import xarray as xr

LAT, LON, DEPTH = np.linspace(-50, 50, 6), np.arange(0.0, 360, 20), np.array([5.0, 60])
LAND = np.zeros((6, 18), bool)
LAND[3:5, 1:3] = True
START = np.datetime64("2025-01-01T00", "ns")
TIMES = START + np.arange(1, 4) * np.timedelta64(6, "h")


def members(count=4, seed=0, dim="member"):
    noise = np.random.default_rng(seed).normal(size=(count, 3, 6, 18))
    smooth = 3 * scipy.ndimage.gaussian_filter(noise, (0, 0.7, 1, 1), mode="wrap")
    smooth = np.where(LAND, np.nan, smooth)
    return xr.Dataset(
        {
            "temp": ((dim, "depth", "lat", "lon"), 285 + smooth[:, :2], {"units": "K"}),
            "ps": ((dim, "lat", "lon"), 1e5 + 300 * smooth[:, 2], {"units": "Pa"}),
        },
        {
            "lat": ("lat", LAT, {"units": "degrees_north"}),
            "lon": ("lon", LON, {"units": "degrees_east"}),
            "depth": ("depth", DEPTH, {"units": "m", "positive": "down"}),
        },
    )


def rows(counts=(7, 9, 5)):
    """So many rows at each of the times."""
    rng, count = np.random.default_rng(1), sum(counts)
    is_temp = np.arange(count) % 3 > 0
    return pd.DataFrame(
        {
            "variable": np.where(is_temp, "temp", "ps"),
            "lat": rng.uniform(-50, 0, count),
            "lon": rng.uniform(-40, 60, count),
            "depth": np.where(is_temp, rng.uniform(5, 60, count), np.nan),
            "time": np.repeat(TIMES[: len(counts)], counts),
            "value": np.where(is_temp, 285, 1e5)
            + np.where(is_temp, 1, 300) * rng.normal(size=count),
            "std": np.where(is_temp, 0.3, 100),
            "units": np.where(is_temp, "K", "Pa"),
        }
    )


def model(fields, t0, t1):
    """Nonlinear, and the same in every column, so that land stays apart."""
    hours = (t1 - t0) / 3600
    warmth, pressure = fields["temp"] - 285, (fields["ps"] - 1e5) / 300
    return fields | {
        "temp": fields["temp"] + hours / 20 * jnp.sin(warmth + pressure),
        "ps": fields["ps"] + 10 * hours * jnp.tanh(warmth[0]),
    }


def advanced(ensemble):
    """Six hours on, a member at a time."""
    fields = [
        model({name: ensemble[name].values[i] for name in ("temp", "ps")}, 0, 21600)
        for i in range(ensemble.sizes["member"])
    ]
    return ensemble.copy(data={name: np.stack([f[name] for f in fields]) for name in ensemble})


def assert_same(actual, expected, tolerance=1e-8):
    """In units of each variable's spread."""
    for name, size in ("temp", 1), ("ps", 300):
        one, other = xr.align(actual[name], expected[name])
        assert one.size == expected[name].size
        np.testing.assert_allclose(one.transpose(*other.dims), other, 0, tolerance * size)
