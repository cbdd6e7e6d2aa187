"""A table of observations as a series, with one analysis's rows in each cycle of a run."""

import dataclasses
import warnings
from collections.abc import Callable

import numpy as np

from ..files.workers import Workers
from ..grids.times import duration, instants
from ..observations import guards
from ..observations.interpolate import Interpolate
from ..observations.noise import DiagonalNoise
from ..observations.observation import Observation, guards_of, with_guards
from ..observations.operators import AbstractOperator
from ..observations.quantities.formula import QuantityOperator
from ..observations.rows import Rows
from ..observations.screening import Guards, SingleRows
from ..observations.superob import merge_keys, merged
from ..settings.options import Options
from ..state.reader import StateReader
from ..state.space import Origin
from . import member_checks
from .observe import Observed
from .quantities import observe

_ROUNDING = 1e-12
# The spread that stands in for the members' at each observed row, if the covariance is static.
StaticSpread = Callable[["TableSeries"], np.ndarray | None]


@dataclasses.dataclass(frozen=True)
class TableSeries:
    """Which row of the table each entry of a series (cycles, most observed) holds."""

    rows: Rows
    observed: Observed
    # Each entry's place among `observed.rows`. One that only pads its cycle repeats another's.
    entries: np.ndarray
    is_padding: np.ndarray
    # With --superob: the rows before they were merged, and each one's place in `rows`.
    singles: "TableSeries | None" = None
    destinations: np.ndarray | None = None

    def observations(
        self, options: Options, static_spread_of: StaticSpread, dtype: np.dtype
    ) -> Observation:
        """With the guards that each cycle applies."""
        static_spread = static_spread_of(self)
        if self.singles is None:
            checks = guards.guards_for(self.rows, self.observed.rows[self.entries], options)
        else:
            singles = self._single_rows(options, static_spread_of, dtype)
            checks = Guards(False, k_factor=options.k_factor, singles=singles)
        if static_spread is not None:
            checks = dataclasses.replace(checks, static_spread=static_spread[self.entries])
        return with_guards(self.unguarded(dtype), checks)

    def _single_rows(
        self, options: Options, static_spread_of: StaticSpread, dtype: np.dtype
    ) -> SingleRows:
        singles = self.singles
        assert singles is not None and self.destinations is not None
        series = singles.observations(options, static_spread_of, dtype)
        operator, noise, checks = series.operator, series.noise, guards_of(series)
        assert isinstance(operator, Interpolate) and isinstance(noise, DiagonalNoise)
        assert checks is not None
        place_in_cycle = np.full(len(self.rows.table), -1)
        place_in_cycle[self.observed.rows] = self.by_row(np.indices(self.entries.shape)[1])
        merged_into = place_in_cycle[self.destinations[singles.observed.rows[singles.entries]]]
        flat_shape = (*operator.indices.shape[:-2], -1)
        return SingleRows(
            np.where(merged_into < 0, np.nan, series.values).astype(dtype),
            noise.std,
            operator.indices.reshape(flat_shape),
            operator.weights.reshape(flat_shape),
            merged_into.clip(0).astype(np.int32),
            checks,
        )

    def unguarded(self, dtype: np.dtype) -> Observation:
        rows, seen = self.rows, self.observed.rows
        is_assimilated = rows.reasons.open[seen] & ~rows.evaluated[seen]
        values = np.where(is_assimilated, rows.value[seen], np.nan).astype(dtype)
        every_row = self.observed.on_flat_state(values, rows.std[seen])
        operator, noise = every_row.operator, every_row.noise
        assert isinstance(operator, Interpolate | QuantityOperator) and isinstance(
            noise, DiagonalNoise
        )
        return Observation(
            np.where(self.is_padding, np.nan, np.asarray(every_row.values)[self.entries]).astype(
                every_row.values.dtype
            ),
            self._by_cycle(operator),
            DiagonalNoise(std=np.asarray(noise.std)[self.entries]),
        )

    def _by_cycle(self, operator: Interpolate | QuantityOperator) -> AbstractOperator:
        if isinstance(operator, QuantityOperator):
            return operator.take(self.entries)
        indices, weights = (
            np.asarray(x)[self.entries] for x in (operator.indices, operator.weights)
        )
        if (indices == indices[0]).all() and (weights == weights[0]).all():
            indices, weights = indices[0], weights[0]  # a fixed network is searched once
        return Interpolate(indices, weights)

    def by_row(self, values: np.ndarray) -> np.ndarray:
        """From (cycles, most observed) to the observed rows."""
        result = np.full(len(self.observed.rows), np.nan)
        result[self.entries[~self.is_padding]] = values[~self.is_padding]
        return result


