"""Reading what a covariance's patterns need around each window, and making them there."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import equinox as eqx
import jax
import numpy as np

from ..covariance.factors import FieldSums, Scaling, scaling_from
from ..covariance.patterns import require_one_rank
from ..covariance.snapshots import StoredPatterns, leading_combinations
from ..covariance.targets import AbstractTarget, remember, start_memory
from ..covariance.windows import WindowFactors, WindowFrame, halo_of, has_patterns
from ..files.scratch import staged
from ..files.workers import Workers
from ..filters.base import AbstractFilter
from ..filters.streaming import shrinks, target_of
from ..formats.source import Place
from ..foundation.ensemble import CentredEnsemble
from ..grids.catalog import Catalog
from ..grids.field import Field
from ..grids.plane import Plane, Window
from ..grids.times import is_time
from ..inflation.base import Chain
from ..localization.layout import past_edges
from ..settings.options import Options
from ..state.fields import StateFields
from ..state.members import Members, opened_states, require_same_grid
from ..state.opening import OpenedEnsemble
from ..state.reader import Block, Part, StateReader
from . import kernels
from .remembered import MemoryEntry, Remembered, open_memory

# Copies of a window's patterns, and of the rows that they are made from, that are alive at once.
_PATTERN_COPIES, _STORED_COPIES = 4, 2


class StoredRows(Protocol):
    """Arrays with a value for each cell, which stay outside the kernels."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def read(self, reader: StateReader, field: Field, window: Window) -> np.ndarray:
        """(rows, levels, columns)."""
        ...


class SnapshotRows(NamedTuple):
    snapshots: Members

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.snapshots.count,)

    def read(self, reader: StateReader, field: Field, window: Window) -> np.ndarray:
        return reader.values(field, window, self.snapshots)


class GivenRows(NamedTuple):
    """The patterns of a filter object, which are laid out over the flat state."""

    patterns: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.patterns),)

    def read(self, reader: StateReader, field: Field, window: Window) -> np.ndarray:
        assert reader.numbers is not None
        if self.patterns.shape[1] != reader.size:
            raise ValueError(
                f"The target's patterns are for a state of {self.patterns.shape[1]} values, but "
                f"the ensemble's has {reader.size}."
            )
        return self.patterns[:, reader.numbers[field.name][:, field.plane.columns(window)]]


class RememberedRows(NamedTuple):
    memory: Remembered
    entry: MemoryEntry

    @property
    def shape(self) -> tuple[int, ...]:
        return self.entry.shape

    def read(self, reader: StateReader, field: Field, window: Window) -> np.ndarray:
        first_values = self.memory.first_values[self.entry.name][:, None, None]
        shape = self.entry.rows, field.levels, len(field.plane.columns(window))
        if self.memory.source is None:
            return np.broadcast_to(first_values, shape)
        layout = dataclasses.replace(field.layout, name=self.entry.variable(field))
        stored = layout.read(self.memory.source, {}, window, self.entry.dim).reshape(shape)
        # A cell that was dry then has nothing to remember.
        return np.where(np.isnan(stored), first_values, stored)


