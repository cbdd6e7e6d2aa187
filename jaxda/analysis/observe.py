"""The members' values at the observations, interpolated from the cells around them."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from ..files.workers import Workers
from ..formats.table import member_columns
from ..grids.field import Field
from ..grids.stencils import weights_on_water
from ..observations.interpolate import Interpolate
from ..observations.noise import DiagonalNoise
from ..observations.observation import Observation
from ..observations.quantities.formula import ComputedRows, QuantityOperator
from ..observations.rows import Rows
from ..state.fields import StateFields
from ..state.reader import UNSEEN, Block, StateReader
from . import kernels
from .gather import Probes, gather, probe


@dataclasses.dataclass(frozen=True)
class Observed:
    """The rows that could be compared with the members, and the cells that they read."""

    rows: np.ndarray  # of the table
    values: np.ndarray  # (members, observed)
    operator: Interpolate  # on `cells`; its weights are all 0 for a row that is not interpolated
    cells: Block  # with one value in each column
    cell_indices: np.ndarray  # as `StateFields.starts` counts them
    places: np.ndarray  # (observed, columns), with the vertical last if it is tapered
    # Whose values are given, or of another time, and so do not follow from the cells.
    apart: np.ndarray
    # The rows of quantities, for which `operator` holds the derivatives.
    computed: Sequence[ComputedRows] = ()

    def of(self, cell_values: np.ndarray) -> np.ndarray:
        """(..., cells) at the observations, in float64. A row at a time, which takes no memory."""
        result = np.empty((*cell_values.shape[:-1], len(self.rows)))
        with jax.enable_x64(True):
            for row in np.ndindex(cell_values.shape[:-1]):
                result[row] = kernels.observe(self.operator, jax.device_put(cell_values[row]))
        return result

    def from_cells(self) -> np.ndarray:
        """The members' values by the cells alone, whatever was given or forecast for the rows."""
        values = self.of(self.cells.members[:, 0])
        for rows in self.computed:
            values[:, rows.positions] = rows.values()
        return values

    def as_points(self, chosen: np.ndarray) -> Block:
        """Observed values as points of the state, which a correction can move like any others."""
        cells, places = self.cells, self.places[chosen]
        block = Block(self.values[:, None, chosen], np.ones((1, len(places)), bool), places)
        block.slots = np.full(block.wet.shape, UNSEEN, np.int32)
        if cells.variables is not None:
            # A point counts as the variable that it reads first, and as −1 if it reads none.
            first_cells = np.asarray(self.operator.indices)[chosen, 0]
            reads_cells = np.asarray(self.operator.weights)[chosen].any(1)
            block.variables = np.where(reads_cells, cells.variables[:, first_cells], -1)
        if cells.heights is not None:
            block.places, block.heights = places[:, :-1], places[None, :, -1]
        if cells.patterns is not None:
            block.patterns = self.of(cells.patterns)[..., chosen]
        if cells.numbers is not None:
            # Synthetic members have no noise here.
            block.numbers = np.full(block.wet.shape, -1, np.int32)
        if cells.adaptive_inflation is not None:
            # A quantity's weights need not be positive, nor sum to 1.
            shares = abs(np.asarray(self.operator.weights)[chosen])
            around = cells.adaptive_inflation[0, np.asarray(self.operator.indices)[chosen]]
            totals = shares.sum(1)
            factors = ((shares * around).sum(1) / np.where(totals > 0, totals, 1))[None]
            block.adaptive_inflation = np.where(
                factors > 0, factors, cells.adaptive_inflation.mean()
            )
        return block

    def changed_by(self, change: Callable[[Block], None]) -> "Observed":
        """As it is once `change` has acted on the members, at the cells and at the rows apart."""
        before = self.cells.members
        slots = np.arange(before.shape[-1], dtype=np.int32)[None]
        cells = dataclasses.replace(self.cells, members=before.astype(float), slots=slots)
        change(cells)
        increments = (cells.members - before)[:, 0]
        values = self.values_after(increments, lambda points, _: change(points))
        computed = [rows.moved_by(increments) for rows in self.computed]
        return dataclasses.replace(self, values=values, cells=cells, computed=computed)

    def values_after(
        self, increments: np.ndarray, change: Callable[[Block, np.ndarray], None]
    ) -> np.ndarray:
        """The observed values once the cells have moved by `increments`, (members, cells).

        A row that is apart moves as its cells do, and further as far as its values differ from
        theirs. `change` makes the same move on points; it is also told which rows they are.
        """
        values = self.values + self.of(increments)
        for rows in self.computed:
            difference = rows.moved_by(increments).values() - rows.values()
            values[:, rows.positions] = self.values[:, rows.positions] + difference
        apart = np.flatnonzero(self.apart)
        if not len(apart):
            return values
        values[:, apart] += self._increments_as_points(apart, self.values[:, apart], change)
        on_cells = apart[np.asarray(self.operator.weights)[apart].any(1)]
        if len(on_cells):
            interpolated = self.from_cells()[:, on_cells]
            values[:, on_cells] -= self._increments_as_points(on_cells, interpolated, change)
        return values

    def _increments_as_points(
        self, chosen: np.ndarray, values: np.ndarray, change: Callable[[Block, np.ndarray], None]
    ) -> np.ndarray:
        points = self.as_points(chosen)
        points.members = values[:, None].copy()
        change(points, chosen)
        return points.members[:, 0] - values

    def on_flat_state(self, values: np.ndarray, std: np.ndarray) -> Observation:
        """For a state in memory. Where levels vary, the mean column stands in for each member's."""
        assert self.cells.numbers is not None
        excess = (self.values - self.from_cells()).mean(0)
        indices = self.cells.numbers[0, np.asarray(self.operator.indices)].clip(0)
        operator = Interpolate(indices, np.asarray(self.operator.weights))
        if self.computed:
            cell_values = self.cells.members[:, 0]
            operator = QuantityOperator.of(
                operator, self.computed, cell_values, self.cells.numbers[0]
            )
        values = (values - excess).astype(values.dtype)
        return Observation(values, operator, DiagonalNoise(std=np.nan_to_num(std, nan=1)))


