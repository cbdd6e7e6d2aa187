"""A dry global atmosphere: Dinosaur's primitive equations, forced as by Held and Suarez (1994).

Nothing here knows of jaxda. The model's own state is spectral and has no units. An analysis
needs values at places, so `advance` takes and returns fields on the grid, in SI units.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from dinosaur import (
    coordinate_systems,
    held_suarez,
    primitive_equations,
    scales,
    sigma_coordinates,
    spherical_harmonic,
    time_integration,
    units,
)
from jaxtyping import Array, ArrayLike

Fields = dict[str, Array]

LEVELS = 5
STEP_SECONDS = 3600.0
STEPS = 6  # in each call of `advance`
SECONDS = STEPS * STEP_SECONDS
# The shortest waves are damped in this time, which keeps steps of an hour stable.
DIFFUSION_SECONDS = 12 * 3600.0
DIFFUSION_ORDER = 4
REFERENCE_PRESSURE = 1e5  # Pa
REFERENCE_TEMPERATURE = 288.0  # K
# All that decides a free run, for the cache of the spin-up.
RECIPE = "T21", LEVELS, STEP_SECONDS, STEPS, DIFFUSION_SECONDS, DIFFUSION_ORDER

_GRID = spherical_harmonic.Grid.T21()
_COORDINATES = coordinate_systems.CoordinateSystem(
    _GRID, sigma_coordinates.SigmaCoordinates.equidistant(LEVELS)
)
# Dinosaur's frozen units do not fit its own protocol, in a type checker's view.
_UNITS: Any = units.SimUnits.from_si()


def _in_model_units(unit: str) -> float:
    return float(_UNITS.nondimensionalize(1 * scales.units(unit)))


_METRE_PER_SECOND = _in_model_units("m/s")
_KELVIN = _in_model_units("degK")
_PASCAL = _in_model_units("Pa")
_SECOND = _in_model_units("s")

# Dinosaur holds the temperature as a departure from this one, on each level.
_REFERENCE_PROFILE = np.full(LEVELS, REFERENCE_TEMPERATURE * _KELVIN)
_REFERENCE_COLUMN = _REFERENCE_PROFILE.reshape(LEVELS, 1, 1)


def at_rest(pressure_noise: float = 0.0) -> dict[str, np.ndarray]:
    """Calm air of one temperature. Noise in the surface pressure, in Pa, sets off the weather."""
    volume = LEVELS, *_GRID.nodal_shape
    noise = np.random.default_rng(0).normal(0, pressure_noise, _GRID.nodal_shape)
    return {
        "u": np.zeros(volume),
        "v": np.zeros(volume),
        "T": np.full(volume, REFERENCE_TEMPERATURE),
        "ps": REFERENCE_PRESSURE + noise,
    }


def advance(fields: Mapping[str, ArrayLike]) -> Fields:
    """The fields six hours later, in float32."""
    # Where JAX allows float64, Dinosaur would use it throughout, at over twice the cost.
    single = {name: jnp.asarray(values, jnp.float32) for name, values in fields.items()}
    with jax.enable_x64(False):
        # A gradient then keeps one state for each step, and not all that the step computed.
        steps = time_integration.repeated(jax.checkpoint(_time_step()), STEPS)
        return _to_grid(steps(_to_spectral(single)))


def as_dataset(fields: Mapping[str, ArrayLike]) -> xr.Dataset:
    """One state, described as a CF file would describe it."""
    volume = "sigma", "lon", "lat"
    surface = "lon", "lat"
    sigma = {
        "standard_name": "atmosphere_sigma_coordinate",
        "formula_terms": "sigma: sigma ps: ps",
        "positive": "down",
    }
    return xr.Dataset(
        {
            "u": (volume, fields["u"], {"standard_name": "eastward_wind", "units": "m s-1"}),
            "v": (volume, fields["v"], {"standard_name": "northward_wind", "units": "m s-1"}),
            "T": (volume, fields["T"], {"standard_name": "air_temperature", "units": "K"}),
            "ps": (surface, fields["ps"], {"standard_name": "surface_air_pressure", "units": "Pa"}),
        },
        coords={
            "sigma": ("sigma", _COORDINATES.vertical.centers, sigma),
            "lon": ("lon", np.degrees(_GRID.longitudes), {"units": "degrees_east"}),
            "lat": ("lat", np.degrees(_GRID.latitudes), {"units": "degrees_north"}),
        },
    ).as_numpy()


def _time_step() -> Callable[[primitive_equations.State], primitive_equations.State]:
    time_step = STEP_SECONDS * _SECOND
    no_mountains = np.zeros(_GRID.modal_shape)
    dynamics = primitive_equations.PrimitiveEquationsSigma(
        _REFERENCE_PROFILE, no_mountains, _COORDINATES, _UNITS
    )
    forcing = held_suarez.HeldSuarezForcingSigma(_COORDINATES, _UNITS, _REFERENCE_PROFILE)
    equations = time_integration.compose_equations([dynamics, forcing])
    diffusion = time_integration.horizontal_diffusion_step_filter(
        _GRID, time_step, tau=DIFFUSION_SECONDS * _SECOND, order=DIFFUSION_ORDER
    )
    step = time_integration.imex_rk_sil3(equations, time_step)
    return time_integration.step_with_filters(step, [diffusion])


def _to_grid(state: primitive_equations.State) -> Fields:
    u, v = spherical_harmonic.vor_div_to_uv_nodal(
        _GRID, state.vorticity, state.divergence, clip=False
    )
    temperature = _GRID.to_nodal(state.temperature_variation) + _REFERENCE_COLUMN
    # Dinosaur gives a surface field one level.
    pressure = jnp.exp(_GRID.to_nodal(state.log_surface_pressure)).squeeze(0)
    return {
        "u": u / _METRE_PER_SECOND,
        "v": v / _METRE_PER_SECOND,
        "T": temperature / _KELVIN,
        "ps": pressure / _PASCAL,
    }


def _to_spectral(fields: Fields) -> primitive_equations.State:
    vorticity, divergence = spherical_harmonic.uv_nodal_to_vor_div_modal(
        _GRID, fields["u"] * _METRE_PER_SECOND, fields["v"] * _METRE_PER_SECOND
    )
    temperature = _truncated(fields["T"] * _KELVIN - _REFERENCE_COLUMN)
    # The large constant is added after the transform, whose rounding would swamp the weather.
    log_pressure = _truncated(jnp.log(jnp.expand_dims(fields["ps"], 0) / REFERENCE_PRESSURE))
    log_pressure = spherical_harmonic.add_constant(
        log_pressure, np.log(REFERENCE_PRESSURE * _PASCAL)
    )
    return primitive_equations.State(vorticity, divergence, temperature, log_pressure)


def _truncated(values: Array) -> Array:
    return _GRID.clip_wavenumbers(_GRID.to_modal(values))
