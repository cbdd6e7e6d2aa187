"""Reading the drafts back, before they replace anything.

What was analysed is read with the library's own masking and scaling, as a user would read it. All
else must have the forecast's stored values and attributes, and so reads the same in any library.
"""

import contextlib
import dataclasses
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import NoReturn, TypeVar

import numpy as np

from ..formats.blocks import blocks, blocks_of_other_records
from ..formats.datasets import is_zarr, open_source
from ..formats.netcdf import LOCK
from ..formats.output import WriteError
from ..formats.packing import FILLS, PACKING, RANGES, STALE, Packing
from ..formats.source import Source, Stored
from ..grids.field import Field
from ..grids.header import Index
from .scratch import PIECE_BYTES, original
from .write import INCREMENTS_ATTRIBUTE, Writer, completed, pieces

Item = TypeVar("Item")

# An ensemble of up to so many values is checked whole. Of a larger one, a share of the levels is
# checked that falls to this least one, and differs from member to member.
_VALUES_CHECKED_WHOLE = 2**22
_LEAST_SHARE = 1 / 8
# Small pieces spread a sample through the depth, and stay in the processor's cache.
_SAMPLED_PIECE_BYTES = 2**19
# Scaling a value to store it, and again to read it, rounds a few times.
_ROUNDINGS = 4


def check_member(writer: Writer, task: tuple[int, Sequence[Path], Sequence[Path]]) -> None:
    """Raise WriteError unless the drafts of one source hold its analysis, and no other change."""
    number, drafts, finals = task
    # A copy that is held in memory may have been overwritten by the analysis.
    forecast = original(writer.members.sources[number])
    converts = is_zarr(drafts[0]) != is_zarr(forecast.path or drafts[0])
    draft = forecast.view_of([open_source(path) for path in drafts])
    with contextlib.closing(draft):
        check = _Check(writer, number, forecast, draft, finals[0], converts, _sampling_step(writer))
        try:
            check.run()
        except ValueError as error:
            check.fail(str(error).rstrip("."))


def _sampling_step(writer: Writer) -> int:
    sources = writer.members.sources
    values = sum(math.prod(stored.sizes.values()) for stored in sources[0].stored.values())
    share = max(_VALUES_CHECKED_WHOLE / (values * len(sources)), _LEAST_SHARE)
    return math.ceil(1 / share)


