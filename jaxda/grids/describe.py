"""One description of a grid, made before any field is read."""

import dataclasses
import math
import warnings
from collections.abc import Collection, Iterable, Sequence

from .axis import Axis
from .catalog import Catalog
from .field import Field, Mask
from .horizontal import Planes
from .plane import Plane
from .roles import bookkeeping, role_of
from .terms import term_for
from .times import is_time
from .vertical import Vertical, says_vertical, vertical_of

NOT_CHOSEN = "not chosen"


@dataclasses.dataclass(frozen=True)
class Description:
    fields: dict[str, Field]
    skipped: dict[str, str]  # why each other variable is only copied
    convention: str


def find_variable(catalog: Catalog, name: str) -> str | None:
    """The variable of this name; else the one that has it in another case, or as standard name."""
    variables = catalog.member.variables
    if name in variables:
        return name
    close = [
        own
        for own in variables
        if name and name.casefold() in (own.casefold(), catalog.text(own, "standard_name"))
    ]
    return close[0] if len(close) == 1 else None


def resolve(catalog: Catalog, name: str, known: Collection[str]) -> str:
    found = find_variable(catalog, name)
    if found is None or found not in known:
        raise ValueError(f"Unknown variable {name!r}; the ensemble has {', '.join(known)}.")
    return found


def candidates(catalog: Catalog, member_dim: str | None) -> list[str]:
    return [
        name
        for name, own in catalog.member.variables.items()
        if own.numeric and math.prod(own.sizes.values()) and name not in own.dims
        if (member_dim in own.dims if member_dim else own.dims)
    ]


def describe(
    catalog: Catalog,
    member_dim: str | None,
    variables: Sequence[str] | None,
    observed: Iterable[str] = (),
) -> Description:
    usable, named = candidates(catalog, member_dim), bookkeeping(catalog)
    chosen = None if variables is None else {resolve(catalog, name, usable) for name in variables}
    wanted = {find_variable(catalog, name) for name in observed} if chosen is None else chosen
    skipped, planes, fields = (
        dict.fromkeys(catalog.member.variables, "not a field"),
        Planes(catalog),
        [],
    )
    for name in sorted(usable):
        role = role_of(catalog, name, named)
        if role == "direction" and name in wanted:
            raise ValueError(
                f"{name} is a direction, and angles cannot be averaged across north. Analyse its "
                f"components, or if it never wraps give --attribute {name}:role=state."
            )
        if role and (
            name not in wanted or role == "coordinate" or (role == "flag" and chosen is None)
        ):
            skipped[name] = role
        elif name not in wanted and not catalog[name].continuous:
            skipped[name] = "integers"
        elif chosen is not None and name not in chosen:
            skipped[name] = NOT_CHOSEN if len(catalog.axes(name)) > 1 else "not a field"
        else:
            fields.append(_field(catalog, name, planes))
    # Variables that are not on the grid, such as a run's total energy, pass through.
    gridded = (
        [field for field in fields if field.plane.positions]
        or [field for field in fields if field.plane.axes]
        or [field for field in fields if field.vertical]
    )
    kept = {field.name: field for field in fields if field.name in wanted or field in gridded}
    if not kept:
        raise ValueError("The ensemble has no gridded variable with values in every member.")
    largest = max(field.plane.size for field in kept.values())
    lost = [f.name for f in fields if f.name not in kept and f.plane.size * 2 > largest > 8]
    skipped |= {field.name: "no position" for field in fields}
    if lost:
        warnings.warn(
            f"Not analysed, since they have no positions: {', '.join(lost)}. Give those by --grid.",
            stacklevel=1,
        )
    for note in catalog.notes:
        warnings.warn(note, stacklevel=1)
    skipped = {name: why for name, why in skipped.items() if name not in kept}
    return Description(kept, skipped, catalog.convention)


def _field(catalog: Catalog, name: str, planes: Planes) -> Field:
    variable, plane = catalog[name], planes.on_earth(name)
    free = [
        d
        for d in variable.dims
        if d not in catalog.fixed and d not in (plane.dims if plane else ())
    ]
    long = [dim for dim in free if variable.sizes[dim] > 1]
    spatial = [dim for dim in long if not is_time(catalog, dim)]
    upright = [dim for dim in spatial if says_vertical(catalog, name, dim)]
    upright = upright or (spatial if plane else [])
    upright = upright or [d for d in free if d not in long and says_vertical(catalog, name, d)]
    dim = upright[0] if len(upright) == 1 else None
    plane = plane or planes.plain([own for own in spatial if own != dim])
    vertical = vertical_of(catalog, name, dim, plane) if dim else None
    land = catalog.get(name, "land_value")
    return Field(
        name,
        variable.dtype,
        catalog.text(name, "units"),
        catalog.text(name, "standard_name"),
        plane,
        [Axis.of(catalog, own) for own in long if own != dim and own not in plane.dims],
        vertical,
        _mask(catalog, name, plane, vertical),
        None if land is None else float(land),
        catalog.text(name, "role") == "thickness",
        float(catalog.get(name, "offset") or 0),
    )


def _mask(catalog: Catalog, field: str, plane: Plane, vertical: Vertical | None) -> Mask | None:
    for attribute, kind in ("mask", "wet"), ("wet_levels", "levels"):
        names = catalog.text(field, attribute).split()
        terms = [
            term
            for name in names
            if name in catalog and (term := term_for(catalog, name, field, plane))
        ]
        # Of several masks, that on the field's own points.
        terms = [term for term in terms if any(term.layout.plane)]
        terms.sort(
            key=lambda term: (
                sum(link is not None for link in term.links) + term.layout.plane.count(None)
            )
        )
        if terms:
            name = terms[0].layout.name
            return Mask(terms[0], kind, f"{name} ({catalog.origin(field, attribute)})")
        if names and plane.positions and catalog.origin(field, attribute) != catalog.convention:
            raise ValueError(
                f"The mask {' or '.join(names)} is not on the grid of {field}; name one that is, "
                f"as in --mask {field}=NAME."
            )
    layers = vertical.by("depth") if vertical else None
    if layers and layers.formula == "layers":
        return Mask(layers.terms["thickness"], "thickness", "where there is no water")
    return None
