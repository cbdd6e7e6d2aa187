"""The files or the dataset of an ensemble, read as one."""

import dataclasses
import os
import warnings
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from ..formats.datasets import open_source
from ..formats.source import Place, Source
from ..formats.tile_sets import joined
from ..grids import units
from ..grids.catalog import Catalog
from ..grids.field import Field
from ..grids.header import Header
from ..grids.plane import Window
from ..grids.positions import is_position
from ..grids.terms import Layout
from ..grids.time_levels import level_counters
from ..grids.times import dates_of, is_time, written
from .groups import in_state_group
from .options import GridOptions

_MEMBER_NAMES = (
    "member", "members", "ensemble", "ensemble_member", "ens", "ens_member", "mem", "member_id",
    "realization", "realisation", "number", "nens",
)  # fmt: skip
# Coordinates may differ by the rounding of single precision.
_COORDINATE_TOLERANCE = 2e-7


def opened(place: Place) -> Source:
    return open_source(Path(place) if isinstance(place, str | os.PathLike) else place)


def opened_members(places: Sequence[Place], options: GridOptions) -> list[Source]:
    """A source for each whole state in these files: in its group, and with its tiles joined."""
    sources = [opened(place) for place in places]
    return joined(in_state_group(sources, options.group), options.absent_tiles)


def opened_states(places: Sequence[Place], options: GridOptions) -> list[Source]:
    """As `opened_members`, for forecasts or snapshots, which need not have the members' group."""
    sources = []
    for source in map(opened, places):
        group = options.group
        if group is not None and group.strip("/") not in ("", *source.group_paths()):
            group = None
        sources += in_state_group([source], group)
        source.close()
    return joined(sources, options.absent_tiles)


@dataclasses.dataclass(frozen=True)
class Members:
    """An ensemble: one source for each member, or one source with a member dimension."""

    sources: Sequence[Source]
    dim: str | None  # along which one source holds them all
    records: Sequence[dict[str, int]]  # of each source
    stand_ins: Mapping[int, int] = dataclasses.field(default_factory=dict)  # for failed members

    @property
    def count(self) -> int:
        return self.sources[0].sizes[self.dim] if self.dim else len(self.sources)

    def label(self, member: int) -> str:
        return f"member {member + 1}" if self.dim else self.sources[member].label

    def read(self, layout: Layout, window: Window) -> np.ndarray:
        """(members, levels, *window); one member, of a variable that they share."""
        if layout.name not in self.sources[0].variables:
            raise ValueError(f"{self.sources[0].label} has no variable {layout.name}.")
        if self.dim:
            values = layout.read(self.sources[0], self.records[0], window, self.dim)
            if self.stand_ins and len(values) == self.count:
                return values[[self.stand_ins.get(row, row) for row in range(self.count)]]
            return values
        pairs = zip(self.sources, self.records, strict=True)
        return np.concatenate([layout.read(source, record, window) for source, record in pairs])

    def with_stand_ins(self, failed: Collection[int]) -> "Members":
        """With the first healthy member read in place of each that has failed."""
        donor = min(set(range(self.count)) - set(failed))
        stand_ins = dict.fromkeys(failed, donor)
        if self.dim:
            return dataclasses.replace(self, stand_ins=stand_ins)
        order = [stand_ins.get(member, member) for member in range(self.count)]
        sources = [self.sources[member] for member in order]
        return Members(sources, None, [self.records[member] for member in order], stand_ins)

    def with_stand_in(self, index: Mapping) -> Mapping:
        """The index of one member's forecast, which is its stand-in's if it has failed."""
        if self.dim is None or not isinstance(index.get(self.dim), int):
            return index
        return {**index, self.dim: self.stand_ins.get(index[self.dim], index[self.dim])}

    def first(self) -> "Members":
        """The first member alone."""
        record = self.records[0] | ({self.dim: 0} if self.dim else {})
        return Members(self.sources[:1], None, [record])

    def close(self) -> None:
        for source in self.sources:
            source.close()


def member_dimension(sources: Sequence[Source], requested: str | None, fewest: int) -> str | None:
    """The dimension along which one source holds the members; None if a source is one member."""
    if len(sources) > 1:
        if requested is not None:
            raise ValueError(
                "A member dimension is for one file; several files are one member each."
            )
        return None
    sizes = sources[0].sizes
    where = f"{sources[0].label}: " if sources[0].path else ""
    if requested:
        dims = [requested]
        cause = f"no dimension {requested!r}"
    else:
        dims = [dim for dim in sizes if dim.casefold() in _MEMBER_NAMES]
        cause = "no one dimension with a usual name for members"
    if not dims and fewest < 2:
        return None
    if len(dims) != 1 or dims[0] not in sizes:
        raise ValueError(
            f"{where}The ensemble has {cause}; name one of {', '.join(sizes)} with --member-dim, "
            "or give one file for each member."
        )
    if sizes[dims[0]] < fewest:
        raise ValueError(f"{where}The ensemble needs at least {fewest} members along {dims[0]}.")
    return dims[0]


