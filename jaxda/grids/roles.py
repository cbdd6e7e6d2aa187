"""Variables that are not part of the state, and why."""

import re

from . import units
from .catalog import Catalog
from .positions import is_position

_METRICS = (
    r"cell_(area|volume|thickness)|.*_binary_mask|sea_floor_depth.*|surface_altitude|region|"
    r"land_area_fraction|coriolis_parameter|.*_type|.*status_flag|model_level_number|realization"
)


def bookkeeping(catalog: Catalog) -> set[str]:
    """The variables that others name as their coordinates, bounds, measures or masks."""
    named = set()
    for name in catalog.homes:
        for attribute in (
            "coordinates",
            "bounds",
            "cell_measures",
            "grid_mapping",
            "mask",
            "wet_levels",
        ):
            named |= set(catalog.text(name, attribute).split())
    return named


def role_of(catalog: Catalog, name: str, named: set[str]) -> str:
    """ "" for a variable that can be analysed."""
    stated, standard = catalog.text(name, "role"), catalog.text(name, "standard_name")
    if stated:
        return "" if stated in ("state", "thickness") else stated
    if not catalog[name].numeric:
        return "text"
    if (
        is_position(catalog, name)
        or name in catalog[name].dims
        or " since " in catalog.text(name, "units")
    ):
        return "coordinate"
    if any(
        catalog.get(name, key) is not None for key in ("flag_values", "flag_masks", "flag_meanings")
    ):
        return "flag"
    if name in named or re.fullmatch(_METRICS, standard):
        return "grid metric"
    words, angle = (
        f"{name} {catalog.text(name, 'long_name')}".lower(),
        catalog.text(name, "units").lower(),
    )
    is_angle = (
        re.fullmatch(r"(deg(rees?)?|°)[ _]?(t|true)?|rad(ians?)?", angle)
        and units.spelled(angle) != "degC"
    )
    if (
        standard.endswith("direction")
        or standard.startswith("direction")
        or (is_angle and re.search("dir|heading|phase", words))
    ):
        return "direction"
    return ""