@dataclasses.dataclass(frozen=True)
class _Check:
    """The comparison of one source's draft with its forecast and its analysis."""

    writer: Writer
    number: int
    forecast: Source
    draft: Source
    final: Path
    converts: bool  # from NetCDF to Zarr, or back
    step: int  # one piece in so many is compared

    @property
    def zeroed(self) -> list[str]:
        return self.writer.untouched if self.writer.increments else []

    @property
    def written(self) -> list[str]:
        return [*self.writer.fields.by_name, *self.zeroed]

    def fail(self, difference: str) -> NoReturn:
        raise WriteError(
            f"The draft of {self.final} failed its check: {difference}. No file was replaced. If "
            "the disk is sound, this is a fault in jaxda; please report it with the file's header."
        )

    def run(self) -> None:
        for old_file, new_file in zip(self.forecast.files, self.draft.files, strict=True):
            self._check_file(old_file, new_file)
            if len(self.forecast.files) > 1:  # there may be more tiles than can be open at once
                old_file.close()
                new_file.close()
        members = self.writer.members
        record = members.records[self.number]
        for field in self.writer.fields.all:
            for member in range(members.count) if members.dim else [self.number]:
                self._check_field(field, member)
        for name in self.zeroed:
            for index in self._sample(blocks(self.forecast.stored[name], record), self.number):
                is_missing = np.isnan(self.forecast.read(name, index))
                self._require_values(name, index, np.where(is_missing, np.nan, 0), "an increment")
        for name in self.written:
            others = blocks_of_other_records(self.forecast.stored[name], record)
            for index in self._sample(others, self.number):
                if name in self.writer.unpack:
                    self._require_values(name, index, self.forecast.read(name, index), "a forecast")
                else:
                    self._require_unchanged(self.forecast, self.draft, name, index)

    def _sample(self, items: Iterable[Item], turn: int) -> list[Item]:
        """Every `step`-th item, and at least one. Successive turns take different ones."""
        listed = list(items)
        step = max(1, min(self.step, len(listed)))
        return listed[turn % step :: step]

    def _check_file(self, old: Source, new: Source) -> None:
        groups = old.group_paths()
        if set(groups) != set(new.group_paths()):
            self.fail(f"its groups are {new.group_paths()}, and not {groups}")
        if not groups:
            self._check_group(old, new)
            return
        # The netCDF library can crash on a file that is open twice, so each group has its turn.
        with LOCK:
            old.close()
            new.close()
            for group in "", *groups:
                with (
                    contextlib.closing(old.in_group(group, [])) as old_group,
                    contextlib.closing(new.in_group(group, [])) as new_group,
                ):
                    self._check_group(old_group, new_group)

    def _check_group(self, old: Source, new: Source) -> None:
        """Its layout and attributes, and the values of the variables that were only copied."""
        self._require_attributes("the file", old.attrs, new.attrs, [INCREMENTS_ATTRIBUTE])
        written = {self.forecast.location(name): name for name in self.written}
        for name, stored in old.stored.items():
            location = old.location(name)
            if name not in new.stored:
                self.fail(f"it has no variable {location}")
            if self.converts and stored.packing.stored.kind not in "fiu":
                continue  # the two formats lay out text differently
            self._check_header(location, stored, new.stored[name], written.get(location))
            if location not in written:
                for index in self._sample(blocks(stored, {}), self.number):
                    self._require_unchanged(old, new, name, index)

    def _check_header(self, location: str, old: Stored, new: Stored, written: str | None) -> None:
        if list(old.sizes.items()) != list(new.sizes.items()):
            self.fail(f"{location} has the dimensions {new.sizes}, and not {old.sizes}")
        may_change = []
        if written is not None:
            may_change += STALE
            may_change += RANGES if self.writer.increments else ()
        if written in self.writer.unpack:
            may_change += [*PACKING, *FILLS, *RANGES]
        elif old.packing.stored != new.packing.stored:
            self.fail(f"{location} has the type {new.packing.stored}, and not {old.packing.stored}")
        self._require_attributes(location, old.attrs, new.attrs, may_change)

    def _require_attributes(
        self, owner: str, old: Mapping, new: Mapping, may_change: Collection[str]
    ) -> None:
        keys = old.keys() | new.keys()
        if self.converts:
            # Each format has attributes of its own. Those that give the values' meaning must stay.
            keys = old.keys() & {*PACKING, *FILLS, *RANGES, "units"}
        ignored = {key.lower() for key in may_change}
        for key in sorted(keys):
            if key.lower() not in ignored and not _is_same_attribute(old.get(key), new.get(key)):
                self.fail(f"{key} of {owner} is {new.get(key)}, and not {old.get(key)}")

    def _check_field(self, field: Field, member: int) -> None:
        writer = self.writer
        name = field.name
        sizes, _, _, chunks = self.forecast.stored[name]
        field_dims = [*field.layout.levels, *field.plane.dims]
        stored_dims = [dim for dim in sizes if dim in field_dims]
        to_field_order = [stored_dims.index(dim) for dim in field_dims]
        fixed = {dim: 0 for dim in sizes if dim not in field_dims}
        fixed |= writer.members.records[self.number]
        if writer.members.dim:
            fixed[writer.members.dim] = member
        piece_bytes = PIECE_BYTES if chunks else _SAMPLED_PIECE_BYTES
        for part, span in self._sample(pieces(writer.fields, field, chunks, piece_bytes), member):
            index = fixed | part
            forecast_index = writer.members.with_stand_in(index)
            expected = writer.results.get(writer.fields.group_of(field), member, span)
            keeps_cells = np.isnan(expected).any()
            if keeps_cells or writer.increments or len(field.plane.copies[0]):
                before = self.forecast.read(name, forecast_index).transpose(to_field_order)
                before = before.reshape(expected.shape)
                expected = completed(field, before, expected)
                if writer.increments:
                    expected = expected - before
            shape = [len(range(sizes[dim])[part.get(dim, slice(None))]) for dim in field_dims]
            expected = expected.reshape(shape).transpose(np.argsort(to_field_order).astype(int))
            self._require_values(name, index, expected, "an analysis")

    def _require_values(self, name: str, index: Index, expected: np.ndarray, what: str) -> None:
        """The draft reads as `expected`, which is NaN where a cell is to be missing."""
        values = self.draft.read_as_user(name, index)
        differs = values != expected
        if not differs.any():
            return
        is_missing = np.isnan(expected)
        is_wrong = np.array(differs & ~is_missing)
        if is_wrong.any():
            allowed = _precision(self.draft.stored[name].packing, expected[is_wrong], values.dtype)
            is_wrong[is_wrong] = ~(abs(values[is_wrong] - expected[is_wrong]) <= allowed)
        if name in self.writer.unpack:
            is_wrong |= is_missing & ~np.isnan(values)
        elif self.writer.increments:
            is_wrong |= is_missing & ~np.isnan(self.draft.read(name, index))
        elif is_missing.any():
            before = self.forecast.raw(name, self.writer.members.with_stand_in(index))
            self._require_stored(self.draft, name, index, before, is_missing)
        if is_wrong.any():
            self._fail_at(self.draft, name, index, is_wrong, values, expected, what)

    def _require_unchanged(self, old: Source, new: Source, name: str, index: Index) -> None:
        self._require_stored(new, name, index, old.raw(name, index), np.True_)

    def _require_stored(
        self, new: Source, name: str, index: Index, before: np.ndarray, where: np.ndarray | np.bool_
    ) -> None:
        after = new.raw(name, index)
        is_wrong = _differences(before, after) & where
        if is_wrong.any():
            self._fail_at(new, name, index, is_wrong, after, before, "a stored forecast")

    def _fail_at(
        self,
        source: Source,
        name: str,
        index: Index,
        is_wrong: np.ndarray,
        values: np.ndarray,
        expected: np.ndarray,
        what: str,
    ) -> NoReturn:
        first = np.unravel_index(np.argmax(is_wrong), np.shape(is_wrong))
        offsets = iter(first)
        positions = []
        for dim in source.stored[name].sizes:
            position = index.get(dim, slice(None))
            if isinstance(position, slice):
                position = (position.start or 0) + next(offsets)
            positions.append(f"{dim}={position}")
        self.fail(
            f"{source.location(name)}[{', '.join(positions)}] reads as {values[first]}, for {what} "
            f"of {expected[first]} (cells that differ in this block: {np.count_nonzero(is_wrong)})"
        )