def require_same_grid(catalog: Catalog, fields: Iterable[Field], others: Members) -> None:
    """Raise unless each source holds the fields, on the catalog's grid and in its units."""
    first = catalog.member
    fields = list(fields)
    dims = {dim for field in fields for dim in (*field.layout.levels, *field.plane.dims)}
    coordinates = _coordinates_along(catalog, dims)
    _warn_of_other_time_levels(catalog, fields, others)
    for source, record in zip(others.sources, others.records, strict=True):
        differs = f"The grid of {source.label} differs from that of {first.label}"
        for dim in sorted(dims):
            if (size := source.sizes.get(dim, 0)) != first.sizes[dim]:
                raise ValueError(f"{differs}: {dim} has {size} points, not {first.sizes[dim]}.")
        for field in fields:
            _require_same_shape(field, source, first, {others.dim, *record})
            _require_same_units(field.name, source, first)
        for name, values in coordinates.items():
            if source is first and others.dim not in catalog[name].dims:
                continue
            if _has_coordinate(source, record, others.dim, name, catalog.axes(name), values):
                continue
            if source is first:
                raise ValueError(f"The members' grids differ in {name}.")
            raise ValueError(f"{differs}, in {name}.")


def _warn_of_other_time_levels(catalog: Catalog, fields: list[Field], members: Members) -> None:
    for name in level_counters(catalog, [field.name for field in fields]):
        if not all(name in source.variables for source in members.sources):
            continue
        levels = members.read(Layout(name, (), ()), ()).ravel()
        differing = np.flatnonzero(levels != levels[0])
        if len(differing):
            warnings.warn(
                f"{name} is {levels[differing[0]]:g} in {members.label(differing[0])}, but "
                f"{levels[0]:g} in {members.label(0)}. All members are observed at the first one's "
                "time level, which is a step off in the others. Write them at the same step.",
                stacklevel=1,
            )


def _coordinates_along(catalog: Catalog, dims: set[str]) -> dict[str, np.ndarray]:
    """The first member's axes and positions that lie along any of `dims`."""
    variables = catalog.member.variables
    positions = [
        name for name in variables if is_position(catalog, name) and dims & {*catalog[name].dims}
    ]
    names = {*filter(catalog.coordinate, dims), *positions}
    return {name: catalog.values(name) for name in names if name in variables}


def _require_same_shape(
    field: Field, source: Source, first: Header, ignored_dims: set[str | None]
) -> None:
    variable = source.variables.get(field.name)
    if variable is not None:
        dims = {dim for dim, size in variable.sizes.items() if size > 1}
        needed = {dim for dim in (*field.layout.levels, *field.plane.dims) if first.sizes[dim] > 1}
        if dims - ignored_dims == needed:
            return
    raise ValueError(f"{source.label} has no variable {field.name} shaped as in {first.label}.")


def _require_same_units(name: str, source: Source, first: Header) -> None:
    stated = str(source.variables[name].attrs.get("units", ""))
    expected = str(first.variables[name].attrs.get("units", ""))
    if stated and expected and units.conversion(stated, expected) != (1, 0):
        raise ValueError(
            f"{name} is in {stated} in {source.label}, but in {expected} in {first.label}."
        )


def _has_coordinate(
    source: Source, record: dict, dim: str | None, name: str, axes: tuple, values: np.ndarray
) -> bool:
    """Whether every member in the source has these values of the coordinate."""
    if name not in source.variables:
        return False
    stored = Layout(name, (), axes).read(source, record, (slice(None),) * len(axes), dim)
    if stored.shape[2:] != values.shape:
        return False
    return np.allclose(stored, values, rtol=_COORDINATE_TOLERANCE, atol=0, equal_nan=True)


def dates_at(source: Source, record: dict[str, int]) -> tuple[np.ndarray, str]:
    seconds, dims, calendar = dates_of(Catalog(source))
    return np.ravel(seconds[tuple(record.get(dim, slice(None)) for dim in dims)]), calendar


def date_of(members: Members) -> tuple[float, str]:
    """The members' most common date, and their calendar. Warns of members of another date."""
    dated = list(map(dates_at, members.sources, members.records))
    calendar = dated[0][1]
    dates = np.concatenate([source_dates for source_dates, _ in dated]).round()
    # Members that the user takes from a series have no one date.
    is_series = members.dim is not None and is_time(Catalog(members.sources[0]), members.dim)
    if is_series or len(dates) not in (1, members.count) or np.isnan(dates).all():
        return np.nan, calendar
    usual = Counter(dates[np.isfinite(dates)]).most_common(1)[0][0]
    if odd := [
        f"{members.label(i)} ({written(dates[i], calendar)})"
        for i in np.flatnonzero(abs(dates - usual) > 0).tolist()
    ]:
        warnings.warn(
            f"The members are of {written(usual, calendar)}, but not {', '.join(odd[:5])}.",
            stacklevel=1,
        )
    return float(usual), calendar
