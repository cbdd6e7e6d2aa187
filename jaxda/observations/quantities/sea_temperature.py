"""Sea temperature as a thermometer reads it, from potential or conservative temperature."""

import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from ...grids import units
from ...grids.axis import in_units, numbers
from ...grids.levels import MIDDLE_LATITUDE, sea_depth
from ..quantity import AbstractQuantity, Arrays
from .model_variables import ModelVariables
from .sea_rows import at_sea_surface, mapped_variable
from .sea_salinity import find_salinity, practical_factor
from .seawater import in_situ_from_potential, potential_from_conservative

_POTENTIAL = "sea_water_potential_temperature"
_CONSERVATIVE = "sea_water_conservative_temperature"
_USUAL_SALINITY = 35.0
# Each step of the search for a depth's pressure gains more than a digit.
_PRESSURE_STEPS = 5
# Sea water is never this warm in °C, or this cold in K.
_KELVIN_ABOVE = 100
_ZERO_CELSIUS = 273.15


class SeaTemperature(AbstractQuantity):
    """The temperature at each row's pressure, or if not `in_situ`, at the surface's.

    It is in the units of the model's temperature.
    """

    merges = True

    def __init__(
        self, model: ModelVariables, temperature: str, in_situ: bool, at_surface: bool = False
    ) -> None:
        self.temperature = temperature
        self.in_situ = in_situ
        self.at_surface = at_surface
        self.is_conservative = model.standard_name(temperature) == _CONSERVATIVE
        self.units = model.catalog.text(temperature, "units")
        if not units.is_known(self.units) or units.conversion(self.units, "degC") is None:
            self.units = "degC"
        needs_salinity = in_situ or self.is_conservative
        self.salinity = find_salinity(model) if needs_salinity else None
        self.salinity_factor = practical_factor(model, self.salinity) if self.salinity else 1.0
        self.variables = (temperature, self.salinity) if self.salinity else (temperature,)
        if needs_salinity and not self.salinity:
            warnings.warn(
                f"The model has no salinity, so {temperature} is converted with a salinity of "
                f"{_USUAL_SALINITY:g}. If it has one, give --attribute NAME:standard_name="
                "sea_water_practical_salinity.",
                stacklevel=1,
            )
        if doubt := model.catalog.text(temperature, "standard_name_doubt"):
            warnings.warn(doubt, stacklevel=1)

    def compute(self, state: Arrays, parameters: Arrays) -> Array:
        stored = state[self.temperature]
        # The value shows the scale more surely than the units do: some models label °C as K.
        zero = jnp.where(stored > _KELVIN_ABOVE, _ZERO_CELSIUS, 0)
        celsius = stored - zero
        salinity = jnp.full_like(stored, _USUAL_SALINITY)
        if self.salinity:
            salinity = self.salinity_factor * state[self.salinity]
        if self.is_conservative:
            celsius = potential_from_conservative(celsius, salinity)
        if self.in_situ:
            celsius = in_situ_from_potential(celsius, salinity, parameters["depth or pressure"])
        return celsius + zero

    def parameters(self, rows: pd.DataFrame, model: ModelVariables) -> dict[str, np.ndarray]:
        if not self.in_situ:
            return {}
        field = model.field(self.temperature)
        depth = abs(in_units(rows, "depth", "m", _metres_per_bare_depth(model, self.temperature)))
        depth = np.where(np.isnan(depth), -in_units(rows, "height", "m"), depth)
        decibars = _sea_pressure(depth, numbers(rows, "lat"))
        stated = in_units(rows, "pressure", "dbar")
        decibars = np.where(np.isnan(decibars), stated, decibars)
        if field.depth == 1:
            level = np.array(field.single_level.get("depth", 0.0))
            decibars = np.where(np.isnan(decibars), _sea_pressure(level, np.nan), decibars)
        return {"depth or pressure": decibars.clip(0)}

    def placed(self, variable: str, rows: pd.DataFrame) -> pd.DataFrame:
        return at_sea_surface(rows) if self.at_surface else rows

    def describe(self) -> str:
        if not self.in_situ and not self.is_conservative:
            return f"{self.temperature} at the surface"
        result = "in-situ" if self.in_situ else "potential"
        kind = "conservative" if self.is_conservative else "potential"
        salinity = self.salinity or f"a salinity of {_USUAL_SALINITY:g}"
        return f"{result} temperature from {self.temperature} ({kind}) and {salinity}, by TEOS-10"


def _metres_per_bare_depth(model: ModelVariables, variable: str) -> float:
    """A depth that states no units is placed in those of the grid's own axis."""
    vertical = model.field(variable).vertical
    if vertical is not None and vertical.measure in ("depth", "length"):
        return abs(vertical.factor)
    return 1.0


def _sea_pressure(depth: np.ndarray, latitude: np.ndarray | float) -> np.ndarray:
    """The sea pressure in dbar at a depth in m."""
    latitude = np.nan_to_num(np.asarray(latitude), nan=MIDDLE_LATITUDE)
    decibars = depth
    for _ in range(_PRESSURE_STEPS):
        decibars = decibars + depth - sea_depth(decibars, latitude)
    return decibars


def _model_temperature(model: ModelVariables, rows: pd.DataFrame, *stored_as: str) -> str | None:
    """The variable to convert; None if the model has none, or has one of the names `stored_as`."""
    if mapped := mapped_variable(model, rows):
        return mapped if model.standard_name(mapped) in (_POTENTIAL, _CONSERVATIVE) else None
    if any(model.standard_name(name) in stored_as for name in model.catalog.homes):
        return None
    return model.find(_POTENTIAL, _CONSERVATIVE)


def in_situ_temperature(model: ModelVariables, rows: pd.DataFrame) -> SeaTemperature | None:
    temperature = _model_temperature(model, rows, "sea_water_temperature")
    return None if temperature is None else SeaTemperature(model, temperature, in_situ=True)


def potential_temperature(model: ModelVariables, rows: pd.DataFrame) -> SeaTemperature | None:
    temperature = _model_temperature(model, rows, _POTENTIAL)
    if temperature is None or model.standard_name(temperature) == _POTENTIAL:
        return None
    return SeaTemperature(model, temperature, in_situ=False)


def surface_temperature(model: ModelVariables, rows: pd.DataFrame) -> SeaTemperature | None:
    temperature = _model_temperature(
        model,
        rows,
        "sea_surface_temperature",
        "sea_surface_foundation_temperature",
        "sea_surface_subskin_temperature",
    )
    if temperature is None:
        return None
    if mapped_variable(model, rows) and model.standard_name(temperature) == _POTENTIAL:
        return None
    return SeaTemperature(model, temperature, in_situ=False, at_surface=True)
