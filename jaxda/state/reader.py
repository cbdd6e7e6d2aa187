"""Reading an ensemble a window at a time. A state in memory is the case of a single window."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ..grids.field import Field
from ..grids.plane import Plane, Window
from .fields import FieldGroup, StateFields
from .members import Members
from .replacement import Replacement

# In `Block.slots`, marks a cell that no observation reads.
UNSEEN = np.iinfo(np.int32).max


class Part(NamedTuple):
    """One window of one group of fields, by their places in `StateReader.windows`."""

    group: int
    window: int


@dataclasses.dataclass
class Block:
    """Some columns of the state. Every array but `places` ends in (values, columns)."""

    members: np.ndarray
    wet: np.ndarray
    places: np.ndarray  # (columns, 3) in km on the Earth, or the plane's own coordinates
    heights: np.ndarray | None = None  # in the vertical coordinate; one column may serve for all
    numbers: np.ndarray | None = None  # each cell's place in the flat state
    adaptive_inflation: np.ndarray | None = None
    variables: np.ndarray | None = None  # each cell's field by number
    fixed_inflation: np.ndarray | None = None  # where it differs between variables
    patterns: np.ndarray | None = None  # of the covariance
    standardise: np.ndarray | None = None  # takes out each variable's units, to estimate γ
    remembered: np.ndarray | None = None  # what the patterns keep for the next analysis
    slots: np.ndarray | None = None  # among the cells that the solve saw, or `UNSEEN`
    origin: tuple[Plane, Window] | None = None

    def layers(self) -> dict[str, np.ndarray]:
        """The arrays that have an entry for each cell, by name."""
        layers = {
            name: values
            for name, values in vars(self).items()
            if values is not None and name not in ("places", "origin")
        }
        return {
            name: np.broadcast_to(values, (*values.shape[:-2], *self.wet.shape))
            for name, values in layers.items()
        }

    def cells(self, values: np.ndarray, columns: np.ndarray) -> "Block":
        """These cells, as a block with one value in each column."""
        layers = {name: x[..., None, values, columns] for name, x in self.layers().items()}
        return Block(places=self.places[columns], **layers)  # pyright: ignore[reportArgumentType]


class PatternSource(Protocol):
    def add_to(self, block: Block, reader: "StateReader", fields: Sequence[Field]) -> None:
        """Give a block that was just read its `patterns`, and what goes with them."""
        ...


@dataclasses.dataclass(frozen=True)
class StateReader:
    """The members, cut into windows, and whatever else a filter reads beside them."""

    members: Members
    fields: StateFields
    windows: Sequence[Sequence[Window]]  # for each group of fields
    numbers: dict[str, np.ndarray] | None = None  # (levels, columns) for each field
    adaptive_inflation: Members | float | None = None  # stored, or one value to start from
    fixed_inflation: dict[str, float] | None = None
    patterns: PatternSource | None = None
    replacement: Replacement | None = None  # of members that have failed

    @classmethod
    def whole(cls, members: Members, fields: StateFields) -> "StateReader":
        return cls(members, fields, [[group.plane.whole] for group in fields.groups])

    @property
    def parts(self) -> list[Part]:
        return [
            Part(group, window)
            for group, windows in enumerate(self.windows)
            for window in range(len(windows))
        ]

    def members_only(self) -> "StateReader":
        return StateReader(self.members, self.fields, self.windows, replacement=self.replacement)

    def values(self, field: Field, window: Window, members: Members | None = None) -> np.ndarray:
        """(members, levels, columns), of the ensemble or of other states on its grid."""
        members = members or self.members
        values = members.read(field.layout, window)
        values = values.reshape(*values.shape[:2], -1)
        if self.replacement is not None and members is self.members:
            self.replacement.fill_in(values, field, window)
        return values

    def read_part(self, part: Part) -> Block:
        fields = self.fields.groups[part.group].fields
        return self.read(fields, self.windows[part.group][part.window])

    def read(self, fields: Sequence[Field], window: Window) -> Block:
        """For fields that share a plane."""
        block = self.read_forecast(fields, window)
        columns = fields[0].plane.columns(window)
        if self.numbers is not None:
            block.numbers = np.concatenate([self.numbers[f.name][:, columns] for f in fields])
        if self.fixed_inflation is not None:
            factors = [self.fixed_inflation[field.name] for field in fields]
            block.fixed_inflation = np.repeat(factors, [field.levels for field in fields])[:, None]
        if self.patterns is not None:
            self.patterns.add_to(block, self, fields)
        return block

    def read_forecast(self, fields: Sequence[Field], window: Window) -> Block:
        """The members, where they are, and the inflation that they are about to get."""
        group = FieldGroup(fields[0].plane, list(fields))
        places = group.plane.embedded(group.plane.points(group.plane.columns(window)))
        members = np.empty((self.members.count, group.values, len(places)), group.dtype)
        wet = np.empty(members.shape[1:], bool)
        for field, span in zip(fields, group.spans, strict=True):
            field_values = self.values(field, window)
            members[:, span] = field_values
            wet[span] = field.wet(field_values, self.members.read, window)
        wet &= np.isfinite(places).all(1)
        heights = self._heights(fields, window)
        if heights is not None:
            wet &= np.isfinite(heights)
        block = Block(members, wet, places, heights, origin=(group.plane, window))
        numbers = [list(self.fields.by_name).index(field.name) for field in fields]
        levels = [field.levels for field in fields]
        block.variables = np.repeat(numbers, levels).astype(np.int32)[:, None]
        if isinstance(self.adaptive_inflation, Members):
            stored = [self.values(field, window, self.adaptive_inflation)[0] for field in fields]
            block.adaptive_inflation = np.nan_to_num(np.concatenate(stored), nan=1).astype(float)
        elif self.adaptive_inflation is not None:
            block.adaptive_inflation = np.full(wet.shape, self.adaptive_inflation)
        return block

    def _heights(self, fields: Sequence[Field], window: Window) -> np.ndarray | None:
        vertical = self.fields.vertical
        if vertical is None:
            return None
        heights = [vertical.at(field, self.members.read, window) for field in fields]
        width = max(x.shape[1] for x in heights)
        return np.concatenate([np.broadcast_to(x, (len(x), width)) for x in heights])

    def numbered(self, wet_of_parts: Iterable[np.ndarray]) -> "StateReader":
        """With each wet cell's place in the flat state, which its random numbers go by too."""
        masks = {f.name: np.zeros((f.levels, f.plane.size), bool) for f in self.fields.all}
        for part, wet in zip(self.parts, wet_of_parts, strict=True):
            group = self.fields.groups[part.group]
            columns = group.plane.columns(self.windows[part.group][part.window])
            for field, span in zip(group.fields, group.spans, strict=True):
                masks[field.name][:, columns] = wet[span]
        numbers, size = {}, 0
        for name, wet in masks.items():
            numbers[name] = self.fields.by_name[name].numbered(wet, size)
            size += int(wet.sum())
        return dataclasses.replace(self, numbers=numbers)

    @functools.cached_property
    def size(self) -> int:
        """Of the flat state, once it is numbered."""
        assert self.numbers is not None
        return 1 + max(int(numbers.max()) for numbers in self.numbers.values())

    def collect(self, rows_of: Callable[[Block], np.ndarray]) -> np.ndarray:
        """(rows, state), from (rows, values, columns) of each block."""
        flat = None
        for part in self.parts:
            block = self.read_part(part)
            rows = rows_of(block)
            assert block.numbers is not None
            flat = np.empty((len(rows), self.size)) if flat is None else flat
            flat[:, block.numbers[block.wet]] = rows[:, block.wet]
        assert flat is not None
        return flat


def wet_cells(reader: StateReader, part: Part) -> np.ndarray:
    return reader.read_part(part).wet
