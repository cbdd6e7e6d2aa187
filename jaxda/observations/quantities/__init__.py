"""Observed quantities: a file for each, and a line in `RECIPES`."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from . import air_temperature, humidity, ice, stations, water_column
from .base import AbstractQuantity
from .model_variables import ModelVariables

if TYPE_CHECKING:
    import pandas as pd

# Given the model and the rows of one observed name, a recipe builds the quantity. It gives None if
# the model lacks what it needs, or if a variable can be compared as it is stored. It raises
# ValueError if the user must supply something.
Recipe = Callable[[ModelVariables, "pd.DataFrame"], AbstractQuantity | None]

# By CF standard name.
RECIPES: dict[str, Recipe] = {
    # Currents and winds.
    # The sea.
    # The air.
    "air_temperature": air_temperature.air_temperature,
    "air_potential_temperature": air_temperature.potential_temperature,
    "air_pressure": air_temperature.air_pressure,
    "surface_air_pressure": stations.surface_pressure,
    "specific_humidity": humidity.SpecificHumidity.recipe,
    "humidity_mixing_ratio": humidity.MixingRatio.recipe,
    "relative_humidity": humidity.RelativeHumidity.recipe,
    "dew_point_temperature": humidity.DewPoint.recipe,
    "atmosphere_mass_content_of_water_vapor": water_column.PrecipitableWater.recipe,
    # Ice.
    "sea_ice_area_fraction": ice.concentration,
    "sea_ice_thickness": ice.thickness,
    "surface_snow_thickness": ice.snow_thickness,
}
