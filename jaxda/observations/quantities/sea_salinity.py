"""Practical salinity, which instruments report, from a model's absolute salinity."""

import pandas as pd
from jaxtyping import Array

from ...grids import units
from ..quantity import AbstractQuantity, Arrays
from .model_variables import ModelVariables
from .sea_rows import mapped_variable
from .seawater import ABSOLUTE_PER_PRACTICAL

_PRACTICAL = "sea_water_practical_salinity", "sea_water_salinity"
_ABSOLUTE = (
    "sea_water_absolute_salinity",
    "sea_water_reference_salinity",
    "sea_water_preformed_salinity",
)


def find_salinity(model: ModelVariables) -> str | None:
    return model.find(*_PRACTICAL, *_ABSOLUTE)


def practical_factor(model: ModelVariables, salinity: str) -> float:
    """What takes the stored values to practical salinity, for water of standard composition."""
    stated = model.catalog.text(salinity, "units")
    factor = 1.0
    if units.spelled(stated) not in ("", "1"):
        factor, _ = units.salinity_conversion(stated, "1e-3") or (1.0, 0.0)
    if model.standard_name(salinity) in _ABSOLUTE:
        return factor / ABSOLUTE_PER_PRACTICAL
    return factor


class PracticalSalinity(AbstractQuantity):
    name = "sea_water_practical_salinity"
    units = "1e-3"

    def __init__(self, salinity: str, factor: float) -> None:
        self.variables = (salinity,)
        self.factor = factor

    def compute(self, state: Arrays, parameters: Arrays) -> Array:
        return self.factor * state[self.variables[0]]

    def describe(self) -> str:
        return f"practical salinity from {self.variables[0]} (absolute)"


def practical_salinity(model: ModelVariables, rows: pd.DataFrame) -> PracticalSalinity | None:
    salinity = mapped_variable(model, rows)
    if salinity is None:
        if any(model.standard_name(name) in _PRACTICAL for name in model.catalog.homes):
            return None
        salinity = model.find(*_ABSOLUTE)
    if salinity is None or model.standard_name(salinity) not in _ABSOLUTE:
        return None
    return PracticalSalinity(salinity, practical_factor(model, salinity))
