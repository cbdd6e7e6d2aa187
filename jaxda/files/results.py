"""Where each window's analysis waits until it is written."""

import abc
from typing import final

import numpy as np

from ..grids.field import Field
from ..state.reader import Part, StateReader
from .scratch import Scratch, Staged, whole_file


class Results(abc.ABC):
    """Windows go in as (rows, values, columns), and fields come out a row at a time.

    The rows are the members, and then whatever is remembered for the next analysis.
    """

    def __init__(self, reader: StateReader) -> None:
        self.groups = reader.fields.groups
        self.windows = reader.windows

    @abc.abstractmethod
    def put(self, part: Part, rows: np.ndarray) -> None:
        """Keep one window, which has NaN where nothing was analysed. It may be put twice."""

    @abc.abstractmethod
    def _window(self, part: Part, row: int, span: slice) -> np.ndarray:
        """These values of one row of a window, in any shape."""

    def get(self, group: int, row: int, span: slice) -> np.ndarray:
        """(span, *plane), of one row. A cell that was not analysed is NaN, or as it was."""
        plane, dtype = self.groups[group].plane, self.groups[group].dtype
        values = np.empty((span.stop - span.start, *plane.shape), dtype)
        for number, window in enumerate(self.windows[group]):
            view = values[:, *window]
            view[...] = self._window(Part(group, number), row, span).reshape(view.shape)
        return values


class ResultsInMemory(Results):
    def __init__(self, reader: StateReader) -> None:
        super().__init__(reader)
        self._kept: dict[Part, np.ndarray] = {}

    def put(self, part: Part, rows: np.ndarray) -> None:
        self._kept[part] = rows

    def _window(self, part: Part, row: int, span: slice) -> np.ndarray:
        return self._kept[part][row, span]


@final
class ResultsOnDisk(Results):
    def __init__(self, reader: StateReader, scratch: Scratch) -> None:
        super().__init__(reader)
        self._folder = scratch.folder

    def put(self, part: Part, rows: np.ndarray) -> None:
        with whole_file(self._folder / f"{part.group}-{part.window}") as file:
            file.write(np.ascontiguousarray(rows).data)

    def _window(self, part: Part, row: int, span: slice) -> np.ndarray:
        group = self.groups[part.group]
        columns = len(group.plane.columns(self.windows[part.group][part.window]))
        offset = (row * group.values + span.start) * columns * group.dtype.itemsize
        path = self._folder / f"{part.group}-{part.window}"
        return np.fromfile(path, group.dtype, (span.stop - span.start) * columns, offset=offset)


@final
class ResultsInPlace(ResultsInMemory):
    """Writes the analysis over members that are held in memory, so they need no second copy."""

    def __init__(self, reader: StateReader) -> None:
        super().__init__(reader)
        self._members = reader.members

    def put(self, part: Part, rows: np.ndarray) -> None:
        group, window = self.groups[part.group], self.windows[part.group][part.window]
        count = self._members.count
        for field, span in zip(group.fields, group.spans, strict=True):
            for member in range(count):
                view = self._held(field, member)[..., *window]
                analysis = rows[member, span].reshape(view.shape)
                analysis = self._source(member).stored[field.name].packing.off_fills(analysis)
                np.copyto(view, analysis, "same_kind", where=~np.isnan(analysis))
        super().put(part, rows[count:].copy())

    def get(self, group: int, row: int, span: slice) -> np.ndarray:
        if row >= self._members.count:
            return super().get(group, row - self._members.count, span)
        spans = zip(self.groups[group].fields, self.groups[group].spans, strict=True)
        field, whole = next((f, s) for f, s in spans if s.start <= span.start < s.stop)
        levels = self._held(field, row).reshape(field.levels, *field.plane.shape)
        packing = self._source(row).stored[field.name].packing
        return packing.decode(levels[span.start - whole.start : span.stop - whole.start])

    def _source(self, member: int) -> Staged:
        source = self._members.sources[0 if self._members.dim else member]
        assert isinstance(source, Staged)
        return source

    def _held(self, field: Field, member: int) -> np.ndarray:
        """A view of one member's field, as (*level axes, *plane)."""
        fixed = {self._members.dim: member} if self._members.dim else {}
        return self._source(member).view(
            field.name, fixed, [*field.layout.levels, *field.plane.dims]
        )


def can_replace_forecast(reader: StateReader) -> bool:
    """Whether the writer can do without the forecast: it is in plain floats, with no copies."""
    for field in reader.fields.all:
        packings = [source.stored[field.name].packing for source in reader.members.sources]
        if len(field.plane.copies[0]) or any(p.packed or p.is_integer for p in packings):
            return False
    return True