def as_series(origin: Origin, rows: Rows, dates: np.ndarray, options: Options) -> TableSeries:
    """`dates` are those of the analyses, in seconds since 1970."""
    reader = origin.reader
    guards.screen(rows, options, reader.fields.on_earth)
    if "time" not in rows.table:
        raise ValueError("A run needs a column time, to give each observation to its cycle.")
    rows.seconds = instants(rows.table["time"], origin.ensemble.calendar)  # pyright: ignore[reportArgumentType]
    length = _window_length(dates, options)
    rows.reasons.give(np.isnan(rows.seconds), "no time given")
    rows.reasons.give(_cycles(rows, dates, length) < 0, "outside the window")
    series = _observed_series(reader, rows, dates, length)
    member_checks.at_observations(reader, series.observed)
    if not options.superob:
        return series
    if series.observed.computed:
        raise ValueError(
            "A run cannot merge observations when some are computed from several variables; leave "
            "out superob, or cycle with analyse_dataset."
        )
    rows.merge_keys = merge_keys(rows, reader.fields.all, dates[:0], _cycles(rows, dates, length))
    merged_rows, destinations = merged(rows, reader.fields.all)
    merged_series = _observed_series(reader, merged_rows, dates, length)
    return dataclasses.replace(merged_series, singles=series, destinations=destinations)


def _observed_series(
    reader: StateReader, rows: Rows, dates: np.ndarray, length: float
) -> TableSeries:
    observed = observe_whole(reader, rows)
    guards.require_errors(rows)
    guards.require_some(rows)

    cycles = _cycles(rows, dates, length)[observed.rows]
    by_cycle = np.argsort(cycles, kind="stable")
    counts = np.bincount(cycles, minlength=len(dates))
    starts = np.cumsum(counts) - counts
    positions = np.arange(counts.max())
    is_padding = positions >= counts[:, None]
    # Padding borrows from the fullest cycle, so it is valid and crowds no one place.
    first_entries = np.where(is_padding, starts[counts.argmax()], starts[:, None])
    return TableSeries(rows, observed, by_cycle[first_entries + positions], is_padding)


def observe_whole(reader: StateReader, rows: Rows) -> Observed:
    """For a state in memory, whose operator is fixed before the run."""
    if (rows.given & rows.reasons.open).any():
        raise ValueError(
            "A run makes its own forecasts, so the table cannot give the members' values; drop "
            "the columns member_1 and so on."
        )
    observed = observe(reader, rows, rows.reasons.open, Workers())
    interpolated = observed.from_cells()
    if not np.allclose(observed.values, interpolated, rtol=_ROUNDING, atol=0):
        warnings.warn(
            "Some observations are placed by depth, height or pressure among levels that move "
            "with the state. In a run, they keep the place that they have in the first ensemble's "
            "mean. Give a column `level`, or cycle with analyse_dataset, if the levels move far.",
            stacklevel=1,
        )
    for computed in observed.computed:
        offsets = computed.inputs - computed.interpolated(observed.cells.members[:, 0])
        if (np.ptp(offsets, 0) > _ROUNDING * abs(computed.inputs).max(0)).any():
            warnings.warn(
                f"{computed.formula.quantity.describe()} needs a variable that is not analysed, or "
                "levels that move with the state. In a run, those keep the first ensemble's mean. "
                "Analyse that variable too, or cycle with analyse_dataset.",
                stacklevel=1,
            )
    return dataclasses.replace(observed, values=interpolated)


def _window_length(dates: np.ndarray, options: Options) -> float:
    if options.window is not None:
        return duration(options.window)
    if len(dates) < 2:
        raise ValueError("With one time there is no step to take as the window; give `window`.")
    return float(np.diff(dates).min())


def _cycles(rows: Rows, dates: np.ndarray, length: float) -> np.ndarray:
    """The cycle whose window holds each row; −1 if there is none."""
    assert rows.seconds is not None
    following = np.searchsorted(dates, rows.seconds).clip(0, len(dates) - 1)
    preceding = np.maximum(following - 1, 0)
    cycles = np.full(len(rows.seconds), -1)
    # Only the dates on either side of a row, and those beside them, need to be tried.
    for candidate in np.maximum(preceding - 1, 0), preceding, following, following + 1:
        candidate = np.minimum(candidate, len(dates) - 1)
        inside = guards.in_window(rows.seconds, dates[candidate], length) & rows.reasons.open
        if (inside & (cycles >= 0) & (cycles != candidate)).any():
            raise ValueError(
                f"The window of {length / 3600:g} h is longer than the step between analyses, so "
                "some observations would be assimilated twice; shorten it."
            )
        cycles = np.where(inside, candidate, cycles)
    return cycles