class Corners(NamedTuple):
    """The columns around some rows, with two levels in each: (rows, columns, 2)."""

    rows: np.ndarray
    cells: np.ndarray
    across: np.ndarray  # the columns' weights, (rows, columns)
    within: np.ndarray  # the levels' weights
    side: np.ndarray  # (rows, columns), as `bracket` gives it
    excess: np.ndarray | None  # (rows, columns, members), as `probe` gives it
    past_far_end: str  # the reason for a row that lies beyond its column's last level


class FieldRequest(NamedTuple):
    """Values of one field that are to be interpolated."""

    field: Field
    table: pd.DataFrame  # where
    numbers: np.ndarray  # of the values: (rows,), or (rows, levels) to have every level

    @property
    def is_profile(self) -> bool:
        return self.numbers.ndim == 2


def plain_requests(fields: StateFields, rows: Rows, wanted: np.ndarray) -> list[FieldRequest]:
    """For rows of a variable as it is stored. Their numbers are their places in the table."""
    requests = []
    for position, field in enumerate(fields.all):
        of_field = np.flatnonzero(wanted & (rows.field == position) & (rows.quantity < 0))
        if len(of_field):
            requests.append(FieldRequest(field, rows.table.iloc[of_field], of_field))
    return requests


def interpolate(
    reader: StateReader,
    rows: Rows,
    requests: Sequence[FieldRequest],
    chosen: np.ndarray,
    workers: Workers,
) -> Observed:
    """For the `chosen` numbers, in rising order. Those not in the state are given their reasons."""
    corners = [
        _profile_corners(reader, request, rows)
        if request.is_profile
        else _corners(reader, request, rows, workers)
        for request in requests
    ]
    corners = [of_field for of_field in corners if len(of_field.rows)]
    weighted = [c.cells[c.across[..., None] * c.within > 0] for c in corners]
    cells = _read_cells(reader, np.unique(np.concatenate([[0], *weighted])), workers)

    indices, weights, excess = _interpolation(corners, cells, rows, chosen)
    places = _places(cells.block, indices, weights)
    _place_given_rows(reader.fields, rows, chosen, places, np.count_nonzero(weights, 1) == 0)
    kept = rows.reasons.open[chosen]
    operator, used_cells = _compact_operator(indices[kept], weights[kept])
    observed = Observed(
        chosen[kept],
        excess[:, kept],
        operator,
        cells.block.cells(np.zeros_like(used_cells), used_cells),
        cells.indices[used_cells],
        places[kept],
        rows.given[chosen[kept]],
    )
    values = observed.values + observed.of(observed.cells.members[:, 0])
    if observed.apart.any():
        values[:, observed.apart] = _given_values(rows)[observed.rows[observed.apart]].T
    return dataclasses.replace(observed, values=values)


