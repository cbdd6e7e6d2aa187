"""The model's variables of the air, and the temperature, pressure and vapour that follow."""

import dataclasses
import re
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...grids.axis import in_units
from ...grids.levels import MEASURES, place
from ...grids.vertical import says_vertical
from ..quantity import Arrays
from .model_variables import ModelVariables

if TYPE_CHECKING:
    import pandas as pd

GRAVITY = 9.81  # m/s²
DRY_GAS_CONSTANT = 287.0  # J/(kg K), as in WRF and MPAS
MOLAR_MASS_RATIO = 0.622  # of water to dry air
_KAPPA = 2 / 7  # R/cₚ of dry air
_REFERENCE_PRESSURE = 1e5  # Pa


class Scaled(NamedTuple):
    """A variable, with the factor and offset that take its stored values to the wanted units."""

    name: str
    factor: float
    offset: float

    @classmethod
    def of(cls, model: ModelVariables, name: str, units: str) -> "Scaled":
        return cls(name, *model.conversion(name, units))

    def read(self, state: Arrays) -> Array:
        return state[self.name] * self.factor + self.offset


def has_levels(model: ModelVariables, variable: str) -> bool:
    catalog = model.catalog
    return any(says_vertical(catalog, variable, dim) for dim in catalog.axes(variable))


def with_standard_name(model: ModelVariables, standard_name: str) -> list[str]:
    return [name for name in model.catalog.homes if model.standard_name(name) == standard_name]


def find_in_air(
    model: ModelVariables, standard_name: str, units: str, aloft: bool
) -> Scaled | None:
    """Find a variable on the model's levels, or at 2 m. CF gives the two one standard name."""
    names = with_standard_name(model, standard_name)
    names = [name for name in names if has_levels(model, name) == aloft]
    if len(names) > 1:
        raise ValueError(
            f"{' and '.join(names)} are all {standard_name}, so it is not known which to observe. "
            f"Give the others another, as in --attribute {names[-1]}:standard_name=other."
        )
    return Scaled.of(model, names[0], units) if names else None


@dataclasses.dataclass(frozen=True)
class Air:
    """What the model stores of the air, either on its levels or at 2 m.

    Attributes:
        heat: the temperature in K, which is potential if `is_potential`.
        vapour: the mixing ratio in kg/kg, or the specific humidity if `is_specific`.
        pressures: the parts whose sum is the pressure in Pa. There may be none.
    """

    aloft: bool
    heat: Scaled | None
    is_potential: bool
    vapour: Scaled | None
    is_specific: bool
    pressures: tuple[Scaled, ...]

    @classmethod
    def of(cls, model: ModelVariables, aloft: bool) -> "Air":
        temperature = find_in_air(model, "air_temperature", "K", aloft)
        heat = temperature or find_in_air(model, "air_potential_temperature", "K", aloft)
        specific = find_in_air(model, "specific_humidity", "kg/kg", aloft)
        vapour = specific or find_in_air(model, "humidity_mixing_ratio", "kg/kg", aloft)
        pressures = _pressure_parts(model, heat or vapour, aloft)
        return cls(aloft, heat, temperature is None, vapour, specific is not None, pressures)

    def pressure_parameters(
        self, variable: str, rows: "pd.DataFrame", model: ModelVariables
    ) -> dict[str, np.ndarray]:
        """Give the pressure of the rows that are placed by it, and 0 where the model's is used.

        A row's own pressure is exact, whereas the model's would be interpolated along a chord.
        """
        vertical = model.field(variable).vertical
        if not self.pressures:
            on_pressure_levels = vertical is not None and vertical.measure == "pressure"
            bare = vertical.factor if vertical is not None and on_pressure_levels else 1.0
            return {"pressure": in_units(rows, "pressure", "Pa", bare)}
        if vertical is None:
            return {"pressure": np.zeros(len(rows))}
        placed = place(vertical, rows, variable)
        return {"pressure": np.where(placed.measure == MEASURES.index("pressure"), placed.value, 0)}

    def pressure(self, state: Arrays, parameters: Arrays) -> Array:
        stated = parameters["pressure"]
        return jnp.where(stated > 0, stated, sum(part.read(state) for part in self.pressures))

    def temperature(self, state: Arrays, parameters: Arrays) -> Array:
        assert self.heat is not None
        if not self.is_potential:
            return self.heat.read(state)
        exner = (self.pressure(state, parameters) / _REFERENCE_PRESSURE) ** _KAPPA
        return self.heat.read(state) * exner

    def specific_humidity(self, state: Arrays) -> Array:
        assert self.vapour is not None
        vapour = self.vapour.read(state)
        return vapour if self.is_specific else vapour / (1 + vapour)

    def vapour_pressure(self, state: Arrays, parameters: Arrays) -> Array:
        specific = self.specific_humidity(state)
        mole_fraction = specific / (MOLAR_MASS_RATIO + (1 - MOLAR_MASS_RATIO) * specific)
        return mole_fraction * self.pressure(state, parameters)


def _pressure_parts(
    model: ModelVariables, beside: Scaled | None, aloft: bool
) -> tuple[Scaled, ...]:
    """Find the pressure at a variable's points. WRF and MPAS store a base and a departure."""
    if aloft and beside is not None:
        formula = model.catalog.text(beside.name, "pressures")
        names = re.findall(r"\b(?:p|base_pressure): *(\S+)", formula)
        if names and all(name in model.catalog for name in names):
            return tuple(Scaled.of(model, name, "Pa") for name in names)
    standard_name = "air_pressure" if aloft else "surface_air_pressure"
    pressure = find_in_air(model, standard_name, "Pa", aloft)
    # An axis of pressure levels has this standard name too, but is no field.
    if pressure is None or pressure.name in model.catalog[pressure.name].dims:
        return ()
    return (pressure,)
