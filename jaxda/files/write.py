"""Writing each member's analysis into a copy of the file that it came from."""

import dataclasses
import secrets
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path

import netCDF4
import numpy as np

from ..analysis.apply import Applied, with_equal_copies
from ..formats.datasets import convert, is_zarr
from ..formats.drafts import Draft, drafted, unpacked_fill
from ..formats.netcdf import LOCK
from ..formats.output import stamp, write_errors
from ..formats.packing import RANGES
from ..formats.source import Source
from ..foundation.atomic import flush, remove
from ..grids.field import Field
from ..state.reader import State
from .scratch import PIECE_BYTES, Results, Staged

_CHECKSUMS = "checksum", "_checksum", "md5", "sha256"
_EXTREMES = {"actual_range": [0, 1], "actual_min": 0, "actual_max": 1, "data_min": 0, "data_max": 1}
STALE = *_CHECKSUMS, *_EXTREMES


def must_unpack(state: State, applied: Sequence[Applied], increments: bool) -> set[str]:
    """What one member cannot pack is unpacked in all, so that they keep one layout."""
    found, members = set(), state.members
    for name in state.fields:
        tallies = [own.tallies[name] for own in applied if name in own.tallies]
        least, most = (
            np.fmin.reduce([t.least for t in tallies]),
            np.fmax.reduce([t.most for t in tallies]),
        )
        for member in range(members.count):
            packing = members.sources[0 if members.dim else member].stored[name].packing
            if (increments and packing.is_integer) or not (
                np.isnan(least[member]) or packing.holds(least[member], most[member])
            ):
                found.add(name)
    return found