def _profile_corners(reader: StateReader, request: FieldRequest, rows: Rows) -> Corners:
    field = request.field
    plane, reasons = field.plane.locate(request.table)
    rows.reasons.give_each(request.numbers.ravel(), np.repeat(reasons, field.levels))
    located = reasons == ""
    level_starts = reader.fields.starts[field.name] + field.plane.size * np.arange(field.levels)
    corner_count = plane.indices.shape[1]
    cells = (plane.indices[located, None] + level_starts[:, None]).reshape(-1, corner_count)
    across = np.repeat(plane.weights[located], field.levels, 0)
    cells = np.stack([cells, cells], 2)  # its one level stands twice
    within, side = np.full(cells.shape, 0.5), np.zeros(across.shape, np.int8)
    numbers = request.numbers[located].ravel()
    return Corners(numbers, cells, across, within, side, None, "outside the grid")


def _corners(reader: StateReader, request: FieldRequest, rows: Rows, workers: Workers) -> Corners:
    field, table, of_field = request
    outer, levels, plane, reasons = field.locate(table)
    interpolated = ~rows.given[of_field]
    rows.reasons.give_each(of_field[interpolated], reasons[interpolated])
    located, plane_size = reasons == "", field.plane.size
    columns = outer.times(plane, field.depth * plane_size)
    column_starts, across = columns.indices[located], columns.weights[located]
    shape = (*across.shape, 2)
    level = np.broadcast_to(levels.stencil.indices[located][:, None], shape).copy()
    within = np.broadcast_to(levels.stencil.weights[located][:, None], shape).copy()
    if field.vertical is None:
        within /= 2  # its one level stands twice
    side, excess = np.zeros(across.shape, np.int8), None

    # Where levels vary, a depth or pressure is sought in each column.
    measure, value = levels.measure[located], levels.value[located]
    row, corner = np.nonzero((measure >= 0)[:, None] & (across > 0))
    if len(row):
        first_level, column = np.divmod(column_starts[row, corner], plane_size)
        found = probe(reader, field, Probes(first_level, column, measure[row], value[row]), workers)
        level[row, corner] = np.stack([found.lower, found.upper], 1)
        within[row, corner] = np.stack([1 - found.share, found.share], 1)
        side[row, corner] = found.side
        excess = np.zeros((*across.shape, reader.members.count), found.excess.dtype)
        excess[row, corner] = found.excess
    is_sea = field.vertical is not None and field.vertical.by("depth") is not None
    cells = reader.fields.starts[field.name] + column_starts[..., None] + level * plane_size
    past_far_end = "below the floor" if is_sea else "outside the grid"
    return Corners(of_field[located], cells, across, within, side, excess, past_far_end)


class _Cells(NamedTuple):
    indices: np.ndarray  # rising
    block: Block
    # A copy of a point is observed at its original, whose move it then shares.
    original: np.ndarray
    sign: np.ndarray


def _read_cells(reader: StateReader, needed: np.ndarray, workers: Workers) -> _Cells:
    copies, originals = _copies_among(reader.fields, needed)
    indices = np.union1d(needed, originals)
    block = gather(reader, indices, workers)
    block.members[:, ~block.wet] = 0
    original, sign = np.arange(len(indices)), np.ones(len(indices))
    copies, originals = np.searchsorted(indices, copies), np.searchsorted(indices, originals)
    members = block.members[:, 0]
    for factor in -1, 1:
        same = (members[:, copies] == factor * members[:, originals]).all(0)
        same &= block.wet[0, originals]
        original[copies[same]] = originals[same]
        sign[copies[same]] = factor
    return _Cells(indices, block, original, sign)


