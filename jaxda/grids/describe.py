"""One description of a grid, made before any field is read."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Collection, Iterable, Sequence

from .axis import Axis
from .catalog import Catalog
from .dependents import followers_of, require_complete
from .field import Field, Mask
from .horizontal import Planes
from .periodic import with_joined_ends
from .plane import Plane
from .roles import bookkeeping, role_of
from .terms import GridTerm, term_for
from .time_levels import current_level
from .times import is_time
from .vertical import Vertical, says_vertical, single_level, vertical_of

NOT_CHOSEN = "not chosen"
# On a grid of no more columns than this, a variable's size does not show that it is a field.
_TINY_GRID = 8


@dataclasses.dataclass(frozen=True)
class Description:
    """The fields of a member that are analysed, and what is known of its other variables."""

    fields: dict[str, Field]
    skipped: dict[str, str]  # why each other variable is only copied
    convention: str
    field_of: Callable[[str], Field]  # describes any variable, analysed or not
    followers: frozenset[str] = frozenset()  # not chosen, but computed from fields that were


def find_variable(catalog: Catalog, name: str) -> str | None:
    """Find the variable that a user means, or None if no single one fits.

    The name may be the variable's own, the same in another case, or its standard name.
    """
    variables = catalog.member.variables
    if name in variables:
        return name
    if not name:
        return None
    matches = [
        candidate
        for candidate in variables
        if name.casefold() in (candidate.casefold(), catalog.text(candidate, "standard_name"))
    ]
    return matches[0] if len(matches) == 1 else None


def resolve(catalog: Catalog, name: str, known: Collection[str]) -> str:
    """Find the variable that a user means, and raise an error if it is not one of `known`."""
    variable_name = find_variable(catalog, name)
    if variable_name is None or variable_name not in known:
        raise ValueError(f"Unknown variable {name!r}; the ensemble has {', '.join(known)}.")
    return variable_name


def candidates(catalog: Catalog, member_dim: str | None) -> list[str]:
    """List the numeric arrays that have values in every member, leaving out the coordinates."""
    names = []
    for name, variable in catalog.member.variables.items():
        if not variable.numeric or not math.prod(variable.sizes.values()):
            continue
        if not variable.dims or name in variable.dims:
            continue
        if not member_dim or member_dim in variable.dims:
            names.append(name)
    return names


def describe(
    catalog: Catalog,
    member_dim: str | None,
    variables: Sequence[str] | None,
    observed: Iterable[str] = (),
    periodic: Sequence[str] = (),
) -> Description:
    """Decide which variables make up the state, and find the grid of each.

    Args:
        catalog: the member and its grid files, with the convention applied.
        member_dim: the dimension that counts the members, or None if each has its own file.
        variables: the variables that the user chose to analyse, or None for all that can be.
        observed: the variables that the observations name. With no choice made, these are analysed
            even if they would otherwise be passed over, as integers are.
        periodic: the dimensions whose ends are joined, as `--periodic` gives them.
    """
    usable = candidates(catalog, member_dim)
    grid_variables = bookkeeping(catalog)
    user_chose = variables is not None
    followers = set()
    if variables is None:
        wanted = {find_variable(catalog, name) for name in observed}
    else:
        wanted = {resolve(catalog, name, usable) for name in variables}
        require_complete(catalog, wanted)
        followers = followers_of(catalog, wanted)
        wanted |= followers

    skipped = dict.fromkeys(catalog.member.variables, "not a field")
    planes = Planes(catalog)
    fields = []
    for name in sorted(usable):
        role = role_of(catalog, name, grid_variables)
        if name in wanted:
            reason = _why_skip_wanted(name, role, user_chose)
        else:
            reason = _why_skip_unwanted(catalog, name, role, user_chose)
        if reason:
            skipped[name] = reason
        else:
            fields.append(_field(catalog, name, planes))

    # Variables that are not on the grid, such as a run's total energy, pass through.
    gridded = _on_the_grid(fields)
    kept = {field.name: field for field in fields if field.name in wanted or field in gridded}
    if not kept:
        raise ValueError("The ensemble has no gridded variable with values in every member.")
    off_the_grid = [field for field in fields if field.name not in kept]
    _warn_of_large_fields(off_the_grid, max(field.plane.size for field in kept.values()))
    for note in catalog.notes:
        warnings.warn(note, stacklevel=1)
    skipped |= {field.name: "no position" for field in off_the_grid}
    skipped = {name: reason for name, reason in skipped.items() if name not in kept}
    state_planes = list(dict.fromkeys(field.plane for field in kept.values()))
    joined = with_joined_ends(state_planes, periodic)
    kept = {name: _on_joined_plane(field, joined) for name, field in kept.items()}

    def field_of(name: str) -> Field:
        if name in kept:
            return kept[name]
        field = _field(catalog, name, planes)
        if field.plane in state_planes:
            return _on_joined_plane(field, joined)
        # A staggered plane takes its period from the state's.
        return _on_joined_plane(field, with_joined_ends([*state_planes, field.plane], periodic))

    return Description(kept, skipped, catalog.convention, field_of, frozenset(followers))


def _on_joined_plane(field: Field, joined: dict[Plane, Plane]) -> Field:
    return dataclasses.replace(field, plane=joined.get(field.plane, field.plane))


def _why_skip_wanted(name: str, role: str, user_chose: bool) -> str:
    """Say why a variable that is chosen or observed is only copied; "" if it is analysed."""
    if role == "direction":
        raise ValueError(
            f"{name} is a direction, and angles cannot be averaged across north. Analyse its "
            f"components, or if it never wraps give --attribute {name}:role=state."
        )
    if role == "coordinate" or (role == "flag" and not user_chose):
        return role
    return ""


def _why_skip_unwanted(catalog: Catalog, name: str, role: str, user_chose: bool) -> str:
    """Say why a variable that nobody asked for is only copied; "" if it is analysed."""
    if role:
        return role
    if not catalog[name].continuous:
        return "integers"
    if user_chose:
        return NOT_CHOSEN if len(catalog.axes(name)) > 1 else "not a field"
    return ""


def _on_the_grid(fields: list[Field]) -> list[Field]:
    """Select the fields on the best kind of grid that any has: the Earth, a map, axes, levels."""
    if on_earth := [field for field in fields if field.plane.positions]:
        return on_earth
    if on_a_map := [
        field for field in fields if field.plane.coordinate_count > len(field.plane.axes)
    ]:
        return on_a_map
    if on_axes := [field for field in fields if field.plane.axes]:
        return on_axes
    return [field for field in fields if field.vertical]


def _warn_of_large_fields(off_the_grid: list[Field], grid_columns: int) -> None:
    """Name what is left out though it has over half of the grid's columns, as a field would."""
    large = [field.name for field in off_the_grid if field.plane.size > grid_columns / 2]
    if large and grid_columns > _TINY_GRID:
        names = ", ".join(large)
        warnings.warn(
            f"Not analysed, since they have no positions: {names}. Give those by --grid.",
            stacklevel=1,
        )