def _precision(packing: Packing, expected: np.ndarray, read_as: np.dtype) -> np.ndarray:
    """How far a value may lie from `expected` only through being stored and read."""
    limits = np.finfo(min(packing.unpacked, read_as, key=lambda dtype: dtype.itemsize))
    rounding = _ROUNDINGS * (limits.eps * (abs(expected) + abs(packing.offset)) + limits.tiny)
    if packing.is_integer:
        return rounding + abs(packing.scale) / 2
    return rounding


def _differences(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Where two arrays of one shape differ. NaN equals NaN."""
    if before.dtype.kind in "OV":
        pairs = zip(before.flat, after.flat, strict=True)
        return np.array([not _is_same_item(*pair) for pair in pairs], bool).reshape(before.shape)
    differs = np.asarray(before != after)
    if differs.any() and before.dtype.kind in "fcmM":
        return differs & ~(np.isnan(before) & np.isnan(after))
    return differs


def _is_same_item(before: object, after: object) -> bool:
    """For the items of compound and variable-length types."""
    old = np.asarray(before)
    new = np.asarray(after)
    if old.dtype.names:
        return all(_is_same_item(old[name], new[name]) for name in old.dtype.names)
    return np.array_equal(old, new, equal_nan=old.dtype.kind == new.dtype.kind == "f")


def _is_same_attribute(old: object, new: object) -> bool:
    if isinstance(old, np.ndarray | np.generic) or isinstance(new, np.ndarray | np.generic):
        return _is_same_item(np.asarray(old).ravel(), np.asarray(new).ravel())
    # Zarr's attributes may be nested in any way, and may hold NaN, which differs from itself.
    return old == new or repr(old) == repr(new)
