"""Reading the few cells that lie beside observations."""

from typing import NamedTuple

import numpy as np

from ..files.workers import Workers
from ..grids.field import Field
from ..grids.formulas import Column
from ..grids.levels import MEASURES, Bracket, bracket
from ..grids.plane import Window
from ..state.reader import Block, StateReader

# Columns are probed in batches of about so many values, to keep their heights small in memory.
_PROBED_VALUES = 2**19


class _CellTask(NamedTuple):
    field: str
    window: Window
    levels: np.ndarray
    columns: np.ndarray  # flat places in the window


def gather(reader: StateReader, cells: np.ndarray, workers: Workers) -> Block:
    """Cells in rising order, as a block of one value in each column."""
    fields = reader.fields
    tasks, destinations = [], []
    for field in fields.all:
        first, levels, columns = fields.cells_of(field, cells)
        for window in reader.windows[fields.group_of(field)]:
            inside, local = field.plane.find_in(window, columns)
            if not len(inside):
                continue
            # Patterns are compiled for the shapes of the planned windows.
            if reader.patterns is None:
                window = field.plane.window_around(columns[inside])
                local = field.plane.find_in(window, columns[inside])[1]
            tasks.append(_CellTask(field.name, window, levels[inside], local))
            destinations.append(first + inside)

    dtype = np.result_type(*(group.dtype for group in fields.groups))
    shape = (reader.members.count, 1, len(cells))
    layers: dict[str, np.ndarray] = {"members": np.zeros(shape, dtype)}
    places = np.zeros((len(cells), max(group.plane.place_count for group in fields.groups)))
    for where, part in zip(destinations, workers.map(_read_cells, reader, tasks), strict=True):
        places[where, : part.places.shape[1]] = part.places
        for name, values in part.layers().items():
            if name not in layers:
                layers[name] = np.zeros((*values.shape[:-1], len(cells)), values.dtype)
            layers[name][..., where] = values
    return Block(places=places, **layers)  # pyright: ignore[reportArgumentType]


def _read_cells(reader: StateReader, task: _CellTask) -> Block:
    block = reader.read([reader.fields.by_name[task.field]], task.window)
    block.remembered = None
    return block.cells(task.levels, task.columns)


class Probes(NamedTuple):
    """Values to find in single columns, whose levels differ from member to member."""

    first_level: np.ndarray  # of the column, among the field's levels
    column: np.ndarray
    measure: np.ndarray
    value: np.ndarray


class Probed(NamedTuple):
    lower: np.ndarray  # the level before the value, in the members' mean column
    upper: np.ndarray  # the level after it
    share: np.ndarray  # the weight of `upper`
    side: np.ndarray
    # Each member's value in its own column, less that by the mean column's weights.
    excess: np.ndarray

    @classmethod
    def blank(cls, count: int, members: int, dtype: np.dtype) -> "Probed":
        lower, upper, side = np.zeros((3, count), int)
        return cls(lower, upper, np.zeros(count), side, np.zeros((count, members), dtype))


def probe(reader: StateReader, field: Field, probes: Probes, workers: Workers) -> Probed:
    windows = reader.windows[reader.fields.group_of(field)]
    by_window = [field.plane.find_in(window, probes.column)[0] for window in windows]
    by_window = [inside for inside in by_window if len(inside)]
    tasks = [(field.name, Probes(*(x[inside] for x in probes))) for inside in by_window]
    probed = Probed.blank(len(probes.column), reader.members.count, field.dtype)
    parts = workers.map(_probe_window, reader.members_only(), tasks)
    for inside, part in zip(by_window, parts, strict=True):
        for whole, values in zip(probed, part, strict=True):
            whole[inside] = values
    return probed


def _probe_window(reader: StateReader, task: tuple[str, Probes]) -> Probed:
    field, probes = reader.fields.by_name[task[0]], task[1]
    assert field.vertical is not None
    window = field.plane.window_around(probes.column)
    local = field.plane.find_in(window, probes.column)[1]
    values = reader.values(field, window)
    values = np.where(field.wet(values, reader.members.read, window), values, np.nan)
    probed = Probed.blank(len(local), len(values), np.dtype(float))
    for measure in np.unique(probes.measure):
        is_pressure = MEASURES[measure] == "pressure"
        varying = field.vertical.by(*(["pressure"] if is_pressure else ["depth", "height"]))
        assert varying is not None
        terms = varying.terms_at(reader.members.read, window)
        rows = np.flatnonzero(probes.measure == measure)
        for batch in np.array_split(rows, 1 + len(rows) * values[..., 0].size // _PROBED_VALUES):
            columns = varying.column({name: x[..., local[batch]] for name, x in terms.items()})
            mean_column = Column._make(
                None if x is None else x.mean(0, float, keepdims=True) for x in columns
            )
            in_own = bracket(columns, measure, probes.value[batch])
            in_mean = bracket(mean_column, measure, probes.value[batch])
            where = probes.first_level[batch], local[batch]
            excess = _between(values, *where, in_own) - _between(values, *where, in_mean)
            probed.lower[batch] = in_mean.lower[0]
            probed.upper[batch] = in_mean.upper[0]
            probed.share[batch] = in_mean.share[0]
            probed.side[batch] = in_mean.side[0]
            probed.excess[batch] = np.nan_to_num(excess).T
    return probed


def _between(
    values: np.ndarray,
    first_level: np.ndarray,
    column: np.ndarray,
    levels: Bracket,
) -> np.ndarray:
    """Each member's value between two levels; that of the one, where the other is dry."""
    members = np.arange(len(values))[:, None]
    below = values[members, first_level + levels.lower, column]
    above = values[members, first_level + levels.upper, column]
    below = np.where(np.isnan(below), above, below)
    above = np.where(np.isnan(above), below, above)
    return below + levels.share * (above.astype(float) - below)