@dataclasses.dataclass(frozen=True)
class PatternReader:
    """Gives each block the target's patterns, which `prepared` scales over the whole state."""

    target: AbstractTarget
    inflation: Chain  # acts on the members before patterns are made from them
    stored: dict[str, StoredRows]  # by their names in a window's memory
    memory: Remembered
    shrinks: bool
    snapshot_rank: int | None
    ranks: tuple[int, ...] = ()  # of the target's parts
    sums: FieldSums | None = None
    scaling: Scaling | None = None

    @property
    def halo(self) -> int:
        return halo_of(self.target)

    @property
    def working_rows(self) -> int:
        """Peak memory for making the patterns, as a multiple of one field's size."""
        stored_rows = sum(math.prod(rows.shape) for rows in self.stored.values())
        return _PATTERN_COPIES * sum(self.ranks) + _STORED_COPIES * stored_rows

    @property
    def needs_numbers(self) -> bool:
        return any(isinstance(rows, GivenRows) for rows in self.stored.values())

    def add_to(self, block: Block, reader: StateReader, fields: Sequence[Field]) -> None:
        assert block.origin is not None
        patterns, remembered, standardise = [], [], []
        for field in fields:
            position = list(reader.fields.by_name).index(field.name)
            factors = self.evaluate(reader, field, block.origin[1])
            parts = factors.parts
            if self.scaling is not None:
                scales = np.asarray(self.scaling.patterns)[:, position].tolist()
                parts = [scale * part for scale, part in zip(scales, parts, strict=True)]
                if self.scaling.standardise is not None:
                    standardise += [float(self.scaling.standardise[position])] * field.levels
            patterns.append(np.concatenate(parts))
            rows = [factors.remembered[entry.name] for entry in self.memory.entries]
            remembered.append([x.reshape(-1, *factors.variance.shape) for x in rows])
        block.patterns = np.concatenate(patterns, 1)
        if standardise:
            block.standardise = np.array(standardise)[:, None]
        if self.memory.entries:
            block.remembered = np.concatenate([np.concatenate(rows) for rows in remembered], 1)

    def evaluate(self, reader: StateReader, field: Field, window: Window) -> WindowFactors:
        """The unscaled patterns of one field, in NumPy."""
        pieces = _pieces_with_halo(field.plane, window, self.halo)
        blocks = [reader.read_forecast([field], piece) for piece in pieces.windows]
        wet = pieces.join([block.wet for block in blocks])
        members = pieces.join([block.members for block in blocks])
        inflation = None
        if reader.adaptive_inflation is not None:
            inflation = pieces.join([block.layers()["adaptive_inflation"] for block in blocks])
        memory = {name: x.astype(members.dtype) for name, x in self.memory.numbers.items()}
        for name, rows in self.stored.items():
            values = pieces.join([rows.read(reader, field, piece) for piece in pieces.windows])
            values = np.where(wet, values, 0).astype(members.dtype)
            if not np.isfinite(values).all():
                raise ValueError(
                    f"The {name} hold NaN or infinity where the members have {field.name}."
                )
            memory[name] = values.reshape(*rows.shape, -1)
        ends = _ends_within(field.plane, window, self.halo)
        frame = self._frame(reader.fields, field)._replace(ends=ends)
        arrays = jax.device_put((members, wet, inflation, memory))
        return jax.device_get(kernels.patterns(self.target, self.inflation, frame, *arrays))

    def _frame(self, fields: StateFields, field: Field) -> WindowFrame:
        position = list(fields.by_name).index(field.name)
        has_rows = field.plane.periods is not None
        return WindowFrame(field.name, position, len(fields.by_name), has_rows, self.halo)

    def with_ranks(self, fields: StateFields, members: int) -> "PatternReader":
        """Tracing the patterns counts them, and finds a grid that they cannot use."""
        ranks = {}
        for field in fields.all:
            shape = field.levels, *[2 * self.halo + 1] * len(field.plane.shape)
            memory = dict(self.memory.numbers)
            for name, rows in self.stored.items():
                memory[name] = np.zeros((*rows.shape, math.prod(shape)))
            arrays = np.zeros((members, *shape)), np.ones(shape, bool), None, memory
            described = self.target, Chain(()), self._frame(fields, field)
            factors = eqx.filter_eval_shape(kernels.patterns, *described, *arrays)
            ranks[field.name] = tuple(part.shape[0] for part in factors.parts)
        require_one_rank({name: sum(of_parts) for name, of_parts in ranks.items()})
        return dataclasses.replace(self, ranks=next(iter(ranks.values())))

    def prepared(self, reader: StateReader, workers: Workers) -> "PatternReader":
        """With what needs a pass over the whole state: leading components, and scales."""
        patterns = self._with_staged_snapshots(reader.fields, workers)
        with workers.stage("survey"):
            if self.snapshot_rank is not None:
                patterns = patterns._with_leading_components(reader, workers)
            if len(self.ranks) == 1 and not self.shrinks:
                return patterns
            totals = _summed(_field_sums, patterns, reader, workers)
            sums = FieldSums(totals[:, :-2].T, totals[:, -2], totals[:, -1])  # pyright: ignore[reportArgumentType]
            scaling = jax.device_get(scaling_from(patterns.target, sums, self.shrinks))
        return dataclasses.replace(patterns, sums=sums, scaling=scaling)

    def _with_staged_snapshots(self, fields: StateFields, workers: Workers) -> "PatternReader":
        stored = dict(self.stored)
        for name, rows in self.stored.items():
            if isinstance(rows, SnapshotRows):
                stored[name] = SnapshotRows(staged(rows.snapshots, fields.by_name, workers, name))
        return dataclasses.replace(self, stored=stored)

    def _with_leading_components(self, reader: StateReader, workers: Workers) -> "PatternReader":
        assert self.snapshot_rank is not None
        rank = self.snapshot_rank

        def reduced(part: object) -> object:
            if not isinstance(part, StoredPatterns):
                return part
            alone = dataclasses.replace(self, target=part)
            totals = _summed(_gram_and_size, alone, reader, workers)
            count = math.isqrt(totals.shape[1] - 1)
            grams = totals[:, :-1].reshape(-1, count, count)
            combinations = leading_combinations(jax.numpy.asarray(grams), totals[:, -1], rank)
            return dataclasses.replace(part, combinations=combinations)

        target = jax.tree.map(reduced, self.target, is_leaf=lambda x: isinstance(x, StoredPatterns))
        reduced_reader = dataclasses.replace(self, target=target)
        return reduced_reader.with_ranks(reader.fields, reader.members.count)

    def next_numbers(self, members: int) -> dict[str, np.ndarray]:
        """The memory's entries that are one number, as the next analysis gets them."""
        memory = start_memory(self.target, (members, 1), float) | self.memory.numbers
        forecast = CentredEnsemble(jax.numpy.zeros((members, 1)))
        remembered = remember(self.target, forecast, jax.tree.map(jax.numpy.asarray, memory))
        return {
            name: np.asarray(remembered.get(name, x)) for name, x in self.memory.numbers.items()
        }

    def close(self) -> None:
        for rows in self.stored.values():
            if isinstance(rows, SnapshotRows):
                rows.snapshots.close()
        if self.memory.source is not None:
            self.memory.source.close()


