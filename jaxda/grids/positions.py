"""Which variables are a field's latitude and longitude, and their values in degrees."""

import enum
import re
from typing import NamedTuple

import numpy as np

from .catalog import Catalog

KINDS = "latitude", "longitude"
# In degrees. A pole that was computed or stored as float32 can lie a little past 90.
LARGEST_LATITUDE = 90.001
# Some grids count on past a whole turn. Beyond two turns, a longitude is a fill value.
_LARGEST_LONGITUDE = 720
# In degrees: two variables that agree so closely are copies, perhaps of different precision.
_SAME_POSITION = 1e-4
_UNITS = {
    "latitude": r"deg(rees?)?([_ ]?(n|north|south)|[_ ]s)",
    "longitude": r"deg(rees?)?[_ ]?(e(ast)?|w(est)?)",
}
# A plain file, whose coordinates have no attributes, is known by these names.
_PLAIN = {
    "latitude": r"(nav_|geo|x|t|u|grid_?)?lat(itude)?(_?[a-z]|_rho|_psi)?",
    "longitude": r"(nav_|geo|x|t|u|grid_?)?lon(g|gitude)?(_?[a-z]|_rho|_psi)?",
}


class PositionEvidence(enum.IntEnum):
    """How strongly a variable is known to be a true latitude or longitude."""

    NONE = 0
    NAME = 1
    ATTRIBUTES = 2


def evidence(catalog: Catalog, name: str, kind: str) -> PositionEvidence:
    """Judge whether a variable is a true latitude or longitude, as `kind` says."""
    standard_name = catalog.text(name, "standard_name")
    units = catalog.text(name, "units").lower()
    on_a_map = standard_name.startswith(("grid_", "projection_"))
    rotated = "rotated" in catalog.text(name, "long_name").lower()
    if not catalog[name].numeric or on_a_map or rotated:
        return PositionEvidence.NONE
    if not re.fullmatch(r"|deg.*|°.*|rad(ians?)?|1|none", units):
        return PositionEvidence.NONE
    if standard_name in KINDS:
        return PositionEvidence.ATTRIBUTES if standard_name == kind else PositionEvidence.NONE
    if re.fullmatch(_UNITS[kind], units):
        return PositionEvidence.ATTRIBUTES
    if re.fullmatch(_PLAIN[kind], name, re.IGNORECASE):
        return PositionEvidence.NAME
    return PositionEvidence.NONE


def is_position(catalog: Catalog, name: str) -> bool:
    """Whether a variable is a latitude or a longitude, by any evidence."""
    return any(evidence(catalog, name, kind) for kind in KINDS)


def counts_backward(units: str) -> bool:
    """Whether units count toward the south or the west. The "s" of "degrees" is not south."""
    return bool(re.search(r"(west|south|(^|[^a-z])[ws]|(deg|degrees?)w)$", units.lower()))


def in_degrees(catalog: Catalog, name: str) -> np.ndarray:
    """Read a latitude or a longitude in degrees north or east."""
    values = np.atleast_1d(catalog.values(name))
    units = catalog.text(name, "units").lower()
    if units.startswith("rad"):
        return np.degrees(values.astype(float))
    return -values if counts_backward(units) else values


def dims_in(catalog: Catalog, name: str, sizes: dict[str, int]) -> tuple[str, ...] | None:
    """Say which of a field's dimensions a coordinate lies along; None if it does not fit them.

    A grid file may name its dimensions otherwise. They are then matched by their lengths with the
    field's last dimensions.
    """
    coordinate_sizes = catalog[name].sizes
    dims = catalog.axes(name)
    if not dims and len(coordinate_sizes) == 1:
        dims = tuple(coordinate_sizes)
    if not dims:
        return None
    if all(sizes.get(dim) == coordinate_sizes[dim] for dim in dims):
        return dims
    if catalog.homes[name] is catalog.member:
        return None
    # One axis of a regular grid could be any of the same length.
    if len(dims) == 1 and (dims[0] in sizes or dims[0] == name):
        return None
    last_dims = [dim for dim, size in sizes.items() if size > 1][-len(dims) :]
    if [coordinate_sizes[dim] for dim in dims] == [sizes[dim] for dim in last_dims]:
        return tuple(last_dims)
    return None


class _Fitness(NamedTuple):
    """How well a variable serves as a field's position. The earlier entries count for more."""

    listed_by_the_field: bool
    dimension_count: int
    shares_dimension_names: bool
    evidence: PositionEvidence
    is_a_dimension: bool


def find_position(
    catalog: Catalog, field: str, kind: str, sizes: dict[str, int], candidates: list[str]
) -> str | None:
    """Choose a field's latitude or longitude among the candidates; None if none fits `sizes`.

    Two that fit equally well and have different values are refused.
    """
    if stated := catalog.text(field, kind):
        if stated not in catalog or dims_in(catalog, stated, sizes) is None:
            raise ValueError(
                f"The {kind} of {field} is said to be {stated}, which does not fit it."
            )
        return stated
    listed = catalog.text(field, "coordinates").split()
    fitness = {}
    for name in candidates:
        strength = evidence(catalog, name, kind)
        dims = dims_in(catalog, name, sizes)
        if strength and dims:
            fitness[name] = _Fitness(
                listed_by_the_field=name in listed,
                dimension_count=len(dims),
                shares_dimension_names=set(catalog.axes(name)) <= set(sizes),
                evidence=strength,
                is_a_dimension=name in sizes,
            )
    if not fitness:
        return None
    highest = max(fitness.values())
    *rivals, best = sorted(name for name in fitness if fitness[name] == highest)
    for rival in rivals:
        if not _same(catalog, best, rival):
            raise ValueError(
                f"The {kind} of {field} could be {rival} or {best}; say which, as in --attribute "
                f"{field}:{kind}={best}."
            )
    return best


def _same(catalog: Catalog, first: str, second: str) -> bool:
    first_degrees = in_degrees(catalog, first)
    second_degrees = in_degrees(catalog, second)
    if first_degrees.shape != second_degrees.shape:
        return False
    return np.allclose(first_degrees, second_degrees, atol=_SAME_POSITION, equal_nan=True)


def without_stand_ins(lat: np.ndarray, lon: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Replace by NaN the −1, 0 or fill value that a model writes for tiles that it left out."""
    placeless = ~((abs(lat) <= LARGEST_LATITUDE) & (abs(lon) <= _LARGEST_LONGITUDE))
    for stand_in in -1, 0:
        suspect = (lat == stand_in) & (lon == stand_in)
        # A seam can store one true point twice, but never beside itself.
        side_by_side = (suspect.ravel()[1:] & suspect.ravel()[:-1]).any()
        if side_by_side or suspect.sum() > 2:
            placeless |= suspect
    return np.where(placeless, np.nan, lat), np.where(placeless, np.nan, lon)
