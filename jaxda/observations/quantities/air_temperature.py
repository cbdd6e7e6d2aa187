"""The air's temperature and pressure, from what a model stores in their place."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..quantity import AbstractQuantity, Arrays
from .air import Air, Scaled, find_in_air, with_standard_name
from .ground import are_at_the_surface
from .model_variables import ModelVariables
from .stations import at_stations

if TYPE_CHECKING:
    import pandas as pd


class AirTemperature(AbstractQuantity):
    """θ (p / 1000 hPa)^(R/cₚ), for the potential temperature θ."""

    merges = True
    name = "air_temperature"
    units = "K"

    def __init__(self, air: Air) -> None:
        assert air.heat is not None
        self.air = air
        self.variables = tuple(part.name for part in (air.heat, *air.pressures))

    def parameters(self, rows: "pd.DataFrame", model: ModelVariables) -> dict[str, np.ndarray]:
        return self.air.pressure_parameters(self.variables[0], rows, model)

    def compute(self, state: Arrays, parameters: Arrays) -> Array:
        return self.air.temperature(state, parameters)

    def describe(self) -> str:
        pressure = " + ".join(self.variables[1:]) or "of the row"
        return f"from the potential temperature {self.variables[0]} and the pressure {pressure}"


class SumOfParts(AbstractQuantity):
    """A quantity that the model stores less a constant, or as a base and a departure."""

    def __init__(self, name: str, units: str, parts: Sequence[Scaled]) -> None:
        self.name = name
        self.units = units
        self.parts = parts
        self.variables = tuple(part.name for part in parts)

    def compute(self, state: Arrays, parameters: Arrays) -> Array:
        return jnp.stack([part.read(state) for part in self.parts]).sum(0)

    def describe(self) -> str:
        offsets = [f"{part.offset:g}" for part in self.parts if part.offset]
        return " + ".join([*self.variables, *offsets])


def as_stored(
    model: ModelVariables, variable: str, standard_name: str, units: str
) -> AbstractQuantity | None:
    """Observe a variable that is the quantity; None if its standard name alone will find it."""
    is_alone = with_standard_name(model, standard_name) == [variable]
    if is_alone and not model.catalog.get(variable, "offset"):
        return None
    units = model.catalog.text(variable, "units") or units
    return SumOfParts(standard_name, units, [Scaled.of(model, variable, units)])


def air_temperature(model: ModelVariables, rows: "pd.DataFrame") -> AbstractQuantity | None:
    levels = Air.of(model, aloft=True)
    screen = find_in_air(model, "air_temperature", "K", aloft=False)
    if screen is not None and (levels.heat is None or are_at_the_surface(rows, model)):
        moved = at_stations(model, screen.name, rows)
        return moved or as_stored(model, screen.name, "air_temperature", "K")
    if levels.heat is None:
        return None
    if levels.is_potential:
        return AirTemperature(levels)
    return as_stored(model, levels.heat.name, "air_temperature", "K")


def potential_temperature(model: ModelVariables, rows: "pd.DataFrame") -> AbstractQuantity | None:
    theta = find_in_air(model, "air_potential_temperature", "K", aloft=True)
    if theta is None:
        return None
    return as_stored(model, theta.name, "air_potential_temperature", "K")


def air_pressure(model: ModelVariables, rows: "pd.DataFrame") -> AbstractQuantity | None:
    parts = Air.of(model, aloft=True).pressures
    if not parts:
        return None
    if len(parts) == 1:
        return as_stored(model, parts[0].name, "air_pressure", "Pa")
    return SumOfParts("air_pressure", "Pa", parts)
