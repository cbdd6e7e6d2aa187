"""Sea ice in thickness categories: CICE, SI3 and MPAS-Seaice.

An ice model often shares an ocean model's grid, so this is applied beside any other convention.
The attribute `ice` says what part a variable plays.
"""

import re
from typing import NamedTuple

from ..catalog import Catalog


class _Names(NamedTuple):
    """One model's variables. The last two are regular expressions."""

    area: str
    volume: str  # for each unit of the cell's area, as the snow's is
    snow: str
    contents: str  # amounts in a category, which scale with its area
    properties: str  # of a category's ice, whatever its area


_MODELS = (
    _Names("aicen", "vicen", "vsnon", "", r"Tsfcn|[qs]ice\d+|qsno\d+"),
    _Names("a_i", "v_i", "v_s", r"sv_i|oa_i|[av]_ip|v_il|e_[is]_l\d+", "t_su"),
    _Names("iceAreaCategory", "iceVolumeCategory", "snowVolumeCategory", "", ""),
)
_CICE_TOTALS = {"aice": "total area", "hi": "total volume", "hs": "total snow"}
_CICE_ON_CORNERS = r"[uv]vel|strocn[xy]"
_CATEGORY_DIMS = r"nc|(n|num|ice_?)?cat\w*|\w*categor\w*"


def describe(catalog: Catalog) -> None:
    for names in _MODELS:
        has_volume = names.volume in catalog.member.variables
        if names.area in catalog.member.variables and (has_volume or names.area != "a_i"):
            _describe_categories(catalog, names)
    if "aicen" in catalog.member.variables:
        _describe_cice(catalog)
    if not playing(catalog, "area"):
        catalog.suggest(_areas_by_standard_name(catalog)[:1], ice="area")


def playing(catalog: Catalog, part: str) -> list[str]:
    """List the member's variables whose attribute `ice` is this part."""
    return [name for name in catalog.member.variables if catalog.text(name, "ice") == part]


def _describe_categories(catalog: Catalog, names: _Names) -> None:
    catalog.suggest([names.area], ice="area")
    catalog.suggest([names.volume], ice="volume")
    catalog.suggest([names.snow], ice="snow")
    catalog.suggest(catalog.matching(names.contents), ice="content")
    catalog.suggest(catalog.matching(names.properties), ice="property")
    for name in catalog.member.variables:
        # The ocean's count of wet levels marks the land, but says nothing of categories.
        if catalog.text(name, "ice") and (wet_levels := catalog.text(name, "wet_levels")):
            catalog.suggest([name], mask=wet_levels)


def _describe_cice(catalog: Catalog) -> None:
    for name, part in _CICE_TOTALS.items():
        catalog.suggest([name], ice=part)
    catalog.suggest(catalog.matching(r"ice[uen]mask|[tu]mask|blkmask"), role="flag")
    catalog.suggest(catalog.matching(r"[tu]area|ANGLET?|HT[NE]|d[xy][tu]"), role="grid metric")
    for name in catalog.on("ni"):
        point = "U" if re.fullmatch(_CICE_ON_CORNERS, name) else "T"
        latitude, longitude = f"{point}LAT", f"{point}LON"
        is_position = re.fullmatch(r"[TUNE]L(AT|ON)", name)
        if latitude in catalog and longitude in catalog and not is_position:
            catalog.suggest([name], latitude=latitude, longitude=longitude)


def _areas_by_standard_name(catalog: Catalog) -> list[str]:
    return [
        name
        for name, variable in catalog.member.variables.items()
        if catalog.text(name, "standard_name") == "sea_ice_area_fraction"
        and any(re.fullmatch(_CATEGORY_DIMS, dim, re.IGNORECASE) for dim in variable.dims)
    ]