def pieces(
    state: State, field: Field, chunks: dict[str, int] | None
) -> Iterator[tuple[dict, slice]]:
    """Runs of whole levels, as an index into the variable and a span of its group's values."""
    group = state.groups[state.group_of(field)]
    start = group.spans[group.fields.index(field)].start
    if not field.level_axes:
        yield {}, slice(start, start + 1)
        return
    dim, size = field.level_axes[0].dim, len(field.level_axes[0].values)
    each, chunk = field.levels // size, chunks[dim] if chunks else 1
    step = max(1, PIECE_BYTES // 8 // (each * field.plane.size))
    step = max(step // chunk * chunk, min(chunk, 4 * step))
    for first in range(0, size, step):
        last = min(first + step, size)
        yield {dim: slice(first, last)}, slice(start + first * each, start + last * each)


@dataclasses.dataclass(frozen=True)
class Writer:
    state: State
    results: Results
    scratch: Path
    unpack: set[str]
    increments: bool
    untouched: list[str]  # fields whose increment is 0


def write_member(writer: Writer, task: tuple[int, Path, Path]) -> None:
    """One task for each file, so that no two workers ever write the same one."""
    number, draft, final = task
    members, own = writer.state.members, writer.scratch / secrets.token_hex(6)
    source = members.sources[number]
    original = source.source if isinstance(source, Staged) else source
    with write_errors(final):
        with drafted(original, own, writer.unpack) as file:
            for field in writer.state.fields.values():
                _write_field(writer, file, number, field)
            if writer.increments:
                _mark_as_increments(writer, file, source, members.records[number])
        if final.suffix == (".nc" if is_zarr(own) else ".zarr"):
            convert(own, own := own.with_suffix(final.suffix))
        flush(own)
        remove(draft)
        shutil.move(own, draft)


def _write_field(writer: Writer, file: Draft, number: int, field: Field) -> None:
    state, name, members = writer.state, field.name, writer.state.members
    source, order = members.sources[number], [*field.layout.levels, *field.plane.dims]
    sizes, attrs, packing, chunks = source.stored[name]
    turn, extremes = (
        [[d for d in sizes if d in order].index(dim) for dim in order],
        [np.inf, -np.inf],
    )
    for member in range(members.count) if members.dim else [number]:
        fixed = (
            {dim: 0 for dim in sizes if dim not in order}
            | members.records[number]
            | ({members.dim: member} if members.dim else {})
        )
        for part, span in pieces(state, field, chunks):
            raw = np.array(source.raw(name, fixed | part), packing.stored)
            view = raw.transpose(turn)
            after = writer.results.get(state, state.group_of(field), member, span)
            is_plain = not (
                writer.increments
                or name in writer.unpack
                or len(field.plane.copies[0])
                or attrs.keys() & _EXTREMES
            )
            if not is_plain:
                before = packing.decode(view).reshape(after.shape)
                flat = (x.reshape(len(x), -1) for x in (before, after))
                with_equal_copies(*flat, field.plane.copies)  # pyright: ignore[reportCallIssue]
                after = np.where(np.isnan(after), before, after)
                after = after - before if writer.increments else after
                known = after.astype(packing.unpacked)
                extremes = [
                    np.fmin(extremes[0], np.fmin.reduce(known, None)),
                    np.fmax(extremes[1], np.fmax.reduce(known, None)),
                ]
                if name in writer.unpack:
                    raw = np.full(raw.shape, unpacked_fill(source, name), packing.unpacked)
                    view = raw.transpose(turn)
                elif not writer.increments:
                    after[after == before] = np.nan
            after = after.reshape(view.shape)
            np.copyto(
                view,
                after if name in writer.unpack else packing.encode(after),
                "unsafe",
                ~np.isnan(after),
            )
            file.put(name, source.selection(name, fixed | part), raw)
    if name in writer.unpack:
        _copy_other_records(file, source, name, members.records[number])
    marks: dict = {key: None for key in attrs if key.lower() in _CHECKSUMS}
    # A range would also have to cover other records, and might be in packed units.
    is_known = (
        not packing.is_integer
        and not members.records[number].keys() & sizes.keys()
        and extremes[0] <= extremes[1]
    )
    marks |= {
        key: np.array(extremes, packing.unpacked)[which] if is_known else None
        for key, which in _EXTREMES.items()
        if key in attrs
    }
    if writer.increments and name not in writer.unpack:
        marks |= {key: None for key in RANGES if key in attrs}
    file.mark(name, marks)


def _copy_other_records(file: Draft, source: Source, name: str, record: dict[str, int]) -> None:
    source = source.source if isinstance(source, Staged) else source
    for dim, chosen in record.items():
        for other in set(range(source.stored[name].sizes.get(dim, 0))) - {chosen}:
            values = np.nan_to_num(source.read(name, {dim: other}), nan=unpacked_fill(source, name))
            file.put(name, source.selection(name, {dim: other}), values)


def _mark_as_increments(
    writer: Writer, file: Draft, source: Source, record: dict[str, int]
) -> None:
    for name in writer.untouched:
        packing, raw = source.stored[name].packing, source.raw(name, record)
        zero = packing.encode(np.zeros(())) if packing.holds(0, 0) else np.r_[packing.fills, 0][0]
        file.put(
            name, source.selection(name, record), np.where(np.isnan(packing.decode(raw)), raw, zero)
        )
    file.mark(None, {"jaxda_increments": " ".join(writer.state.fields)})


def write_inflation(state: State, results: Results, path: Path) -> None:
    with LOCK, netCDF4.Dataset(path, "w") as file:
        file.setncatts(stamp("inflation", 1))
        for name, field in state.fields.items():
            axes = [*field.level_axes, *field.plane.axes]
            for axis in (own for own in axes if own.dim not in file.dimensions):
                file.createDimension(axis.dim, len(axis.values))
            variable = file.createVariable(
                name, state.groups[state.group_of(field)].dtype, [a.dim for a in axes]
            )
            variable.long_name = f"factor on the forecast variance of {name}"
            for part, span in pieces(state, field, None):
                values = results.get(state, state.group_of(field), state.members.count, span)
                variable[next(iter(part.values()), ...)] = (
                    values.reshape(-1, *variable.shape[1:]) if axes else values
                )