def open_patterns(
    filter: AbstractFilter,
    ensemble: OpenedEnsemble,
    fields: StateFields,
    options: Options,
    given_patterns: dict[str, np.ndarray],
    snapshot_rank: int | None,
) -> PatternReader | None:
    """None for a filter whose covariance has no patterns but the members' anomalies."""
    target = target_of(filter)
    if target is None or not has_patterns(target):
        return None
    start = start_memory(target, (ensemble.members.count, 1), float)
    memory = open_memory(start, fields, options)
    stored: dict[str, StoredRows] = {name: GivenRows(x) for name, x in given_patterns.items()}
    stored |= {entry.name: RememberedRows(memory, entry) for entry in memory.entries}
    if options.snapshots is not None:
        stored["snapshots"] = SnapshotRows(open_snapshots(options.snapshots, ensemble, options))
    inflation = Chain(filter.inflation)
    reader = PatternReader(target, inflation, stored, memory, shrinks(filter), snapshot_rank)
    return reader.with_ranks(fields, ensemble.members.count)


def open_snapshots(place: Place, ensemble: OpenedEnsemble, options: Options) -> Members:
    """The states of a free run, as members along its time dimension."""
    (source,) = opened_states([place], options)
    fields = ensemble.description.fields
    grid_dims = ensemble.catalog.axes(next(iter(fields)))
    variables = [source.variables.get(name) for name in fields]
    dims = [
        dim
        for dim, size in source.sizes.items()
        if size > 1 and dim not in grid_dims
        if all(variable is not None and dim in variable.dims for variable in variables)
    ]
    dims = [dim for dim in dims if is_time(Catalog(source), dim)] or dims
    if len(dims) != 1:
        raise ValueError(f"The snapshots must hold {', '.join(fields)} along one time dimension.")
    snapshots = Members([source], dims[0], [{}])
    require_same_grid(ensemble.catalog, fields.values(), snapshots)
    return snapshots


