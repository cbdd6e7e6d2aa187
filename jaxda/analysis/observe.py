"""The members' values at the observations."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ..files.workers import Workers
from ..formats.table import member_columns
from ..grids.axis import numbers
from ..grids.field import Field
from ..observations.rows import Rows
from ..state.reader import Block, State, embedded
from .gather import Probes, columns_of, gather, probe


@dataclasses.dataclass
class Observed:
    rows: np.ndarray  # of the table
    values: np.ndarray  # (members, observed)
    indices: np.ndarray  # (observed, corners), into `cells`
    weights: np.ndarray  # all 0 for a row that is not interpolated
    cells: Block
    numbers: np.ndarray  # of the cells, as `State.starts` counts
    places: np.ndarray  # (observed, columns), with the vertical last if it is tapered
    # Whose values are given, or of another time, and so are not the cells' weighted sum.
    apart: np.ndarray

    def sum(self, values: np.ndarray) -> np.ndarray:
        """(..., cells) at the observations."""
        total = np.zeros((*values.shape[:-1], len(self.rows)))
        for index, weight in zip(self.indices.T, self.weights.T, strict=True):
            if len(own := np.flatnonzero(weight)):
                for row in np.ndindex(values.shape[:-1]):
                    total[row][own] += values[row][index[own]] * weight[own]
        return total


class Corners(NamedTuple):
    """A row's columns, with two levels in each: (rows, columns, 2)."""

    rows: np.ndarray
    cells: np.ndarray
    across: np.ndarray  # (rows, columns)
    within: np.ndarray
    side: np.ndarray  # (rows, columns), as `bracket` gives it
    excess: np.ndarray | None  # (rows, columns, members)
    beyond: str


def _corners(state: State, field: Field, rows: Rows, own: np.ndarray, workers: Workers) -> Corners:
    outer, levels, plane, reasons = field.locate(rows.table.iloc[own])
    rows.reasons.give_each(own[~rows.given[own]], reasons[~rows.given[own]])
    good, size = reasons == "", field.plane.size
    flat = outer.times(plane, field.depth * size)
    first, across, count = flat.indices[good], flat.weights[good], good.sum()
    shape = (*across.shape, 2)
    level = np.broadcast_to(levels.stencil.indices[good][:, None], shape).copy()
    within = np.broadcast_to(levels.stencil.weights[good][:, None], shape) / (
        2 if field.vertical is None else 1
    )
    side, excess = np.zeros(across.shape, np.int8), None
    row, corner = np.nonzero((levels.measure[good] >= 0)[:, None] & (across > 0))
    if len(row):
        probes = Probes(
            *np.divmod(first[row, corner], size), levels.measure[good][row], levels.value[good][row]
        )
        found = probe(state, field.name, probes, workers)
        level[row, corner] = np.minimum(found.lower[:, None] + np.arange(2), field.depth - 1)
        within[row, corner], side[row, corner] = (
            np.stack([1 - found.share, found.share], 1),
            found.side,
        )
        excess = np.zeros((count, across.shape[1], state.members.count), found.excess.dtype)
        excess[row, corner] = found.excess
    beyond = (
        "below the floor" if field.vertical and field.vertical.by("depth") else "outside the grid"
    )
    cells = state.starts[field.name] + first[..., None] + level * size
    return Corners(own[good], cells, across, within, side, excess, beyond)