def _field(catalog: Catalog, name: str, planes: Planes) -> Field:
    """Sort a variable's dimensions into the horizontal ones, the vertical one and the rest."""
    variable = catalog[name]
    plane = planes.on_earth(name) or planes.on_map(name)
    time_level = current_level(catalog, name)
    horizontal_dims = plane.dims if plane else ()
    free_dims = [
        dim for dim in variable.dims if dim not in catalog.fixed and dim not in horizontal_dims
    ]
    long_dims = [dim for dim in free_dims if variable.sizes[dim] > 1]
    spatial_dims = [dim for dim in long_dims if not is_time(catalog, dim) and dim not in time_level]

    vertical_dims = [dim for dim in spatial_dims if says_vertical(catalog, name, dim)]
    if not vertical_dims and plane:
        vertical_dims = spatial_dims
    if not vertical_dims:
        single_dims = [dim for dim in free_dims if dim not in long_dims]
        vertical_dims = [dim for dim in single_dims if says_vertical(catalog, name, dim)]
    vertical_dim = vertical_dims[0] if len(vertical_dims) == 1 else None

    if plane is None:
        plane = planes.plain([dim for dim in spatial_dims if dim != vertical_dim])
    vertical = vertical_of(catalog, name, vertical_dim, plane) if vertical_dim else None
    outer_dims = [dim for dim in long_dims if dim != vertical_dim and dim not in plane.dims]
    land_value = catalog.get(name, "land_value")
    return Field(
        name=name,
        dtype=variable.dtype,
        units=catalog.text(name, "units"),
        standard_name=catalog.text(name, "standard_name"),
        plane=plane,
        outer=[_outer_axis(catalog, dim, time_level) for dim in outer_dims],
        vertical=vertical,
        mask=_mask(catalog, name, plane, vertical),
        land_value=None if land_value is None else float(land_value),
        is_thickness=catalog.text(name, "role") == "thickness",
        offset=float(catalog.get(name, "offset") or 0),
        drying_mask=_drying_mask(catalog, name, plane),
        single_level=single_level(catalog, name),
    )


def _outer_axis(catalog: Catalog, dim: str, time_level: dict[str, int]) -> Axis:
    axis = Axis.of(catalog, dim)
    if dim not in time_level:
        return axis
    return dataclasses.replace(axis, current=float(axis.values[time_level[dim]]))


def _drying_mask(catalog: Catalog, field: str, plane: Plane) -> Mask | None:
    """Find the mask of a model in which cells dry and flood, if the field has one."""
    name = catalog.text(field, "drying_mask")
    if not name or name == field:
        return None
    term = term_for(catalog, name, field, plane) if name in catalog else None
    if term is None or not any(term.layout.plane):
        if not plane.positions and catalog.origin(field, "drying_mask") == catalog.convention:
            return None
        raise ValueError(
            f"The drying mask {name} is not on the grid of {field}; name one that is, as in "
            f"--attribute {field}:drying_mask=NAME."
        )
    return Mask(term, "wet", f"{name} ({catalog.origin(field, 'drying_mask')})")


def _mask(catalog: Catalog, field: str, plane: Plane, vertical: Vertical | None) -> Mask | None:
    """Find what marks a field's land: a mask, a count of wet levels, or the layers' thickness."""
    for attribute, kind in ("mask", "wet"), ("wet_levels", "levels"):
        names = catalog.text(field, attribute).split()
        terms = [term_for(catalog, name, field, plane) for name in names if name in catalog]
        on_plane = [term for term in terms if term and any(term.layout.plane)]
        origin = catalog.origin(field, attribute)
        if on_plane:
            best = min(on_plane, key=_mismatched_axes)
            return Mask(best, kind, f"{best.layout.name} ({origin})")
        if names and plane.positions and origin != catalog.convention:
            raise ValueError(
                f"The mask {' or '.join(names)} is not on the grid of {field}; name one that is, "
                f"as in --mask {field}=NAME."
            )
    layers = vertical.by("depth") if vertical else None
    if layers and layers.formula == "layers":
        return Mask(layers.terms["thickness"], "thickness", "where there is no water")
    return None


def _mismatched_axes(term: GridTerm) -> int:
    """Count the field's horizontal axes that a variable lacks or is staggered along."""
    staggered = sum(link is not None for link in term.links)
    return staggered + term.layout.plane.count(None)
