"""Which variables are a field's latitude and longitude, and their values in degrees."""

import re

import numpy as np

from .catalog import Catalog

KINDS = "latitude", "longitude"
_UNITS = {
    "latitude": r"deg(rees?)?([_ ]?(n|north|south)|[_ ]s)",
    "longitude": r"deg(rees?)?[_ ]?(e(ast)?|w(est)?)",
}
# A plain file, whose coordinates have no attributes, is known by these names.
_PLAIN = {
    "latitude": r"(nav_|geo|x|t|u|grid_?)?lat(itude)?(_?[a-z]|_rho|_psi)?",
    "longitude": r"(nav_|geo|x|t|u|grid_?)?lon(g|gitude)?(_?[a-z]|_rho|_psi)?",
}


def evidence(catalog: Catalog, name: str, kind: str) -> int:
    """2 if the variable says that it is a true latitude or longitude, 1 if only its name does."""
    standard, units = catalog.text(name, "standard_name"), catalog.text(name, "units").lower()
    rotated = "rotated" in catalog.text(name, "long_name").lower()
    if not catalog[name].numeric or standard.startswith(("grid_", "projection_")) or rotated:
        return 0
    if not re.fullmatch(r"|deg.*|°.*|rad(ians?)?|1|none", units):
        return 0
    if standard in KINDS:
        return 2 * (standard == kind)
    if re.fullmatch(_UNITS[kind], units):
        return 2
    return int(bool(re.fullmatch(_PLAIN[kind], name, re.IGNORECASE)))


def is_position(catalog: Catalog, name: str) -> bool:
    return any(evidence(catalog, name, kind) for kind in KINDS)


def counts_backward(units: str) -> bool:
    """Toward the south or the west. The last letter of "degrees" is no direction."""
    return bool(re.search(r"(west|south|(^|[^a-z])[ws]|(deg|degrees?)w)$", units.lower()))


def in_degrees(catalog: Catalog, name: str) -> np.ndarray:
    values, units = np.atleast_1d(catalog.values(name)), catalog.text(name, "units").lower()
    if units.startswith("rad"):
        return np.degrees(values.astype(float))
    return -values if counts_backward(units) else values


def dims_in(catalog: Catalog, name: str, sizes: dict[str, int]) -> tuple[str, ...] | None:
    """A coordinate's dimensions among these. A grid file may have other names for the last ones."""
    own = catalog[name].sizes
    dims = catalog.axes(name) or (tuple(own) if len(own) == 1 else ())
    if all(sizes.get(dim) == own[dim] for dim in dims):
        return dims or None
    last = [dim for dim, size in sizes.items() if size > 1][-len(dims) :]
    if catalog.homes[name] is catalog.member or (len(dims) == 1 and dims[0] in sizes):
        return None
    fits = [own[dim] for dim in dims] == [sizes[dim] for dim in last]
    # One axis of a regular grid could be any of the same length.
    return tuple(last) if fits and (len(dims) > 1 or name not in dims) else None


def find_position(
    catalog: Catalog, field: str, kind: str, sizes: dict[str, int], candidates: list[str]
) -> str | None:
    if stated := catalog.text(field, kind):
        if stated not in catalog or dims_in(catalog, stated, sizes) is None:
            raise ValueError(
                f"The {kind} of {field} is said to be {stated}, which does not fit it."
            )
        return stated
    listed = catalog.text(field, "coordinates").split()
    ranked = sorted(
        (
            name in listed,
            len(dims),
            set(catalog.axes(name)) <= set(sizes),
            known,
            name in sizes,
            name,
        )
        for name in candidates
        if (known := evidence(catalog, name, kind)) and (dims := dims_in(catalog, name, sizes))
    )
    if not ranked:
        return None
    best = ranked[-1][-1]
    for *rank, other in ranked[:-1]:
        if tuple(rank) == ranked[-1][:-1] and not _same(catalog, best, other):
            raise ValueError(
                f"The {kind} of {field} could be {other} or {best}; say which, as in --attribute "
                f"{field}:{kind}={best}."
            )
    return best


def _same(catalog: Catalog, first: str, second: str) -> bool:
    one, other = in_degrees(catalog, first), in_degrees(catalog, second)
    return one.shape == other.shape and np.allclose(one, other, atol=1e-4, equal_nan=True)


def without_stand_ins(lat: np.ndarray, lon: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """NaN for the −1, 0 or fill that a model writes where it computed no tile."""
    placeless = ~((abs(lat) <= 90.001) & (abs(lon) <= 720))
    for filler in -1, 0:
        same = (lat == filler) & (lon == filler)
        # A seam can repeat one true point, but never beside itself.
        if (same.ravel()[1:] & same.ravel()[:-1]).any() or same.sum() > 2:
            placeless |= same
    return np.where(placeless, np.nan, lat), np.where(placeless, np.nan, lon)
