"""Observed quantities: a file for each, and a line in `RECIPES`."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from ..quantity import AbstractQuantity
from . import air_temperature, humidity, ice, stations, water_column
from .components import eastward, northward
from .model_variables import ModelVariables
from .radial_velocity import radial_velocity
from .sea_level import sea_level_anomaly
from .sea_salinity import practical_salinity
from .sea_temperature import in_situ_temperature, potential_temperature, surface_temperature
from .speed import speed
from .vectors import CURRENT, SURFACE_CURRENT, WIND

if TYPE_CHECKING:
    import pandas as pd

# Given the model and the rows of one observed name, a recipe builds the quantity. It gives None if
# the model lacks what it needs, or if a variable can be compared as it is stored. It raises
# ValueError if the user must supply something.
Recipe = Callable[[ModelVariables, "pd.DataFrame"], AbstractQuantity | None]

# By CF standard name.
RECIPES: dict[str, Recipe] = {
    # Currents and winds.
    "eastward_sea_water_velocity": partial(eastward, CURRENT),
    "northward_sea_water_velocity": partial(northward, CURRENT),
    "surface_eastward_sea_water_velocity": partial(eastward, SURFACE_CURRENT),
    "surface_northward_sea_water_velocity": partial(northward, SURFACE_CURRENT),
    "radial_sea_water_velocity_away_from_instrument": partial(radial_velocity, SURFACE_CURRENT),
    "radial_sea_water_velocity_toward_instrument": partial(radial_velocity, SURFACE_CURRENT),
    "sea_water_speed": partial(speed, CURRENT),
    "eastward_wind": partial(eastward, WIND),
    "northward_wind": partial(northward, WIND),
    "wind_speed": partial(speed, WIND),
    # The sea.
    "sea_water_temperature": in_situ_temperature,
    "sea_water_potential_temperature": potential_temperature,
    "sea_surface_temperature": surface_temperature,
    "sea_surface_foundation_temperature": surface_temperature,
    "sea_surface_subskin_temperature": surface_temperature,
    "sea_water_salinity": practical_salinity,
    "sea_water_practical_salinity": practical_salinity,
    "sea_surface_height_above_sea_level": sea_level_anomaly,
    "sea_surface_height_above_mean_sea_level": sea_level_anomaly,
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
