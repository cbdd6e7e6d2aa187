"""Reading the few cells that lie beside observations."""

from typing import NamedTuple

import numpy as np

from ..files.workers import Workers
from ..grids.formulas import Column
from ..grids.levels import MEASURES, bracket
from ..state.reader import Block, State, around, within

_LAYERS = "members", "wet", "upright", "patterns", "numbers", "memory"


def gather(state: State, cells: np.ndarray, workers: Workers) -> Block:
    """Cells in rising order, as a block of one value in each column."""
    tasks, positions = [], []
    for name, field in state.fields.items():
        first, last = np.searchsorted(cells, (state.starts[name], state.starts[name] + field.size))
        levels, columns = np.divmod(cells[first:last] - state.starts[name], field.plane.size)
        for window in state.windows[state.group_of(field)]:
            if len(own := within(field.plane, window, columns)[0]):
                tasks.append((name, levels[own], columns[own]))
                positions.append(first + own)
    dtype, count = np.result_type(*(group.dtype for group in state.groups)), len(cells)
    width = max(3 if group.plane.positions else len(group.plane.dims) for group in state.groups)
    block = Block(
        np.zeros((state.members.count, 1, count), dtype),
        np.zeros((1, count), bool),
        np.zeros((count, width)),
    )
    for where, part in zip(positions, workers.map(_read_cells, state, tasks), strict=True):
        block.places[where, : part.places.shape[1]] = part.places
        for name in _LAYERS:
            if (values := getattr(part, name)) is not None:
                if getattr(block, name) is None:
                    setattr(block, name, np.zeros((*values.shape[:-1], count), values.dtype))
                getattr(block, name)[..., where] = values
    return block


def _read_cells(state: State, task: tuple[str, np.ndarray, np.ndarray]) -> Block:
    field, levels, columns = state.fields[task[0]], *task[1:]
    window = around(field.plane, columns)
    block, local = state.read([field], window), within(field.plane, window, columns)[1]
    for name in _LAYERS:
        if (values := getattr(block, name)) is not None:
            values = (
                np.broadcast_to(values, (*values.shape[:-2], *block.wet.shape))
                if name == "upright"
                else values
            )
            if name != "wet":
                setattr(block, name, values[..., levels, local][..., None, :])
    return Block(
        **vars(block)
        | {"wet": block.wet[levels, local][None], "places": block.places[local], "origin": None}
    )


def columns_of(block: Block, chosen: np.ndarray) -> Block:
    parts = {
        name: None if (x := getattr(block, name)) is None else x[..., chosen] for name in _LAYERS
    }
    return Block(places=block.places[chosen], **parts)  # pyright: ignore[reportArgumentType]


class Probes(NamedTuple):
    """Values to find in single columns, whose levels differ from member to member."""

    first_level: np.ndarray  # of the column, among the field's levels
    column: np.ndarray
    measure: np.ndarray
    value: np.ndarray


class Found(NamedTuple):
    lower: np.ndarray  # in the members' mean column
    share: np.ndarray
    side: np.ndarray
    # Each member's value in its own column, less that by the mean column's weights.
    excess: np.ndarray


def probe(state: State, name: str, probes: Probes, workers: Workers) -> Found:
    field, count = state.fields[name], len(probes.column)
    windows = state.windows[state.group_of(field)]
    places = [
        own for window in windows if len(own := within(field.plane, window, probes.column)[0])
    ]
    tasks = [(name, Probes(*(x[own] for x in probes))) for own in places]
    found = Found(
        np.zeros(count, int),
        np.zeros(count),
        np.zeros(count, int),
        np.zeros((count, state.members.count), field.dtype),
    )
    for own, part in zip(places, workers.map(_probe_window, state, tasks), strict=True):
        for whole, values in zip(found, part, strict=True):
            whole[own] = values
    return found


def _probe_window(state: State, task: tuple[str, Probes]) -> Found:
    field, probes = state.fields[task[0]], task[1]
    assert field.vertical is not None
    window, count = around(field.plane, probes.column), len(probes.column)
    values, local = state.values(field, window), within(field.plane, window, probes.column)[1]
    wet = field.wet(values, state.members.read, window)
    found = Found(
        np.zeros(count, int), np.zeros(count), np.zeros(count, int), np.zeros((count, len(values)))
    )
    for measure in np.unique(probes.measure):
        varying = field.vertical.by(
            *(["pressure"] if MEASURES[measure] == "pressure" else MEASURES[:2])
        )
        assert varying is not None
        terms, rows = (
            varying.terms_at(state.members.read, window),
            np.flatnonzero(probes.measure == measure),
        )
        for part in np.array_split(rows, 1 + len(rows) * values[..., 0].size // 2**19):
            column, at = (
                varying.column({key: x[..., local[part]] for key, x in terms.items()}),
                local[part],
            )
            mean = Column._make(
                None if x is None else x.mean(0, float, keepdims=True) for x in column
            )
            own, usual = (bracket(x, measure, probes.value[part]) for x in (column, mean))

            def between(
                lower: np.ndarray, share: np.ndarray, at: np.ndarray = at, part: np.ndarray = part
            ) -> np.ndarray:
                levels = [
                    probes.first_level[part] + np.minimum(lower + i, field.depth - 1)
                    for i in (0, 1)
                ]
                one, other = (
                    np.where(wet[k, at], values[np.arange(len(values))[:, None], k, at], np.nan)
                    for k in levels
                )
                one, other = (
                    np.where(np.isnan(one), other, one),
                    np.where(np.isnan(other), one, other),
                )
                return one + share * (other.astype(float) - one)

            found.lower[part], found.share[part], found.side[part] = (x[0] for x in usual)
            found.excess[part] = np.nan_to_num(between(*own[:2]) - between(*usual[:2])).T
    return found
