"""Writing each member's analysis into a copy of the file that it came from."""

import dataclasses
import secrets
import shutil
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import netCDF4
import numpy as np

from ..formats.blocks import blocks, blocks_of_other_records
from ..formats.datasets import convert, is_zarr
from ..formats.drafts import Draft, drafted, unpacked_fill
from ..formats.netcdf import LOCK
from ..formats.output import write_errors
from ..formats.packing import CHECKSUMS, EXTREMES, RANGES, Packing
from ..formats.source import Source
from ..foundation.atomic import draft_of, flush, remove
from ..grids.copies import values_of_copies
from ..grids.field import Field
from ..state.fields import StateFields
from ..state.members import Members
from .results import Results
from .scratch import PIECE_BYTES, original

# A piece may grow so many times to hold a whole chunk, which is then compressed only once.
_MOST_PIECES_IN_A_CHUNK = 4
INCREMENTS_ATTRIBUTE = "jaxda_increments"


def must_unpack(
    members: Members,
    extremes: Mapping[str, tuple[np.ndarray, np.ndarray]],
    increments: bool,
    untouched: Sequence[str] = (),
) -> set[str]:
    """What one member cannot pack is unpacked in all, so that they keep one layout.

    `extremes` are the least and the greatest value of each field's analysis, for each member.
    With `increments`, the `untouched` fields are written too, as exactly 0.
    """
    names = {name for name in extremes if original(members.sources[0]).rounds(name)}
    for name in untouched if increments else ():
        if any(source.stored[name].packing.packed for source in members.sources):
            names.add(name)
    for name, (least, most) in extremes.items():
        for member in range(members.count):
            packing = members.sources[0 if members.dim else member].stored[name].packing
            fits = np.isnan(least[member]) or packing.holds(least[member], most[member])
            if not fits or (increments and packing.is_integer):
                names.add(name)
    return names