class _Pieces(NamedTuple):
    """The windows that cover another and its halo, which may wrap around a periodic edge."""

    runs: list[list[slice]]  # along each axis
    picks: list[np.ndarray]  # along each axis, the halo's cells among those of the runs

    @property
    def windows(self) -> list[Window]:
        return list(itertools.product(*self.runs))

    def join(self, arrays: list[np.ndarray]) -> np.ndarray:
        """(..., *plane with its halo), from (..., columns) of each window."""
        arrays = [
            array.reshape(*array.shape[:-1], *(run.stop - run.start for run in window))
            for array, window in zip(arrays, self.windows, strict=True)
        ]
        for axis in range(-1, -1 - len(self.runs), -1):
            count, picks = len(self.runs[axis]), self.picks[axis]
            rows = [arrays[i : i + count] for i in range(0, len(arrays), count)]
            arrays = [np.concatenate(row, axis).take(picks, axis) for row in rows]
        return arrays[0]


def _pieces_with_halo(plane: Plane, window: Window, halo: int) -> _Pieces:
    periods = plane.periods or (None,) * len(window)
    runs, picks = [], []
    for part, size, period in zip(window, plane.shape, periods, strict=True):
        indices = past_edges(np.arange(part.start - halo, part.stop + halo), size, period)  # pyright: ignore[reportArgumentType]
        needed, places = np.unique(indices, return_inverse=True)
        unbroken = np.split(needed, 1 + np.flatnonzero(np.diff(needed) > 1))
        runs.append([slice(int(run[0]), int(run[-1]) + 1) for run in unbroken])
        picks.append(places)
    return _Pieces(runs, picks)


def _ends_within(plane: Plane, window: Window, halo: int) -> np.ndarray:
    """(axes, 2): the first and last cell of a window with its halo that are not past an edge."""
    periods = plane.periods or (None,) * len(window)
    ends = []
    for part, size, period in zip(window, plane.shape, periods, strict=True):
        first, last = part.start - halo, part.stop + halo - 1
        if period is None:
            ends.append((max(first, 0) - first, min(last, size - 1) - first))
        else:
            ends.append((0, last - first))
    return np.array(ends, np.int32).reshape(-1, 2)


Measure = Callable[[WindowFactors], np.ndarray]


def _summed(
    measure: Measure, patterns: PatternReader, reader: StateReader, workers: Workers
) -> np.ndarray:
    """(fields, ...): a measure of the patterns, added up over the windows of each field."""
    totals: dict[str, np.ndarray] = dict.fromkeys(reader.fields.by_name, np.zeros(()))
    for of_part in workers.map(_measure_part, (measure, patterns, reader), reader.parts):
        for name, value in of_part.items():
            totals[name] = totals[name] + value
    return np.array(list(totals.values()))


def _measure_part(
    shared: tuple[Measure, PatternReader, StateReader], part: Part
) -> dict[str, np.ndarray]:
    measure, patterns, reader = shared
    window = reader.windows[part.group][part.window]
    fields = reader.fields.groups[part.group].fields
    return {field.name: measure(patterns.evaluate(reader, field, window)) for field in fields}


def _field_sums(factors: WindowFactors) -> np.ndarray:
    traces = [np.sum(part**2, dtype=float) for part in factors.parts]
    return np.array([*traces, factors.variance.sum(dtype=float), factors.size])


def _gram_and_size(factors: WindowFactors) -> np.ndarray:
    rows = factors.parts[0].reshape(len(factors.parts[0]), -1).astype(float)
    return np.append(rows @ rows.T, factors.size)
