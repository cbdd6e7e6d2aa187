"""Observing every row: interpolating the inputs of quantities, and computing them for each member.

The solve gets each member's own value of a quantity. Patterns of the covariance, which are not
members, reach the row through the quantity's derivatives.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from ..files.workers import Workers
from ..grids.catalog import Catalog
from ..grids.levels import MEASURES
from ..grids.plane import Window
from ..grids.terms import Layout
from ..observations.interpolate import Interpolate
from ..observations.quantities import AbstractQuantity
from ..observations.quantities.formula import ComputedRows, QuantityFormula
from ..observations.quantity import inputs_of
from ..observations.rows import Reasons, Rows
from ..state.fields import StateFields
from ..state.members import Members
from ..state.reader import StateReader
from .observe import FieldRequest, Observed, interpolate, plain_requests


class _Input(NamedTuple):
    """One variable at a quantity's rows. Each value that is interpolated has a number."""

    request: FieldRequest
    is_analysed: bool


class _Demand(NamedTuple):
    """What the rows of one quantity need."""

    quantity: AbstractQuantity
    rows: np.ndarray
    parameters: dict[str, np.ndarray]
    inputs: list[_Input]


def observe(reader: StateReader, rows: Rows, wanted: np.ndarray, workers: Workers) -> Observed:
    """For those of the `wanted` rows that are in the state. The others are given their reasons."""
    is_computed = wanted & (rows.quantity >= 0) & ~rows.given
    requests = plain_requests(reader.fields, rows, wanted & ~is_computed)
    plain = np.flatnonzero(wanted & ~is_computed)
    if not is_computed.any():
        return interpolate(reader, rows, requests, plain, workers)

    # The inputs are numbered on from the table's rows, and interpolated along with them.
    demands, count = [], len(rows.table)
    for number, quantity in enumerate(rows.quantities):
        chosen = np.flatnonzero(is_computed & (rows.quantity == number))
        if len(chosen) and (demand := _demand(reader.fields, rows, quantity, chosen, count)):
            demands.append(demand)
            count += sum(entry.request.numbers.size for entry in demand.inputs)
    extended = _extended(rows, count)
    analysed = [entry.request for d in demands for entry in d.inputs if entry.is_analysed]
    numbers = np.concatenate([plain, *(request.numbers.ravel() for request in analysed)])
    readings = interpolate(reader, extended, requests + analysed, numbers, workers)
    rows.reasons.codes[:] = extended.reasons.codes[: len(rows.table)]
    computed = [_computed(demand, readings, reader, rows, extended, workers) for demand in demands]
    return _joined(readings, [x for x in computed if len(x.rows.positions)], len(rows.table))


def _demand(
    fields: StateFields, rows: Rows, quantity: AbstractQuantity, chosen: np.ndarray, first: int
) -> _Demand | None:
    """None if every row is left out."""
    model = rows.model
    assert model is not None
    rows.reasons.give_each(chosen, quantity.left_out(rows.table.iloc[chosen], model))
    chosen = chosen[rows.reasons.open[chosen]]
    if not len(chosen):
        return None
    table = rows.table.iloc[chosen]
    parameters = {key: np.asarray(x, float) for key, x in quantity.parameters(table, model).items()}
    for key, values in parameters.items():
        rows.reasons.give(
            chosen[np.isnan(values).reshape(len(chosen), -1).any(1)], f"no {key} given"
        )
    needed = {
        name: fields.by_name[name] if name in fields.by_name else model.field(name)
        for name in inputs_of(quantity)
    }
    # Variables with levels come first, since the first analysed one gives the row its place.
    layered = [name for name in quantity.variables if needed[name].vertical is not None]
    flat = [name for name in quantity.variables if name not in layered]
    inputs = []
    for name in *layered, *flat, *quantity.profiles:
        is_analysed = name in fields.by_name
        field = needed[name]
        placed = quantity.placed(name, table)
        if layered and name in flat:
            # The row's level is that of the others. Sea level or terrain holds for the column.
            placed = placed.drop(columns=list(MEASURES), errors="ignore")
        is_profile = len(inputs) >= len(quantity.variables)
        shape = (len(chosen), field.levels) if is_profile else (len(chosen),)
        numbers = first + np.arange(np.prod(shape)).reshape(shape)
        first += numbers.size
        inputs.append(_Input(FieldRequest(field, placed, numbers), is_analysed))
    return _Demand(quantity, chosen, parameters, inputs)


def _extended(rows: Rows, count: int) -> Rows:
    """With a reason for each of so many numbers, of which the table's rows are the first."""
    reasons = Reasons(count)
    reasons.codes[: len(rows.table)] = rows.reasons.codes
    reasons.texts = rows.reasons.texts
    given = np.pad(rows.given, (0, count - len(rows.table)))
    return dataclasses.replace(rows, reasons=reasons, given=given)


class _Computed(NamedTuple):
    rows: ComputedRows  # whose positions are still those in the table
    values: np.ndarray
    places: np.ndarray


