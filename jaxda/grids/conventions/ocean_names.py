"""The standard names of an ocean model's main variables, which its files often lack."""

from ..catalog import Catalog

POTENTIAL_TEMPERATURE = "sea_water_potential_temperature"
CONSERVATIVE_TEMPERATURE = "sea_water_conservative_temperature"
PRACTICAL_SALINITY = "sea_water_practical_salinity"
ABSOLUTE_SALINITY = "sea_water_absolute_salinity"
SEA_LEVEL = "sea_surface_height_above_geoid"
X_VELOCITY = "sea_water_x_velocity"
Y_VELOCITY = "sea_water_y_velocity"
EASTWARD_VELOCITY = "eastward_sea_water_velocity"
NORTHWARD_VELOCITY = "northward_sea_water_velocity"


def name_first(catalog: Catalog, standard_name: str, *names: str) -> None:
    """Suggest a standard name for the first of these variables, unless another already has it."""
    if all(catalog.text(name, "standard_name") != standard_name for name in catalog.homes):
        in_member = [name for name in names if name in catalog.member.variables]
        catalog.suggest(in_member[:1], standard_name=standard_name)
