"""From files and options to members and the description of their grid."""

import dataclasses
import warnings
from collections.abc import Collection, Iterable, Sequence

import numpy as np

from ..formats.source import Source
from ..formats.tile_sets import joined
from ..foundation.names import several
from ..grids.catalog import Catalog
from ..grids.conventions import apply_conventions
from ..grids.describe import Description, candidates, describe, find_variable, resolve
from ..grids.map_plane import map_columns
from ..grids.roles import bookkeeping, role_of
from ..grids.times import dates_of, instant, is_time, written
from ..observations.options import ObservationOptions
from ..observations.quantities import ModelVariables
from .members import Members, date_of, member_dimension, opened, require_same_grid
from .options import GridOptions

# Dates within a second are the same; times that are plain numbers may differ only by rounding.
_DATE_TOLERANCE = 1
_NUMBER_TOLERANCE = 1e-9


@dataclasses.dataclass(frozen=True)
class OpenedEnsemble:
    """What the headers and coordinates say. No field has been read."""

    catalog: Catalog
    members: Members
    description: Description
    time: float  # of the analysis, in seconds since 1970; NaN if there is none
    calendar: str

    def model_variables(self, options: ObservationOptions) -> ModelVariables:
        return ModelVariables(self.catalog, options, self.description.field_of, self.members.read)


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
    description = describe(
        catalog,
        member_dim,
        options.variables,
        observed_variables,
        periodic=several(options.periodic),
    )
    require_same_grid(catalog, description.fields.values(), members)
    date, calendar = date_of(members)
    time = analysis_time(date, calendar, options, any(members.records))
    return OpenedEnsemble(catalog, members, description, time, calendar)


def catalog_of(
    sources: Sequence[Source], options: GridOptions, fewest: int
) -> tuple[Catalog, str | None]:
    """The catalog of the first member with the options applied, and the member dimension."""
    if options.group is not None and sources[0].path is None:
        raise ValueError("A dataset has no groups. Open the group itself, and leave out `group`.")
    dim = member_dimension(sources, options.member_dim, fewest)
    catalog = Catalog(sources[0], joined(map(opened, several(options.grid)), options.absent_tiles))
    if dim:
        catalog.fixed |= {dim: 0}
    names = candidates(catalog, dim)
    masks = {"": options.mask} if isinstance(options.mask, str) else dict(options.mask or {})
    for variable, mask in sorted(masks.items()):
        if mask not in catalog:
            raise ValueError(f"There is no mask {mask!r} in the members or in a --grid file.")
        masked = [resolve(catalog, variable, names)] if variable else set(names) - {mask}
        for name in masked:
            catalog.impose(name, {"mask": mask}, "given")
    if options.land_value is not None:
        for name in names:
            catalog.impose(name, {"land_value": options.land_value}, "given")
    apply_conventions(catalog, several(options.convention), options.attributes)
    catalog.suggest(sorted(sources[0].inherited), role="outside the group")
    return catalog, dim


def table_axes(catalog: Catalog, member_dim: str | None) -> list[str]:
    """The dimensions and map coordinates that a table may give as numbers. Dates stay text."""
    dims = [dim for dim, size in catalog.member.sizes.items() if size > 1 and dim != member_dim]
    return [dim for dim in dims if not is_time(catalog, dim)] + map_columns(catalog)


def record_dimensions(
    catalog: Catalog, member_dim: str | None, variables: Sequence[str] | None
) -> list[str]:
    """The dimensions along which the fields have several times."""
    bookkeeping_names = bookkeeping(catalog)
    chosen = {find_variable(catalog, name) for name in variables or ()}
    names = candidates(catalog, member_dim)
    if chosen:
        names = [name for name in names if name in chosen]
    else:
        names = [name for name in names if not role_of(catalog, name, bookkeeping_names)]
    field_axes = [catalog.axes(name) for name in names]
    most_axes = max(map(len, field_axes), default=0)
    # A variable with one axis counts only if no variable has more.
    dims = {dim for axes in field_axes if len(axes) >= min(most_axes, 2) for dim in axes}
    dated = dates_of(catalog)[1]
    return sorted(dim for dim in dims if is_time(catalog, dim) or (dim in dated and most_axes > 1))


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
            source_catalog = catalog if source is sources[0] else Catalog(source)
            record[along] = _record(source_catalog, along, options.time)
    catalog.fixed |= records[0]
    return Members(sources, dim, records)


def _record(catalog: Catalog, dim: str, when: object) -> int:
    """The index along `dim` of the record that --time names."""
    seconds, date_dims, calendar = dates_of(catalog)
    size = catalog.member.sizes.get(dim, 0)
    is_dated = dim in date_dims
    if is_dated:
        times = seconds[tuple(slice(None) if date_dim == dim else 0 for date_dim in date_dims)]
    elif dim in catalog and catalog[dim].numeric:
        times = catalog.member.read(dim, {})
    else:
        times = np.arange(size)
    if when in ("first", "last"):
        return int(np.nanargmin(times) if when == "first" else np.nanargmax(times))
    if when is not None:
        try:
            wanted = instant(when, calendar) if is_dated else float(str(when))
        except ValueError:
            wanted = np.nan
        tolerance = _DATE_TOLERANCE if is_dated else _NUMBER_TOLERANCE
        matching = np.flatnonzero(abs(times - wanted) <= tolerance)
        if matching.size:
            return int(matching[0])
    listed = [
        written(float(time), calendar) if is_dated else f"{time:g}"
        for time in times
        if np.isfinite(time)
    ]
    advice = "Pick one" if when is None else f"None is {when}; pick one"
    raise ValueError(
        f"{catalog.member.label} has {size} records along {dim}: {_abridged(listed)}. "
        f"{advice} with --time, which also takes first and last."
    )


def _abridged(texts: list[str]) -> str:
    """A list for a message, with its middle left out if that makes it shorter."""
    ends = [*texts[:4], "…", *texts[-3:]]
    return ", ".join(ends if len(texts) > len(ends) else texts)


def analysis_time(members_date: float, calendar: str, options: GridOptions, picked: bool) -> float:
    if options.time is None or picked or options.time in ("first", "last"):
        return members_date
    asked = instant(options.time, calendar)
    if abs(asked - members_date) > _DATE_TOLERANCE:
        warnings.warn(
            f"The members are of {written(members_date, calendar)}, but --time is "
            f"{written(asked, calendar)}.",
            stacklevel=1,
        )
    return asked
