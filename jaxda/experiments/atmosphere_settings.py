"""The best settings that we know for the atmosphere. docs/results.md has their search."""

import functools
import math
from typing import Any

SearchedSizes = dict[int, dict[str, Any]]  # settings, by the number of members

_DENKF: SearchedSizes = {
    5: {"radius": 490.0, "vertical_radius": 0.4, "rtps": 0.5},
    10: {"radius": 830.0, "vertical_radius": 0.4, "rtps": 0.55},
}
_LETKF: SearchedSizes = {
    5: {"radius": 520.0, "vertical_radius": 0.35, "rtps": 0.77},
    10: {"radius": 900.0, "vertical_radius": 0.5, "rtps": 0.64},
}
_SHRINKAGE: SearchedSizes = {
    5: {
        "radius": 1000.0,
        "vertical_radius": 0.6,
        "rtps": 0.45,
        "shrinkage": 0.98,
        "target": "shifted+recent+correlation",
        "mixture": (0.6, 0.2, 0.15),
        "shift": (1.0, 2.0),
        "correlation_radius": 845.0,
    }
}
# More members can bear a wider taper. Doubling them widens it by about a quarter.
_RADIUS_EXPONENT = 1 / 3


def _from_nearest_size(searched: SearchedSizes, members: int) -> dict[str, Any]:
    nearest = min(searched, key=lambda size: abs(math.log(size / members)))
    settings = searched[nearest]
    radius = settings["radius"] * (members / nearest) ** _RADIUS_EXPONENT
    return settings | {"radius": float(round(radius))}


FILTER_SETTINGS = {
    "enkf-ls": functools.partial(_from_nearest_size, _SHRINKAGE),
    "denkf": functools.partial(_from_nearest_size, _DENKF),
    "letkf": functools.partial(_from_nearest_size, _LETKF),
    "ldenkf": functools.partial(_from_nearest_size, _LETKF),
}