def observe(state: State, rows: Rows, wanted: np.ndarray, workers: Workers) -> Observed:
    """For those of the `wanted` rows that are in the state. The others are given their reasons."""
    fields = list(state.fields.values())
    each = [
        _corners(state, field, rows, own, workers)
        for place, field in enumerate(fields)
        if len(own := np.flatnonzero(wanted & (rows.field == place)))
    ]
    needed = np.unique(
        np.concatenate([[0], *(c.cells[c.across[..., None] * c.within > 0] for c in each)])
    )
    copies, originals = _copies(state, needed)
    numbers = np.union1d(needed, originals)
    block = gather(state, numbers, workers)
    block.members[:, ~block.wet] = 0
    # A copy of a point is observed at its original, whose move it then shares.
    target, sign = np.arange(len(numbers)), np.ones(len(numbers))
    copies, originals = np.searchsorted(numbers, copies), np.searchsorted(numbers, originals)
    for factor in -1, 1:
        same = (block.members[:, 0, copies] == factor * block.members[:, 0, originals]).all(
            0
        ) & block.wet[0, originals]
        target[copies[same]], sign[copies[same]] = originals[same], factor

    width = max((c.cells[0].size for c in each if len(c.rows)), default=1)
    chosen = np.flatnonzero(wanted)
    indices, weights = np.zeros((len(chosen), width), np.int32), np.zeros((len(chosen), width))
    values = np.zeros((state.members.count, len(chosen)))
    for own in (c for c in each if len(c.rows)):
        slots = np.searchsorted(numbers, own.cells).clip(0, len(numbers) - 1)
        found, reasons = _weights(own, block.wet[0, slots])
        rows.reasons.give_each(own.rows[~rows.given[own.rows]], reasons[~rows.given[own.rows]])
        at, count = np.searchsorted(chosen, own.rows), own.cells[0].size
        indices[at, :count], weights[at, :count] = (
            target[slots].reshape(-1, count),
            (found * sign[slots]).reshape(-1, count),
        )
        if own.excess is not None:
            values[:, at] = np.einsum("rc,rcn->nr", found.sum(2), own.excess)
    places = _places(block, indices, weights)
    _take_given(state, rows, chosen, places, np.count_nonzero(weights, 1) == 0)
    kept = rows.reasons.open[chosen]
    order = np.argsort(weights[kept] == 0, 1, kind="stable")[
        :, : max(1, (weights != 0).sum(1).max(initial=0))
    ]
    indices, weights = (np.take_along_axis(x[kept], order, 1) for x in (indices, weights))
    used, indices = np.unique(np.where(weights != 0, indices, indices[:, :1]), return_inverse=True)
    chosen, cells = chosen[kept], columns_of(block, used)
    observed = Observed(
        chosen,
        values[:, kept],
        indices.reshape(weights.shape).astype(np.int32),
        weights,
        cells,
        numbers[used],
        places[kept],
        rows.given[chosen],
    )
    observed.values += observed.sum(cells.members[:, 0])
    if observed.apart.any():
        observed.values[:, observed.apart] = (
            rows.table[member_columns(rows.table)].to_numpy(float)[chosen[observed.apart]].T
        )
    return observed


def _copies(state: State, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    found = [np.zeros((2, 0), int)]
    for name, field in state.fields.items():
        copies, originals = field.plane.copies
        own = cells[(cells >= state.starts[name]) & (cells < state.starts[name] + field.size)]
        columns = (own - state.starts[name]) % field.plane.size
        own, columns = own[is_copy := np.isin(columns, copies)], columns[is_copy]
        found.append(np.stack([own, own - columns + originals[np.searchsorted(copies, columns)]]))
    return tuple(np.hstack(found))


def _weights(corners: Corners, wet: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """On the wet cells alone; and none for a row that lies nearest to a dry one."""
    _, _, across, within, side, _, beyond = corners
    reached = within * (wet & (side == 0)[..., None])
    valid = reached.max(2) >= within.max(2) - 1e-9
    lost = (across * valid).max(1) < across.max(1) - 1e-9
    weights = across[..., None] * reached * ~lost[:, None, None]
    nearest = np.arange(len(across)), across.argmax(1)
    side = np.where(wet[nearest].any(1), side[nearest], 0)
    reasons = np.array(["on land", beyond, "outside the grid", ""], object)[
        np.where(lost, side % 3, 3)
    ]
    return weights / weights.sum((1, 2), keepdims=True).clip(1e-300), reasons


def _places(block: Block, indices: np.ndarray, weights: np.ndarray) -> np.ndarray:
    table = block.places if block.upright is None else np.c_[block.places, block.upright[0]]
    table = np.nan_to_num(table)
    return sum(  # pyright: ignore[reportReturnType]
        abs(weight[:, None]) * table[index]
        for index, weight in zip(indices.T, weights.T, strict=True)
    )


def _take_given(
    state: State, rows: Rows, chosen: np.ndarray, places: np.ndarray, unplaced: np.ndarray
) -> None:
    """Rows that bring their members' values need a place only to be localized."""
    given = rows.given[chosen]
    if not given.any():
        return
    values = rows.table[member_columns(rows.table)].to_numpy(float)[chosen]
    rows.reasons.give(chosen[given & ~np.isfinite(values).all(1)], "a member has no value")
    table, plane = rows.table.iloc[chosen[given & unplaced]], state.groups[0].plane
    if plane.positions is not None:
        points = np.stack([numbers(table, "lat"), numbers(table, "lon")], 1)
    else:
        points = plane.scaled([axis.given(table) for axis in plane.axes], len(table))
    points = embedded(plane, points)
    places[given & unplaced, : points.shape[1]] = points
    if state.upright is not None:
        places[given & unplaced, -1] = state.upright.of_rows(table)
