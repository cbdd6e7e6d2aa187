"""The analysed variables as groups of columns, read a window at a time."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ..files.workers import Workers
from ..grids.field import Field
from ..grids.plane import Plane, Window
from ..grids.sphere import unit_vectors
from ..localization.geometry import EARTH_RADIUS_KM
from .members import Members
from .vertical import Upright

UNSEEN = np.iinfo(np.int32).max


@dataclasses.dataclass
class Block:
    """Some columns of the state. Arrays end in (values, columns)."""

    members: np.ndarray
    wet: np.ndarray
    places: np.ndarray  # (columns, 3) in km on the Earth, or the plane's own coordinates
    upright: np.ndarray | None = None  # (values, columns or 1)
    patterns: np.ndarray | None = None
    numbers: np.ndarray | None = None  # in the whole state
    memory: np.ndarray | None = None  # the adaptive inflation
    slots: np.ndarray | None = None  # among the cells that the solve saw, or `UNSEEN`
    origin: tuple[Plane, Window] | None = None


class Patterns(Protocol):
    def rows(self, state: "State") -> int:
        """How many fields' worth of memory it takes to make them."""
        ...

    def read(self, state: "State", field: Field, window: Window, wet: np.ndarray) -> np.ndarray: ...

    def prepared(self, state: "State", workers: Workers) -> "Patterns":
        """With what needs a pass over the whole state."""
        ...

    def closed(self) -> "Patterns": ...


class Group(NamedTuple):
    """The fields on one plane. Their levels, one after another, are a column's values."""

    plane: Plane
    fields: list[Field]

    @property
    def spans(self) -> list[slice]:
        ends = np.cumsum([0, *(field.levels for field in self.fields)]).tolist()
        return list(itertools.starmap(slice, itertools.pairwise(ends)))

    @property
    def values(self) -> int:
        return sum(field.levels for field in self.fields)

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(*(field.dtype for field in self.fields))


def embedded(plane: Plane, points: np.ndarray) -> np.ndarray:
    return points if plane.positions is None else EARTH_RADIUS_KM * unit_vectors(*points.T)


@dataclasses.dataclass(frozen=True)
class State:
    members: Members
    fields: dict[str, Field]
    windows: Sequence[Sequence[Window]] = ()  # of each group
    upright: Upright | None = None
    patterns: Patterns | None = None
    numbers: dict[str, np.ndarray] | None = None
    memory: Members | float | None = None

    @functools.cached_property
    def groups(self) -> list[Group]:
        planes = dict.fromkeys(field.plane for field in self.fields.values())
        return [Group(own, [f for f in self.fields.values() if f.plane is own]) for own in planes]

    @functools.cached_property
    def starts(self) -> dict[str, int]:
        """A cell's number is its field's start, plus its place in (levels, columns)."""
        sizes = [field.size for field in self.fields.values()]
        return dict(zip(self.fields, itertools.accumulate(sizes, initial=0), strict=False))

    @property
    def parts(self) -> list[tuple[int, int]]:
        """Each window, as the numbers of its group and of itself."""
        return [(g, w) for g, own in enumerate(self.windows) for w in range(len(own))]

    def group_of(self, field: Field) -> int:
        return next(g for g, group in enumerate(self.groups) if group.plane is field.plane)

    def values(self, field: Field, window: Window, members: Members | None = None) -> np.ndarray:
        values = (members or self.members).read(field.layout, window)
        return values.reshape(*values.shape[:2], -1)

    def read(self, fields: Sequence[Field], window: Window) -> Block:
        plane, reader = fields[0].plane, self.members.read
        columns, spans = plane.columns(window), Group(plane, list(fields)).spans
        members = np.empty(
            (self.members.count, spans[-1].stop, len(columns)),
            np.result_type(*(f.dtype for f in fields)),
        )
        wet = np.empty(members.shape[1:], bool)
        for field, span in zip(fields, spans, strict=True):
            members[:, span] = own = self.values(field, window)
            wet[span] = field.wet(own, reader, window)
        places = embedded(plane, plane.points(columns))
        block = Block(members, wet & np.isfinite(places).all(1), places, origin=(plane, window))
        if self.upright is not None:
            each = [self.upright.at(field, reader, window) for field in fields]
            width = max(own.shape[1] for own in each)
            block.upright = np.concatenate([np.broadcast_to(x, (len(x), width)) for x in each])
            block.wet &= np.isfinite(block.upright)
        if self.patterns is not None:
            each = [
                self.patterns.read(self, f, window, block.wet[s])
                for f, s in zip(fields, spans, strict=True)
            ]
            block.patterns = np.concatenate(each, 1)
        if self.numbers is not None:
            block.numbers = np.concatenate(
                [self.numbers[field.name][:, columns] for field in fields]
            )
        if isinstance(self.memory, Members):
            each = [self.values(field, window, self.memory)[0] for field in fields]
            block.memory = np.nan_to_num(np.concatenate(each), nan=1).astype(float)
        elif self.memory is not None:
            block.memory = np.full(wet.shape, self.memory)
        return block


def within(plane: Plane, window: Window, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which columns of a plane are in a window, and their places in it."""
    inside, local = np.ones(len(columns), bool), np.zeros(len(columns), int)
    for index, part in zip(
        np.unravel_index(columns, plane.shape) if window else (), window, strict=True
    ):
        inside &= (index >= part.start) & (index < part.stop)
        local = local * (part.stop - part.start) + index - part.start
    return np.flatnonzero(inside), local[inside]


def around(plane: Plane, columns: np.ndarray) -> Window:
    """The least window that holds these columns."""
    indices = np.unravel_index(columns, plane.shape) if plane.axes else ()
    return tuple(slice(int(index.min()), int(index.max()) + 1) for index in indices)
