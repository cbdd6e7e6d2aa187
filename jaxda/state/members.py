"""The files or the dataset of an ensemble, read as one."""

import dataclasses
import os
import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from ..formats.datasets import open_source
from ..formats.source import Place, Source
from ..grids import units
from ..grids.catalog import Catalog
from ..grids.field import Field
from ..grids.plane import Window
from ..grids.positions import is_position
from ..grids.terms import Layout
from ..grids.times import dates_of, is_time, written

_MEMBER_NAMES = (
    "member", "members", "ensemble", "ensemble_member", "ens", "ens_member", "mem", "member_id",
    "realization", "realisation", "number", "nens",
)  # fmt: skip


def opened(place: Place) -> Source:
    return open_source(Path(place) if isinstance(place, str | os.PathLike) else place)


@dataclasses.dataclass(frozen=True)
class Members:
    sources: Sequence[Source]
    dim: str | None  # along which one source holds them all
    records: Sequence[dict[str, int]]  # of each source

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
            return layout.read(self.sources[0], self.records[0], window, self.dim)
        each = zip(self.sources, self.records, strict=True)
        return np.concatenate([layout.read(source, record, window) for source, record in each])

    def first(self) -> "Members":
        """The first member alone."""
        record = self.records[0] | ({self.dim: 0} if self.dim else {})
        return Members(self.sources[:1], None, [record])

    def close(self) -> None:
        for source in self.sources:
            source.close()


def member_dimension(sources: Sequence[Source], given: str | None, fewest: int) -> str | None:
    if len(sources) > 1:
        if given is not None:
            raise ValueError(
                "A member dimension is for one file; several files are one member each."
            )
        return None
    sizes, where = sources[0].sizes, f"{sources[0].label}: " * bool(sources[0].path)
    found = [given] if given else [dim for dim in sizes if dim.casefold() in _MEMBER_NAMES]
    if not found and fewest < 2:
        return None
    if len(found) != 1 or found[0] not in sizes:
        cause = (
            f"no dimension {given!r}" if given else "no one dimension with a usual name for members"
        )
        raise ValueError(
            f"{where}The ensemble has {cause}; name one of {', '.join(sizes)} with --member-dim, "
            "or give one file for each member."
        )
    if sizes[found[0]] < fewest:
        raise ValueError(f"{where}The ensemble needs at least {fewest} members along {found[0]}.")
    return found[0]


def require_same_grid(catalog: Catalog, fields: Iterable[Field], others: Members) -> None:
    """That each source holds the fields, on the catalog's grid and in its units."""
    first, fields = catalog.member, list(fields)
    dims = {dim for field in fields for dim in (*field.layout.levels, *field.plane.dims)}
    positions = [
        n for n in first.variables if is_position(catalog, n) and dims & {*catalog[n].dims}
    ]
    coordinates = {
        n: catalog.values(n)
        for n in {*filter(catalog.coordinate, dims), *positions}
        if n in first.variables
    }
    for source, record in zip(others.sources, others.records, strict=True):
        differs = f"The grid of {source.label} differs from that of {first.label}"
        for dim in sorted(dims):
            if (size := source.sizes.get(dim, 0)) != first.sizes[dim]:
                raise ValueError(f"{differs}: {dim} has {size} points, not {first.sizes[dim]}.")
        for field in fields:
            own, needed = (
                source.variables.get(field.name),
                {*field.layout.levels, *field.plane.dims},
            )
            if own is None or {d for d, n in own.sizes.items() if n > 1} - {
                others.dim,
                *record,
            } != {d for d in needed if first.sizes[d] > 1}:
                raise ValueError(
                    f"{source.label} has no variable {field.name} shaped as in {first.label}."
                )
            stated = (str(x.variables[field.name].attrs.get("units", "")) for x in (source, first))
            if all(both := list(stated)) and units.conversion(*both) != (1, 0):
                raise ValueError(
                    f"{field.name} is in {both[0]} in {source.label}, but in {both[1]} in "
                    f"{first.label}."
                )
        for name, values in coordinates.items():
            if source is first and others.dim not in catalog[name].dims:
                continue
            if name not in source.variables or not _same(
                source, record, others.dim, name, catalog.axes(name), values
            ):
                raise ValueError(
                    f"{differs}, in {name}."
                    if source is not first
                    else f"The members' grids differ in {name}."
                )


def _same(
    source: Source, record: dict, dim: str | None, name: str, axes: tuple, values: np.ndarray
) -> bool:
    own = Layout(name, (), axes).read(source, record, (slice(None),) * len(axes), dim)
    return own.shape[2:] == values.shape and np.allclose(
        own, values, rtol=2e-7, atol=0, equal_nan=True
    )


def dates_at(source: Source, record: dict[str, int]) -> tuple[np.ndarray, str]:
    seconds, dims, calendar = dates_of(Catalog(source))
    return np.ravel(seconds[tuple(record.get(dim, slice(None)) for dim in dims)]), calendar


def date_of(members: Members) -> tuple[float, str]:
    """The members' date and calendar, with a word for each that has another."""
    found = [dates_at(*own) for own in zip(members.sources, members.records, strict=True)]
    calendar, dates = found[0][1], np.concatenate([dates for dates, _ in found]).round()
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