def _computed(
    demand: _Demand,
    readings: Observed,
    reader: StateReader,
    rows: Rows,
    extended: Rows,
    workers: Workers,
) -> _Computed:
    parameters = dict(demand.parameters)
    columns: dict[str, int | slice] = {}
    values, slots = [], []
    for request, is_analysed in demand.inputs:
        source = readings if is_analysed else _unanalysed(reader, extended, request, workers)
        numbers = request.numbers.reshape(len(demand.rows), -1)
        codes = extended.reasons.codes[numbers]
        # A profile may have dry levels. Its row is lost only with the last of them.
        is_lost = (codes != 0).all(1) & rows.reasons.open[demand.rows]
        rows.reasons.codes[demand.rows[is_lost]] = codes[is_lost, 0]
        is_wet = codes == 0
        at = np.searchsorted(source.rows, numbers[is_wet])
        values.append(np.zeros((reader.members.count, *numbers.shape)))
        values[-1][:, is_wet] = source.values[:, at]
        first = sum(x.shape[1] for x in slots)
        slots.append(np.full(numbers.shape, -1))
        if is_analysed:
            slots[-1][is_wet] = at
        columns[request.field.name] = first
        if request.is_profile:
            columns[request.field.name] = slice(first, first + numbers.shape[1])
            parameters[f"{request.field.name} is wet"] = is_wet.astype(float)
    formula, inputs = QuantityFormula(demand.quantity, columns), np.concatenate(values, 2)
    with jax.enable_x64(True):
        results = np.asarray(formula.for_members(inputs, parameters))
    rows.reasons.give(demand.rows[~np.isfinite(results).all(0)], "a member has no value")

    kept = rows.reasons.open[demand.rows]
    slots = np.hstack(slots)[kept]
    # The slot −1 reads a last row, which has no weights.
    indices, weights = (
        np.pad(x, ((0, 1), (0, 0)))[slots]
        for x in (np.asarray(readings.operator.indices), np.asarray(readings.operator.weights))
    )
    parameters = {key: x[kept] for key, x in parameters.items()}
    computed = ComputedRows(
        formula, demand.rows[kept], inputs[:, kept], indices, weights, parameters
    )
    # A row is where its first analysed variable is.
    first_analysed = slots[np.arange(len(slots)), (slots >= 0).argmax(1)]
    return _Computed(computed, results[:, kept], readings.places[first_analysed])


@dataclasses.dataclass(frozen=True)
class _MembersAndGrid(Members):
    """Reads a variable that the members share, or that is in a grid file, as if each held it."""

    catalog: Catalog | None = None

    def read(self, layout: Layout, window: Window) -> np.ndarray:
        assert self.catalog is not None
        home = self.catalog.homes[layout.name]
        if home is self.catalog.member:
            values = super().read(layout, window)
        else:
            values = layout.read(home, self.catalog.index(layout.name), window)
        return np.broadcast_to(values, (self.count, *values.shape[1:]))


def _unanalysed(
    reader: StateReader, rows: Rows, request: FieldRequest, workers: Workers
) -> Observed:
    assert rows.model is not None
    field = request.field
    members = _MembersAndGrid(**vars(reader.members), catalog=rows.model.catalog)
    shapes = [group.plane.shape for group in reader.fields.groups]
    windows = [field.plane.whole]
    if field.plane.shape in shapes:
        windows = reader.windows[shapes.index(field.plane.shape)]
    alone = StateReader(members, StateFields({field.name: field}), [windows])
    return interpolate(alone, rows, [request], request.numbers.ravel(), workers)


def _joined(readings: Observed, computed: list[_Computed], table_length: int) -> Observed:
    """The plain rows and the computed ones, in the table's order."""
    plain = np.flatnonzero(readings.rows < table_length)
    operator = readings.operator
    stencils = [(np.asarray(operator.indices)[plain], np.asarray(operator.weights)[plain])]
    stencils += [x.rows.linearised() for x in computed]
    rows = np.concatenate([readings.rows[plain], *(x.rows.positions for x in computed)])
    order = np.argsort(rows)
    width = max(indices.shape[1] for indices, _ in stencils)

    def stacked(arrays: list[np.ndarray]) -> np.ndarray:
        return np.vstack([np.pad(x, ((0, 0), (0, width - x.shape[1]))) for x in arrays])[order]

    with jax.enable_x64(True):
        operator = Interpolate(stacked([x for x, _ in stencils]), stacked([x for _, x in stencils]))
    rows = rows[order]
    return dataclasses.replace(
        readings,
        rows=rows,
        values=np.hstack([readings.values[:, plain], *(x.values for x in computed)])[:, order],
        operator=operator,
        places=np.vstack([readings.places[plain], *(x.places for x in computed)])[order],
        apart=np.pad(readings.apart[plain], (0, len(rows) - len(plain)))[order],
        computed=[
            dataclasses.replace(x.rows, positions=np.searchsorted(rows, x.rows.positions))
            for x in computed
        ],
    )
