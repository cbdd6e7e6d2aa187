"""Surface pressure and 2 m temperature, moved from the model's ground to a station's height."""

import dataclasses
import warnings
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Array

from ...grids.vertical import single_level
from ..quantity import AbstractQuantity, Arrays
from .air import DRY_GAS_CONSTANT, GRAVITY, MOLAR_MASS_RATIO, Air, Scaled, find_in_air, has_levels
from .ground import HIGHEST_MAST, Ground, station_heights
from .model_variables import ModelVariables

if TYPE_CHECKING:
    import pandas as pd

# The standard atmosphere, in K/m and K.
_LAPSE_RATE = 0.0065
_SEA_LEVEL_TEMPERATURE = 288.15
# In m. With the standard atmosphere's temperature, pressure is off by about 1 hPa at this distance.
_FARTHEST_WITHOUT_TEMPERATURE = 100.0


class _AtStation(AbstractQuantity):
    """A variable at the surface, which is moved to the station and kept in its own units."""

    merges = True

    def __init__(self, model: ModelVariables, stored: Scaled, units: str, ground: Ground) -> None:
        self.name = model.standard_name(stored.name)
        self.units = model.catalog.text(stored.name, "units") or units
        self.variables = (stored.name,)
        self.stored = stored
        self.ground = ground

    def parameters(self, rows: "pd.DataFrame", model: ModelVariables) -> dict[str, np.ndarray]:
        return {"terrain": self.ground.rise(rows, model)}

    def left_out(self, rows: "pd.DataFrame", model: ModelVariables) -> np.ndarray:
        return self.ground.left_out(rows, model)

    def describe(self) -> str:
        return f"{self.stored.name}, moved from {self.ground.terrain.name} to the station's height"


class StationTemperature(_AtStation):
    def compute(self, state: Arrays, parameters: Arrays) -> Array:
        return state[self.stored.name] - _LAPSE_RATE * parameters["terrain"] / self.stored.factor


class StationPressure(_AtStation):
    """Hydrostatic balance, in air that cools upward at the standard rate."""

    merges = True

    def __init__(self, model: ModelVariables, stored: Scaled, ground: Ground) -> None:
        self.air = Air.of(model, aloft=False)
        self.knows_temperature = self.air.heat is not None and not self.air.is_potential
        if not self.knows_temperature:
            ground = dataclasses.replace(ground, farthest=_FARTHEST_WITHOUT_TEMPERATURE)
        super().__init__(model, stored, "Pa", ground)
        if self.knows_temperature:
            parts = stored, self.air.heat, self.air.vapour
            self.variables = tuple(part.name for part in parts if part is not None)

    def parameters(self, rows: "pd.DataFrame", model: ModelVariables) -> dict[str, np.ndarray]:
        return super().parameters(rows, model) | {"ground": self.ground.heights(rows, model)}

    def compute(self, state: Arrays, parameters: Arrays) -> Array:
        cooling = _LAPSE_RATE * parameters["terrain"] / self._virtual_temperature(state, parameters)
        exponent = GRAVITY / (DRY_GAS_CONSTANT * _LAPSE_RATE)
        pascals = self.stored.read(state) * (1 - cooling) ** exponent
        return (pascals - self.stored.offset) / self.stored.factor

    def _virtual_temperature(self, state: Arrays, parameters: Arrays) -> Array:
        if not self.knows_temperature:
            return _SEA_LEVEL_TEMPERATURE - _LAPSE_RATE * parameters["ground"]
        temperature = self.air.temperature(state, parameters)
        if self.air.vapour is None:
            return temperature
        return temperature * (1 + (1 / MOLAR_MASS_RATIO - 1) * self.air.specific_humidity(state))


def is_at_the_ground(model: ModelVariables, variable: str) -> bool:
    """Whether a variable is a surface pressure or a 2 m temperature."""
    is_movable = model.standard_name(variable) in ("surface_air_pressure", "air_temperature")
    return is_movable and not has_levels(model, variable)


def at_stations(
    model: ModelVariables, variable: str, rows: "pd.DataFrame"
) -> AbstractQuantity | None:
    """Move a surface pressure or a 2 m temperature to the rows' heights, if they give any."""
    standard_name = model.standard_name(variable)
    # A field with no levels may be one level of the free air, such as 850 hPa.
    level = single_level(model.catalog, variable)
    is_aloft = "pressure" in level or level.get("height", 0) > HIGHEST_MAST
    if is_aloft or np.isnan(station_heights(rows)).all():
        return None
    ground = Ground.under(model, variable)
    if ground is None:
        warnings.warn(
            f"The stations give their heights, but the model's terrain is not known, so {variable} "
            "is compared as it is. Give a surface_altitude by --grid.",
            stacklevel=1,
        )
        return None
    if standard_name == "air_temperature":
        return StationTemperature(model, Scaled.of(model, variable, "K"), "K", ground)
    return StationPressure(model, Scaled.of(model, variable, "Pa"), ground)


def surface_pressure(model: ModelVariables, rows: "pd.DataFrame") -> AbstractQuantity | None:
    pressure = find_in_air(model, "surface_air_pressure", "Pa", aloft=False)
    return None if pressure is None else at_stations(model, pressure.name, rows)
