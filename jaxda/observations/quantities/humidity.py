"""Specific and relative humidity, mixing ratio and dew point. Saturation is over liquid water."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...grids.axis import numbers
from ..quantity import AbstractQuantity, Arrays
from .air import Air, has_levels, with_standard_name
from .air_temperature import as_stored
from .ground import Ground, are_at_the_surface
from .model_variables import ModelVariables

if TYPE_CHECKING:
    import pandas as pd

# Bolton (1980), equation 10: the saturation pressure is 611.2 Pa × exp(17.67 t / (t + 243.5 °C)).
_SATURATION_AT_FREEZING = 611.2
_SLOPE = 17.67
_SHIFT = 243.5
_FREEZING = 273.15
# In Pa; a dew point of about −110 °C. A model's vapour can be 0 or less, which has no dew point.
_LEAST_VAPOUR_PRESSURE = 3e-4
# A relative humidity above this, with no units, is in percent.
_LARGEST_FRACTION = 2


class _Humidity(AbstractQuantity):
    """A measure of the model's vapour. A station's is not moved to its height."""

    merges = True
    needs_pressure = False
    needs_temperature = False

    def __init__(self, air: Air, ground: Ground | None, rows: "pd.DataFrame") -> None:
        self.air = air
        self.ground = ground
        parts = [air.vapour]
        if self.needs_temperature:
            parts.append(air.heat)
        if self.needs_pressure:
            parts.extend(air.pressures)
        self.variables = tuple(part.name for part in parts if part is not None)

    @classmethod
    def recipe(cls, model: ModelVariables, rows: "pd.DataFrame") -> AbstractQuantity | None:
        """Use the model's values at 2 m for surface stations, and else those on its levels."""
        if with_standard_name(model, cls.name) and not _has_other_vapour(model, cls.name):
            return None
        for aloft in (False, True) if are_at_the_surface(rows, model) else (True, False):
            for name in with_standard_name(model, cls.name):
                if has_levels(model, name) == aloft:
                    return as_stored(model, name, cls.name, cls.units)
            air = Air.of(model, aloft)
            if air.vapour is not None and (air.heat is not None or not cls.needs_temperature):
                return cls(air, None if aloft else Ground.under(model, air.vapour.name), rows)
        return None

    def parameters(self, rows: "pd.DataFrame", model: ModelVariables) -> dict[str, np.ndarray]:
        if not self.needs_pressure:
            return {}
        return self.air.pressure_parameters(self.variables[0], rows, model)

    def left_out(self, rows: "pd.DataFrame", model: ModelVariables) -> np.ndarray:
        if self.ground is None:
            return super().left_out(rows, model)
        return self.ground.left_out(rows, model)

    def describe(self) -> str:
        return f"{self.name.replace('_', ' ')} from {', '.join(self.variables)}"


def _has_other_vapour(model: ModelVariables, standard_name: str) -> bool:
    """Whether there is more to choose from than one variable of this standard name."""
    kinds = {standard_name, "specific_humidity", "humidity_mixing_ratio"}
    return sum(len(with_standard_name(model, kind)) for kind in kinds) > 1


class SpecificHumidity(_Humidity):
    name = "specific_humidity"
    units = "kg kg-1"

    def compute(self, state: Arrays, parameters: Arrays) -> Array:
        return self.air.specific_humidity(state)


class MixingRatio(_Humidity):
    name = "humidity_mixing_ratio"
    units = "kg kg-1"

    def compute(self, state: Arrays, parameters: Arrays) -> Array:
        specific = self.air.specific_humidity(state)
        return specific / (1 - specific)


class RelativeHumidity(_Humidity):
    """The vapour pressure over its value at saturation."""

    name = "relative_humidity"
    units = "1"
    needs_pressure = True
    needs_temperature = True

    def __init__(self, air: Air, ground: Ground | None, rows: "pd.DataFrame") -> None:
        super().__init__(air, ground, rows)
        values = numbers(rows, "value")
        self.at_saturation = 1.0
        if (values > _LARGEST_FRACTION).sum() > (values <= _LARGEST_FRACTION).sum():
            self.units = "%"
            self.at_saturation = 100.0

    def compute(self, state: Arrays, parameters: Arrays) -> Array:
        celsius = self.air.temperature(state, parameters) - _FREEZING
        saturation = _SATURATION_AT_FREEZING * jnp.exp(_SLOPE * celsius / (celsius + _SHIFT))
        return self.at_saturation * self.air.vapour_pressure(state, parameters) / saturation


class DewPoint(_Humidity):
    name = "dew_point_temperature"
    units = "K"
    needs_pressure = True

    def compute(self, state: Arrays, parameters: Arrays) -> Array:
        pressure = jnp.maximum(self.air.vapour_pressure(state, parameters), _LEAST_VAPOUR_PRESSURE)
        logarithm = jnp.log(pressure / _SATURATION_AT_FREEZING)
        return _FREEZING + _SHIFT * logarithm / (_SLOPE - logarithm)