def pieces(
    fields: StateFields, field: Field, chunks: dict[str, int] | None, piece_bytes: int = PIECE_BYTES
) -> Iterator[tuple[dict, slice]]:
    """Runs of whole levels, as an index into the variable and a span of its group's values."""
    start = fields.span_of(field).start
    if not field.level_axes:
        yield {}, slice(start, start + 1)
        return
    axis = field.level_axes[0]
    size = len(axis.values)
    planes_per_index = field.levels // size
    chunk = chunks[axis.dim] if chunks else 1
    step = max(1, piece_bytes // np.dtype(float).itemsize // (planes_per_index * field.plane.size))
    step = max(step // chunk * chunk, min(chunk, _MOST_PIECES_IN_A_CHUNK * step))
    for first in range(0, size, step):
        last = min(first + step, size)
        span = slice(start + first * planes_per_index, start + last * planes_per_index)
        yield {axis.dim: slice(first, last)}, span


@dataclasses.dataclass(frozen=True)
class Writer:
    """What the tasks that write the members share."""

    members: Members
    fields: StateFields
    results: Results
    scratch: Path | None  # where a task that may run twice writes first
    unpack: set[str]
    increments: bool
    untouched: list[str]  # fields whose increment is 0


def write_member(writer: Writer, task: tuple[int, Sequence[Path], Sequence[Path]]) -> None:
    """One task for each source, so that no two workers ever write the same file.

    The task has the source's number, and a draft and a final path for each of its files.
    """
    number, drafts, finals = task
    source = writer.members.sources[number]
    if writer.scratch is None:
        copies = [draft_of(final.absolute()) for final in finals]
    else:
        copies = [writer.scratch / secrets.token_hex(6) for _ in finals]
    try:
        with write_errors(finals[0]):
            with drafted(original(source), copies, writer.unpack) as file:
                for field in writer.fields.all:
                    _write_field(writer, file, number, field)
                if writer.increments:
                    _mark_as_increments(writer, file, number)
            for copy, draft, final in zip(copies, drafts, finals, strict=True):
                _hand_over(copy, draft, final)
    finally:
        for copy in copies:
            remove(copy)


def _hand_over(copy: Path, draft: Path, final: Path) -> None:
    """Make a finished copy the draft, in the format that the final name asks for."""
    converted = copy.with_name(f"{copy.stem}.converted.part")
    try:
        changes_format = final.suffix == (".nc" if is_zarr(copy) else ".zarr")
        if changes_format:
            convert(copy, converted)
        written = converted if changes_format else copy
        flush(written)
        remove(draft)
        shutil.move(written, draft)
    finally:
        remove(converted)


def _write_field(writer: Writer, file: Draft, number: int, field: Field) -> None:
    """Write one field of every member in the source `number`, piece by piece."""
    name = field.name
    members = writer.members
    source = members.sources[number]
    record = members.records[number]
    sizes, attrs, packing, chunks = source.stored[name]
    field_dims = [*field.layout.levels, *field.plane.dims]
    stored_dims = [dim for dim in sizes if dim in field_dims]
    to_field_order = [stored_dims.index(dim) for dim in field_dims]
    unpacks = name in writer.unpack
    needs_forecast = (
        writer.increments or unpacks or len(field.plane.copies[0]) or attrs.keys() & EXTREMES
    )
    extremes = [np.inf, -np.inf]
    held_members = range(members.count) if members.dim else [number]
    for member in held_members:
        fixed = {dim: 0 for dim in sizes if dim not in field_dims} | record
        if members.dim:
            fixed[members.dim] = member
        for part, span in pieces(writer.fields, field, chunks):
            raw = _stored_forecast(members, number, name, fixed | part)
            # NaN marks the cells that keep their stored value.
            after = writer.results.get(writer.fields.group_of(field), member, span)
            if needs_forecast:
                before = packing.decode(raw.transpose(to_field_order)).reshape(after.shape)
                after = completed(field, before, after)
                if writer.increments:
                    after = after - before
                extremes = _widened(extremes, after.astype(packing.unpacked))
                if unpacks:
                    raw = np.full(
                        raw.shape, unpacked_fill(original(source), name), packing.unpacked
                    )
                elif writer.increments:
                    _mark_invalid_as_missing(raw, packing)
                else:
                    after[after == before] = np.nan
            view = raw.transpose(to_field_order)
            after = after.reshape(view.shape)
            np.copyto(view, after if unpacks else packing.encode(after), "unsafe", ~np.isnan(after))
            file.put(name, source.selection(name, fixed | part), raw)
    if unpacks:
        _copy_other_records(file, source, name, record)
    file.mark(name, _changed_attributes(writer, number, name, extremes))


def _stored_forecast(members: Members, number: int, name: str, index: dict) -> np.ndarray:
    """A copy of the stored values. A failed member's own must not survive, even on land."""
    source = members.sources[number]
    forecast_index = members.with_stand_in(index)
    if forecast_index != index:
        source = original(source)  # a copy in memory may hold the stand-in's analysis by now
    return np.array(source.raw(name, forecast_index), source.stored[name].packing.stored)


def _mark_invalid_as_missing(raw: np.ndarray, packing: Packing) -> None:
    """Increments have no valid range, so a cell that only the range had masked needs a fill."""
    is_invalid = np.isnan(packing.decode(raw)) & ~np.isnan(raw) & ~np.isin(raw, packing.fills)
    raw[is_invalid] = packing.fill


def completed(field: Field, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """The analysis with the grid's repeated columns set, and the forecast where there is none."""
    copies = field.plane.copies
    flat_before = before.reshape(len(before), -1)
    flat_after = after.reshape(len(after), -1)
    flat_after[:, copies[0]] = values_of_copies(flat_before, flat_after, copies)
    return np.where(np.isnan(after), before, after)


def _widened(extremes: list[float], values: np.ndarray) -> list[float]:
    least = np.fmin(extremes[0], np.fmin.reduce(values, None))
    most = np.fmax(extremes[1], np.fmax.reduce(values, None))
    return [least, most]


def _changed_attributes(writer: Writer, number: int, name: str, extremes: list[float]) -> dict:
    """New values for the attributes that the analysis made stale. None removes one."""
    sizes, attrs, packing, _ = writer.members.sources[number].stored[name]
    changes: dict = {key: None for key in attrs if key.lower() in CHECKSUMS}
    # A range would also have to cover other records, and might be in packed units.
    has_records = writer.members.records[number].keys() & sizes.keys()
    is_known = not packing.is_integer and not has_records and extremes[0] <= extremes[1]
    for key, which in EXTREMES.items():
        if key in attrs:
            changes[key] = np.array(extremes, packing.unpacked)[which] if is_known else None
    if writer.increments and name not in writer.unpack:
        changes |= {key: None for key in RANGES if key in attrs}
    return changes


def _copy_other_records(file: Draft, source: Source, name: str, record: dict[str, int]) -> None:
    source = original(source)
    for index in blocks_of_other_records(source.stored[name], record):
        values = source.read(name, index)
        values = np.where(np.isnan(values), unpacked_fill(source, name), values)
        file.put(name, source.selection(name, index), values)


def _mark_as_increments(writer: Writer, file: Draft, number: int) -> None:
    for name in writer.untouched:
        _write_zeros(writer, file, number, name)
        file.mark(name, _changed_attributes(writer, number, name, [0.0, 0.0]))
    file.mark(None, {INCREMENTS_ATTRIBUTE: " ".join(writer.fields.by_name)})


def _write_zeros(writer: Writer, file: Draft, number: int, name: str) -> None:
    """Write the increment of a field that was not analysed. Its missing cells stay missing."""
    source = original(writer.members.sources[number])
    record = writer.members.records[number]
    packing = source.stored[name].packing
    for index in blocks(source.stored[name], record):
        raw = np.array(source.raw(name, index), packing.stored)
        is_missing = np.isnan(packing.decode(raw))
        if name in writer.unpack:
            raw = np.where(is_missing, unpacked_fill(source, name), 0).astype(packing.unpacked)
        else:
            _mark_invalid_as_missing(raw, packing)
            raw[~is_missing] = packing.encode(np.zeros((), packing.stored))
        file.put(name, source.selection(name, index), raw)
    if name in writer.unpack:
        _copy_other_records(file, source, name, record)


class SideVariable(NamedTuple):
    """Rows of the results that go on to the next analysis, for one field."""

    name: str
    field: Field
    rows: range
    row_dim: str | None  # None for a single row
    attrs: dict[str, str]


def write_side_file(
    path: Path,
    attrs: Mapping[str, object],
    variables: list[SideVariable],
    numbers: Mapping[str, np.ndarray],
    writer: Writer,
) -> None:
    with LOCK, netCDF4.Dataset(path, "w") as file:
        file.setncatts(dict(attrs))
        for name, number in numbers.items():
            file.createVariable(name, "f8")[...] = number
        for side in variables:
            _write_side_variable(file, side, writer)


def _write_side_variable(file: netCDF4.Dataset, side: SideVariable, writer: Writer) -> None:
    field = side.field
    group = writer.fields.group_of(field)
    axes = [*field.level_axes, *field.plane.axes]
    for axis in axes:
        if axis.dim not in file.dimensions:
            file.createDimension(axis.dim, len(axis.values))
            if axis.named:
                file.createVariable(axis.dim, "f8", [axis.dim])[:] = axis.values
    if side.row_dim is not None and side.row_dim not in file.dimensions:
        file.createDimension(side.row_dim, len(side.rows))
    dims = [*([side.row_dim] if side.row_dim else []), *(axis.dim for axis in axes)]
    variable = file.createVariable(side.name, writer.fields.groups[group].dtype, dims)
    variable.setncatts(side.attrs)
    grid_shape = [len(axis.values) for axis in axes]
    for position, row in enumerate(side.rows):
        for part, span in pieces(writer.fields, field, None):
            values = writer.results.get(group, row, span)
            index = (*([position] if side.row_dim else []), *part.values())
            variable[index or ...] = values.reshape(-1, *grid_shape[1:]) if axes else values[0]
