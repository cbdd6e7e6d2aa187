"""From files and options to members and the description of their grid."""

import dataclasses
import warnings
from collections.abc import Collection, Iterable, Sequence

import numpy as np

from ..formats.source import Source
from ..foundation.names import several
from ..grids.catalog import Catalog
from ..grids.conventions import apply_conventions
from ..grids.describe import Description, candidates, describe, find_variable, resolve
from ..grids.roles import bookkeeping, role_of
from ..grids.times import dates_of, instant, is_time, written
from .members import Members, date_of, member_dimension, opened, require_same_grid
from .options import GridOptions


@dataclasses.dataclass(frozen=True)
class OpenedEnsemble:
    """What the headers and coordinates say. No field has been read."""

    catalog: Catalog
    members: Members
    description: Description
    time: float  # of the analysis, in seconds since 1970; NaN if there is none
    calendar: str


def open_ensemble(
    sources: Sequence[Source],
    catalog: Catalog,
    member_dim: str | None,
    options: GridOptions,
    observed_variables: Iterable[str] = (),
    numbered_dims: Collection[str] = (),
) -> OpenedEnsemble:
    """A variable that is observed is analysed, whatever its type.

    Along a dimension that the observations give as numbers, every record is in the state.
    """
    members = at_time(sources, catalog, member_dim, options, numbered_dims)
    description = describe(catalog, member_dim, options.variables, observed_variables)
    require_same_grid(catalog, description.fields.values(), members)
    date, calendar = date_of(members)
    time = analysis_time(date, calendar, options, any(members.records))
    return OpenedEnsemble(catalog, members, description, time, calendar)


def catalog_of(
    sources: Sequence[Source], options: GridOptions, fewest: int
) -> tuple[Catalog, str | None]:
    dim = member_dimension(sources, options.member_dim, fewest)
    catalog = Catalog(sources[0], [opened(place) for place in several(options.grid)])
    catalog.fixed |= {dim: 0} if dim else {}
    names = candidates(catalog, dim)
    masks = {"": options.mask} if isinstance(options.mask, str) else dict(options.mask or {})
    for variable, mask in sorted(masks.items()):
        if mask not in catalog:
            raise ValueError(f"There is no mask {mask!r} in the members or in a --grid file.")
        for name in [resolve(catalog, variable, names)] if variable else set(names) - {mask}:
            catalog.impose(name, {"mask": mask}, "given")
    for name in names if options.land_value is not None else ():
        catalog.impose(name, {"land_value": options.land_value}, "given")
    apply_conventions(catalog, several(options.convention), options.attributes)
    return catalog, dim


def table_axes(catalog: Catalog, member_dim: str | None) -> list[str]:
    """The dimensions that a table may give as numbers. A column of dates stays text."""
    dims = [dim for dim, size in catalog.member.sizes.items() if size > 1 and dim != member_dim]
    return [dim for dim in dims if not is_time(catalog, dim)]


def record_dimensions(
    catalog: Catalog, member_dim: str | None, variables: Sequence[str] | None
) -> list[str]:
    """Those along which the fields have several times."""
    named, chosen = bookkeeping(catalog), {find_variable(catalog, name) for name in variables or ()}
    names = [
        n
        for n in candidates(catalog, member_dim)
        if (n in chosen if chosen else not role_of(catalog, n, named))
    ]
    most = max((len(catalog.axes(name)) for name in names), default=0)
    dims = {
        dim
        for name in names
        if len(catalog.axes(name)) >= min(most, 2)
        for dim in catalog.axes(name)
    }
    dated = dates_of(catalog)[1]
    return sorted(dim for dim in dims if is_time(catalog, dim) or (dim in dated and most > 1))


def at_time(
    sources: Sequence[Source],
    catalog: Catalog,
    dim: str | None,
    options: GridOptions,
    numbered: Collection[str],
) -> Members:
    """Fix the record to analyse. Along a dimension that the table has `numbered`, all are kept."""
    records = [{} for _ in sources]
    for along in record_dimensions(catalog, dim, options.variables):
        if options.time is None and along in numbered:
            continue
        for source, record in zip(sources, records, strict=True):
            own = catalog if source is sources[0] else Catalog(source)
            record[along] = _record(own, along, options.time)
    catalog.fixed |= records[0]
    return Members(sources, dim, records)


def _record(catalog: Catalog, dim: str, when: object) -> int:
    (seconds, dims, calendar), size = dates_of(catalog), catalog.member.sizes.get(dim, 0)
    is_dated = dim in dims
    if is_dated:
        seconds = seconds[tuple(slice(None) if own == dim else 0 for own in dims)]
    else:
        seconds = (
            catalog.member.read(dim, {})
            if dim in catalog and catalog[dim].numeric
            else np.arange(size)
        )
    if when in ("first", "last"):
        return int(np.nanargmin(seconds) if when == "first" else np.nanargmax(seconds))
    if when is not None:
        try:
            wanted = instant(when, calendar) if is_dated else float(str(when))
        except ValueError:
            wanted = np.nan
        if (found := np.flatnonzero(abs(seconds - wanted) <= (1 if is_dated else 1e-9))).size:
            return int(found[0])
    listed = [
        written(float(x), calendar) if is_dated else f"{x:g}" for x in seconds if np.isfinite(x)
    ]
    listed = listed if len(listed) <= 8 else [*listed[:4], "…", *listed[-3:]]
    raise ValueError(
        f"{catalog.member.label} has {size} records along {dim}: {', '.join(listed)}. "
        + ("Pick one" if when is None else f"None is {when}; pick one")
        + " with --time, which also takes first and last."
    )


def analysis_time(own: float, calendar: str, options: GridOptions, picked: bool) -> float:
    if options.time is None or picked or options.time in ("first", "last"):
        return own
    asked = instant(options.time, calendar)
    if abs(asked - own) > 1:
        warnings.warn(
            f"The members are of {written(own, calendar)}, but --time is "
            f"{written(asked, calendar)}.",
            stacklevel=1,
        )
    return asked
