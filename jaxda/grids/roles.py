"""Variables that are not part of the state, and why."""

import re

from . import units
from .catalog import Catalog
from .positions import is_position

_METRICS = (
    r"cell_(area|volume|thickness)|.*_binary_mask|sea_floor_depth.*|surface_altitude|region|"
    r"land_area_fraction|coriolis_parameter|.*_type|.*status_flag|model_level_number|realization"
)
# The attributes in which a variable names the variables that describe its grid.
_GRID_ATTRIBUTES = (
    "coordinates", "bounds", "cell_measures", "grid_mapping", "mask", "wet_levels", "drying_mask",
    "x", "y",
)  # fmt: skip
_FLAG_ATTRIBUTES = "flag_values", "flag_masks", "flag_meanings"
_ANGLE_UNITS = r"(deg(rees?)?|°)[ _]?(t|true)?|rad(ians?)?"


def bookkeeping(catalog: Catalog) -> set[str]:
    """Collect the variables that others name as their coordinates, bounds, measures or masks."""
    grid_variables = set()
    for name in catalog.homes:
        for attribute in _GRID_ATTRIBUTES:
            grid_variables.update(catalog.text(name, attribute).split())
    return grid_variables


def role_of(catalog: Catalog, name: str, grid_variables: set[str]) -> str:
    """Say what a variable is if it is not part of the state, such as "flag"; else return "".

    `grid_variables` is the result of `bookkeeping`.
    """
    if stated := catalog.text(name, "role"):
        return "" if stated in ("state", "thickness") else stated
    if not catalog[name].numeric:
        return "text"
    is_date = " since " in catalog.text(name, "units")
    if is_position(catalog, name) or name in catalog[name].dims or is_date:
        return "coordinate"
    if any(catalog.get(name, attribute) is not None for attribute in _FLAG_ATTRIBUTES):
        return "flag"
    if name in grid_variables or re.fullmatch(_METRICS, catalog.text(name, "standard_name")):
        return "grid metric"
    if _is_direction(catalog, name):
        return "direction"
    return ""


def _is_direction(catalog: Catalog, name: str) -> bool:
    standard_name = catalog.text(name, "standard_name")
    if standard_name.startswith("direction") or standard_name.endswith("direction"):
        return True
    stated_units = catalog.text(name, "units").lower()
    if not re.fullmatch(_ANGLE_UNITS, stated_units) or units.spelled(stated_units) == "degC":
        return False
    description = f"{name} {catalog.text(name, 'long_name')}".lower()
    return bool(re.search("dir|heading|phase", description))
