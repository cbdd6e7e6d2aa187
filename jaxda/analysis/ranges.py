"""The range that a quantity has by its nature."""

import math
import re
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Array

from ..grids import units
from ..grids.catalog import Catalog

Numbers = TypeVar("Numbers", np.ndarray, Array)
Range = tuple[float, float]
UNLIMITED: Range = -math.inf, math.inf

# CF standard names, as regular expressions.
_FRACTIONS = (
    r"(?!tendency|change|difference)\w*(area_fraction(_in_atmosphere_layer)?|albedo)|"
    r"relative_humidity|volume_fraction_of_\w+|(mass|mole)_fraction_of_\w+|specific_humidity"
)
_NEVER_NEGATIVE = (
    r"sea_(water|surface|ice)_((practical|absolute|reference|preformed)_)?salinity|"
    r"(sea_ice|surface_snow|land_ice)_(thickness|volume|amount)|\w+_mixing_ratio|"
    r"(mass|mole|number)_concentration_of_\w+|moles_of_\w+_per_unit_mass_in_sea_water|"
    r"(atmosphere_)?mass_content_of_\w+|lwe_thickness_of_\w+|(lwe_)?precipitation_(amount|rate)|"
    r"(precipitation|rainfall|snowfall)_flux|wind_speed(_of_gust)?|sea_water_speed|"
    r"sea_surface_\w*wave_significant_height|(ocean_mixed|atmosphere_boundary)_layer_thickness|"
    r"specific_turbulent_kinetic_energy\w*|leaf_area_index|age_of_sea_ice"
)
_ICE_AREAS = "area", "total area"
_ICE_VOLUMES = "volume", "snow", "total volume", "total snow"
# A forecast so many times above a fraction's upper end is in other units than its file says.
_OTHER_UNITS = 2


def physical_range(catalog: Catalog, name: str) -> Range:
    """Give a variable's least and greatest possible values, in its own units."""
    standard_name = catalog.text(name, "standard_name")
    ice_part = catalog.text(name, "ice")
    if standard_name.endswith("anomaly"):
        return UNLIMITED
    if re.search(r"\b(log|ln|lg)", catalog.text(name, "units")):
        return UNLIMITED
    if ice_part in _ICE_AREAS or re.fullmatch(_FRACTIONS, standard_name):
        return 0.0, whole_of(catalog, name)
    is_amount = ice_part in _ICE_VOLUMES or catalog.text(name, "sign") == "positive"
    if is_amount or re.fullmatch(_NEVER_NEGATIVE, standard_name):
        return 0.0, math.inf
    return UNLIMITED


def whole_of(catalog: Catalog, name: str) -> float:
    """Give a fraction of 1 in a variable's units, such as 100 for percent; infinity if unknown."""
    stated = catalog.text(name, "units")
    if re.fullmatch(r"|1|-|none|frac\w*|\(?0 ?(-|to) ?1\)?", stated, re.IGNORECASE):
        return 1.0
    change = units.conversion("1", stated)
    return math.inf if change is None else change[0]


def within_range(analysis: Numbers, forecast: Numbers, limits: Range) -> Numbers:
    """Hold (members, ...) within a range, or no further outside it than the forecast was."""
    xp: Any = analysis.__array_namespace__()
    low, high = limits
    # `where` passes the whole gradient to a value that lies on an end, and `clip` only half.
    floor = xp.fmin(forecast, low)
    analysis = xp.where(analysis < floor, floor, analysis)
    ceiling = xp.fmax(forecast, high)
    has_ceiling = ~(forecast > _OTHER_UNITS * high).any(0)
    return xp.where(has_ceiling & (analysis > ceiling), ceiling, analysis)
