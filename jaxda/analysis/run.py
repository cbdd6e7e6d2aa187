"""One analysis of files or a dataset, stage by stage."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import jax
import numpy as np
from jaxtyping import PyTree

from ..files.budget import Budget, parked
from ..files.outputs import inflation_file
from ..files.scratch import Results, staged, unstaged
from ..files.workers import Workers
from ..filters.base import AbstractFilter
from ..filters.streaming import AbstractStreamingFilter
from ..formats.output import write_errors
from ..formats.source import Source
from ..foundation.arrays import cast
from ..foundation.status import AssimilationError
from ..grids.axis import column_key, numbers
from ..grids.describe import describe, resolve
from ..observations import guards
from ..observations.rows import Rows, as_rows, matches, read_all
from ..observations.superob import merged
from ..settings.filter_settings import takes
from ..settings.options import Options, Place
from ..state.members import Members, date_of, opened, require_same_grid
from ..state.opening import analysis_time, at_time, catalog_of, table_axes
from ..state.reader import State
from ..state.vertical import Upright
from . import in_memory as whole
from . import member_checks as suspicion
from . import state_sums as survey
from .apply import Applied, Job
from .forecasts import at_own_times, open_forecasts, require_within
from .kernels import Context
from .method import Method, needs_numbers, needs_sums
from .observe import Observed, observe
from .patterns import open_patterns
from .solve import Batch, Solver, at_observations
from .tiling import side_of

# Below this many values, float64 costs no time that anyone would notice.
_LARGE = 2**22
# Past this ratio of spread to error, float32 loses the digits that a file holds.
_WELL_CONDITIONED = 30


class Analysis:
    """Opening it reads only headers, coordinates and the observations."""

    def __init__(
        self,
        sources: Sequence[Source],
        observations: object,
        options: Options,
        workers: Workers,
        fewest: int | None = None,
    ) -> None:
        self.options, self.workers, self.method = options, workers, Method.of(options)
        self.budget, self.key = (
            Budget.of(options.memory),
            jax.random.key(0) if options.key is None else options.key,
        )
        self.size, self.sums = np.iinfo(np.int32).max, None
        with workers.stage("read"):
            self.catalog, dim = catalog_of(sources, options, fewest or self.method.fewest_members)
            table = (
                None
                if observations is None
                else read_all(observations, table_axes(self.catalog, dim), options)
            )
            found = {} if table is None else matches(table, self.catalog, options)
            head = None if table is None else table.iloc[:100].rename(columns=column_key)
            numbered = [
                d
                for d in sources[0].sizes
                if head is not None
                and head.columns.is_unique
                and head.get(column_key(d)) is not None
                and head[column_key(d)].dtype.kind != "M"
                and np.isfinite(numbers(head, column_key(d))).any()
            ]
            members = at_time(sources, self.catalog, dim, options, numbered)
            self.description = describe(
                self.catalog, dim, options.variables, filter(None, found.values())
            )
            self.state = self._planned(State(members, self.description.fields))
            require_same_grid(self.catalog, self.state.fields.values(), members)
            self.date, self.calendar = date_of(members)
            self.time = analysis_time(self.date, self.calendar, options, any(members.records))
            self.limits, self.factors = (
                self._limits(),
                self.method.factors(list(self.state.fields), self._by_variable(options.inflation)),
            )
            self.forecasts = open_forecasts(members, self.calendar, options)
            if self.forecasts and np.isfinite(self.time):
                self.forecasts = dict(sorted(({self.time: members} | self.forecasts).items()))
            if table is not None:
                self.rows = self._screened(
                    as_rows(table, found, self.state.fields, members.count, options)
                )

    def _planned(self, state: State) -> State:
        method, options, fields = self.method, self.options, list(state.fields.values())
        patterns, memory, upright = None, None, None
        self.method = method = method.over(fields)
        if method.settings is not None:
            self.geometry = method.geometry(fields)
            method.build(self.geometry)
            patterns = open_patterns(method.settings, options.snapshots, self.catalog, state)
            if method.settings.adaptive_inflation:
                memory = (
                    1.0
                    if isinstance(earlier := options.adaptive_inflation, bool)
                    else self._remembered(earlier, state)
                )
        if method.vertical_radius is not None:
            upright = Upright.of(fields, method.vertical_radius)
        if options.stride > 1 and any(len(field.plane.shape) != 2 for field in fields):
            raise ValueError("--stride needs a grid of rows and columns, which a mesh is not.")
        relaxes = bool(method.settings and (method.settings.rtps or method.settings.rtpp))
        varies = any(f.vertical and f.vertical.varying for f in fields)
        rows = (
            state.members.count * (1 + 0.3 * relaxes + varies)
            + (patterns.rows(state) if patterns else 0)
            + 3
            + 6 * (memory is not None)
        )
        windows, self.workers.threads = self.budget.plan(
            state.groups, round(rows), side_of(options.stride)
        )
        if not method.streams(options):
            whole.require_room(state, self.budget)
        return dataclasses.replace(
            state, windows=windows, upright=upright, patterns=patterns, memory=memory
        )

    def close(self) -> None:
        """Let go of every file, and read the members from their own files from now on."""
        state = self.state
        patterns = state.patterns and state.patterns.closed()
        self.state = dataclasses.replace(state, members=unstaged(state.members), patterns=patterns)
        for members in state.members, state.memory, *self.forecasts.values():
            if isinstance(members, Members):
                members.close()

    def _remembered(self, earlier: Place, state: State) -> Members:
        source = opened(
            inflation_file(Path(earlier)) if isinstance(earlier, str | Path) else earlier
        )
        for name, field in state.fields.items():
            own = source.variables.get(name)
            if own is None or any(
                own.sizes.get(a.dim) != len(a.values)
                for a in (*field.level_axes, *field.plane.axes)
            ):
                raise ValueError(f"{source.label} holds no inflation for {name} on this grid.")
        return Members([source], None, [{}])

    def _by_variable(self, values: PyTree) -> PyTree:
        if not isinstance(values, Mapping):
            return values
        return {
            resolve(self.catalog, name, self.state.fields): value for name, value in values.items()
        }

    def _limits(self) -> dict[str, tuple[float, float]]:
        given, limits = self._by_variable(self.options.bounds or {}), {}
        for name in self.state.fields:
            low, high = given.get(name, (None, None))
            low, high = -np.inf if low is None else low, np.inf if high is None else high
            if not low <= high:
                raise ValueError(
                    f"The bounds of {name} must be (low, high), but are ({low}, {high})."
                )
            # Readers take a float outside its declared range as missing. Packed ones are unpacked.
            packing = self.state.members.sources[0].stored[name].packing
            valid = (-np.inf, np.inf) if packing.is_integer else packing.valid
            limits[name] = max(low, valid[0]), min(high, valid[1])
        return limits

    def _screened(self, rows: Rows) -> Rows:
        fields, dates = list(self.state.fields.values()), np.array(list(self.forecasts))
        guards.screen(rows, self.options, any(field.plane.positions for field in fields))
        guards.select_times(rows, self.time, self.calendar, self.options, bool(self.forecasts))
        if self.forecasts:
            require_within(rows, dates)
        if self.options.superob:
            guards.require_errors(rows)
            rows = merged(rows, fields, dates)
        return rows

    def observe(self, solving: bool = True) -> Observed:
        rows, workers, options = self.rows, self.workers, self.options
        count = int(rows.reasons.open.sum())
        self.budget.held += rows.table.memory_usage().sum() + 40 * len(rows.table)
        self.budget.require(
            count * (self.state.members.count * 48 + 600),
            "raise --memory, or merge observations with --superob",
        )
        self.state = dataclasses.replace(
            self.state, members=staged(self.state.members, self.state.fields, workers, "member")
        )
        if solving:
            self._survey()
        with workers.stage("observe"):
            self.observed = observed = observe(self.state, rows, rows.reasons.open, workers)
            if self.forecasts:
                at_own_times(
                    self.state, self.catalog, rows, observed, self.forecasts, self.time, workers
                )
            if self.method.radius is not None:
                self._require_places(observed)
            self.budget.held += 2 * observed.values.nbytes + observed.cells.members.nbytes
            self.mean, self.spread = observed.values.mean(0), self._spread(observed)
            suspicion.at_observations(self.state, observed)
            if solving:
                guards.require_errors(rows)
            guards.judge(
                rows,
                observed.rows,
                self.mean,
                self.spread,
                list(self.state.fields.values()),
                options,
            )
            self._park(observed)
        return observed

    def _park(self, observed: Observed) -> None:
        """Make room for the solve, which works on copies of these."""
        size, folder = observed.values.nbytes + observed.cells.members.nbytes, self.workers.scratch
        if folder is not None and size > self.budget.total / 50:
            with write_errors(folder):
                observed.values = parked(observed.values, folder)
                observed.cells.members = parked(observed.cells.members, folder)
            self.budget.held -= size

    def _require_places(self, observed: Observed) -> None:
        places, upright = observed.places, self.state.upright
        if upright is not None:
            self.rows.reasons.give(
                observed.rows[np.isnan(places[:, -1])], "no place in the vertical"
            )
        self.rows.reasons.give(observed.rows[np.isnan(places).any(1)], "no position to localize by")
        observed.places = np.nan_to_num(places)

    def _spread(self, observed: Observed) -> np.ndarray:
        settings, patterns = self.method.settings, observed.cells.patterns
        if settings and takes(settings.name, "scale") and patterns is not None:
            return np.sqrt((settings.scale or 1) * (observed.sum(patterns[:, 0]) ** 2).sum(0))
        return observed.values.std(0, ddof=min(1, len(observed.values) - 1))

    def _survey(self) -> None:
        method, workers, state = self.method, self.workers, self.state
        streams = method.streams(self.options)
        filter = method.build(self.geometry) if streams else None
        if state.patterns is not None:
            self.state = dataclasses.replace(
                state, patterns=state.patterns.prepared(state, workers)
            )
        if filter is None or needs_numbers(filter):
            self._number()
        if filter is not None and needs_sums(filter):
            with workers.stage("survey"):
                self.sums = survey.summed(self.state, self.context("float64"), workers)

    def _number(self) -> None:
        cells = sum(field.size for field in self.state.fields.values())
        self.budget.require(14 * cells, "raise --memory, or use a filter with no synthetic members")
        self.budget.held += 4 * cells
        with self.workers.stage("survey"):
            numbers, self.size = survey.numbered(self.state, self.workers)
        self.state = dataclasses.replace(self.state, numbers=numbers)

    def use_radius(self, radius: float) -> None:
        settings = self.method.settings and dataclasses.replace(self.method.settings, radius=radius)
        self.method = dataclasses.replace(self.method, settings=settings, radius=radius)
        self.options = dataclasses.replace(self.options, radius=radius)

    def context(self, dtype: str, radius: float | None = None) -> Context:
        filter = self.method.build(self.geometry, radius)
        assert isinstance(filter, AbstractStreamingFilter)
        return Context(
            cast(filter, dtype),
            self.key,
            self.size,
            dtype,  # pyright: ignore[reportArgumentType]
        )

    @property
    def targets(self) -> np.ndarray:
        """The observed values, and NaN for those that are not assimilated."""
        rows, seen = self.rows, self.observed.rows
        return np.where(rows.reasons.open[seen] & ~rows.evaluated[seen], rows.value[seen], np.nan)

    def batches(self, targets: np.ndarray, dtype: str, radius: float | None = None) -> list[Batch]:
        """One for each radius, the widest first."""
        radii = np.full(len(targets), radius or self.method.radius or np.inf)
        for name, own in self.options.type_radius.items():
            radii[self.rows.of_type(name, "--type-radius")[self.observed.rows]] = own
        return [
            Batch(self.context(dtype, float(own)), np.where(radii == own, targets, np.nan))
            for own in np.unique(radii[~np.isnan(targets)])[::-1]
        ]

    @functools.cached_property
    def dtype(self) -> str:
        if self.options.precision != "auto":
            return self.options.precision
        fields, used = self.state.fields.values(), ~np.isnan(self.targets)
        is_large = sum(field.size for field in fields) * self.state.members.count > _LARGE
        is_mild = (self.spread < _WELL_CONDITIONED * self.rows.std[self.observed.rows])[used].all()
        is_single = all(field.dtype == np.float32 for field in fields)
        return (
            "float32"
            if (is_large and is_mild and is_single and self.method.radius is not None)
            or jax.default_backend() == "tpu"
            else "float64"
        )

    @property
    def solver(self) -> Solver:
        return Solver(self.observed, self.rows.std[self.observed.rows], self.sums, self.budget)

    def solve(self, results: Results) -> Job:
        guards.require_some(self.rows)
        options, factors = self.options, self.factors
        with self.workers.stage("solve"):
            if self.method.streams(options):
                try:
                    solved = self.solver(
                        self.batches(self.targets, self.dtype), options.stride, options.likelihood
                    )
                except AssimilationError:
                    if options.precision != "auto" or self.dtype == "float64":
                        raise
                    self.dtype = "float64"
                    solved = self.solver(
                        self.batches(self.targets, self.dtype), options.stride, options.likelihood
                    )
                correct, self.shrinkage, self.log_likelihood = solved
            else:
                seen = self.observed, self.targets, self.solver.std
                correct, self.shrinkage, value = whole.analyse_whole(
                    self.filter(), self.state, self.size, seen, self.key, options
                )
                self.log_likelihood: Callable[[], float] = lambda: value
                factors = dict.fromkeys(factors, 1.0)
        return Job(self.state, correct, self.observed.numbers, factors, self.limits, results)

    def filter(self) -> AbstractFilter:
        """The filter as it would be built for the whole state in memory."""
        with jax.enable_x64(True):
            if self.state.numbers is None:
                self._number()
            asked = self._by_variable(self.options.inflation)
            factors = None if asked is None else asked if isinstance(asked, dict) else self.factors
            return whole.whole_filter(self.method, self.state, self.size, factors)

    def posterior(self, job: Job, applied: Sequence[Applied]) -> np.ndarray:
        """The analysis at the observations, (members, observed)."""
        observed, members = self.observed, self.observed.cells.members[:, 0]
        change = np.zeros_like(members)
        for own in applied:
            change[:, own.slots] = own.cells - members[:, own.slots]
        values = observed.values + observed.sum(change)
        if len(apart := np.flatnonzero(observed.apart)):
            block = at_observations(observed, apart, observed.values)
            with jax.enable_x64(True):
                job.correct(block)
            factors = np.array([*self.factors.values(), np.median([*self.factors.values()])])
            own = block.members[:, 0]
            values[:, apart] = own + (factors[self.rows.field[observed.rows[apart]]] - 1) * (
                own - own.mean(0)
            )
        suspicion.in_whole_state(self.state, applied)
        return values