def _copies_among(fields: StateFields, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those of the cells that are copies, and the cells that they are copies of."""
    pairs = [np.zeros((2, 0), int)]
    for field in fields.all:
        copies, originals = field.plane.copies
        first, _, columns = fields.cells_of(field, cells)
        is_copy = np.isin(columns, copies)
        copy_cells, columns = cells[first : first + len(columns)][is_copy], columns[is_copy]
        original_columns = originals[np.searchsorted(copies, columns)]
        pairs.append(np.stack([copy_cells, copy_cells - columns + original_columns]))
    return tuple(np.hstack(pairs))


def _interpolation(
    corners: list[Corners], cells: _Cells, rows: Rows, chosen: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For the chosen rows: indices into the cells, their weights, and each member's excess."""
    width = max((c.cells[0].size for c in corners), default=1)
    indices = np.zeros((len(chosen), width), np.int32)
    weights = np.zeros((len(chosen), width))
    excess = np.zeros((len(cells.block.members), len(chosen)))
    for of_field in corners:
        slots = np.searchsorted(cells.indices, of_field.cells).clip(0, len(cells.indices) - 1)
        wet_weights, reasons = _wet_weights(of_field, cells.block.wet[0, slots])
        interpolated = ~rows.given[of_field.rows]
        rows.reasons.give_each(of_field.rows[interpolated], reasons[interpolated])
        at, count = np.searchsorted(chosen, of_field.rows), of_field.cells[0].size
        indices[at, :count] = cells.original[slots].reshape(-1, count)
        weights[at, :count] = (wet_weights * cells.sign[slots]).reshape(-1, count)
        if of_field.excess is not None:
            excess[:, at] = np.einsum("rc,rcn->nr", wet_weights.sum(2), of_field.excess)
    return indices, weights, excess


def _wet_weights(corners: Corners, wet: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weights, and the reason for each row that has none."""
    in_column = (corners.side == 0)[..., None]
    weights, is_lost = weights_on_water(corners.across, corners.within, wet & in_column)
    nearest = np.arange(len(weights)), corners.across.argmax(1)
    side = np.where(wet[nearest].any(1), corners.side[nearest], 0)
    reasons = np.full(len(weights), "", object)
    reasons[is_lost] = "on land"
    reasons[is_lost & (side > 0)] = corners.past_far_end
    reasons[is_lost & (side < 0)] = "outside the grid"
    return weights, reasons


def _compact_operator(indices: np.ndarray, weights: np.ndarray) -> tuple[Interpolate, np.ndarray]:
    """Without corners that have no weight, on just the cells that are read; and those cells."""
    width = max(1, np.count_nonzero(weights, 1).max(initial=0))
    order = np.argsort(weights == 0, 1, kind="stable")[:, :width]
    indices, weights = np.take_along_axis(indices, order, 1), np.take_along_axis(weights, order, 1)
    used, indices = np.unique(np.where(weights != 0, indices, indices[:, :1]), return_inverse=True)
    with jax.enable_x64(True):
        operator = Interpolate(indices.reshape(weights.shape), weights)
    return operator, used if len(used) else np.zeros(1, int)


def _places(cells: Block, indices: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """An observation is where its cells are, on average."""
    table = cells.places if cells.heights is None else np.c_[cells.places, cells.heights[0]]
    table = np.nan_to_num(table)
    places = np.zeros((len(indices), table.shape[1]))
    for corner, weight in zip(indices.T, weights.T, strict=True):
        places += abs(weight[:, None]) * table[corner]
    return places


def _given_values(rows: Rows) -> np.ndarray:
    return rows.table[member_columns(rows.table)].to_numpy(float)


def _place_given_rows(
    fields: StateFields, rows: Rows, chosen: np.ndarray, places: np.ndarray, unplaced: np.ndarray
) -> None:
    """Rows that bring their members' values need a place only to be localized."""
    is_given = rows.given[chosen]
    if not is_given.any():
        return
    is_whole = np.isfinite(_given_values(rows)[chosen[is_given]]).all(1)
    rows.reasons.give(chosen[is_given][~is_whole], "a member has no value")
    to_place = is_given & unplaced
    table, plane = rows.table.iloc[chosen[to_place]], fields.groups[0].plane
    embedded = plane.embedded(plane.points_of_rows(table))
    places[to_place, : embedded.shape[1]] = embedded
    if fields.vertical is not None:
        places[to_place, -1] = fields.vertical.of_rows(table)
