"""The stages of an analysis: survey, compare, solve, apply. Each returns a frozen result."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from ..files.budget import Budget, parked
from ..files.results import (
    Results,
    ResultsInMemory,
    ResultsInPlace,
    ResultsOnDisk,
    can_replace_forecast,
)
from ..files.scratch import held, is_held, staged
from ..files.workers import Workers
from ..filters.base import AbstractFilter
from ..filters.static import AbstractStaticFilter
from ..filters.streaming import AbstractStreamingFilter, needs_of
from ..formats.output import write_errors
from ..foundation.arrays import cast
from ..foundation.status import AssimilationError
from ..observations import guards
from ..observations.rows import Rows
from ..settings.filter_settings import FilterSettings
from ..state.reader import Block, Part, StateReader
from ..state.space import Origin, StateSpace
from . import in_memory, member_checks, method, state_sums
from .apply import Applied, Job, Tally, apply_and_store, spread_of
from .bias import estimate_biases
from .forecasts import at_own_times
from .increments import largest_increment, warn_of_many_spreads
from .kernels import Context
from .observe import Observed
from .patterns import PatternReader
from .plan import Plan
from .quantities import observe
from .remembered import SideFile, side_files, with_biases
from .single_rows import judge_and_merge
from .solve import Selection, Solver, SolverResult
from .turns import group_by_influence

# Below this many values, float64 costs no time that anyone would notice.
_LARGE_ENSEMBLE = 2**22
# Past this ratio of spread to error, float32 loses the digits that a file holds.
_WELL_CONDITIONED = 30
# Measured bytes for each row while it is observed, and for each member then.
_OBSERVING_BYTES = 600
_MEMBER_BYTES = 48
# Every row's stencil is as wide as the widest quantity's, which takes so much for each input.
_STENCIL_BYTES = 300
# A generous guess at the bytes that a solve takes for each observation and each member or pattern.
_SOLVE_BYTES = 300
# Observed values that take more than this share of the budget wait on disk during the solve.
_PARKED_SHARE = 1 / 50


@dataclasses.dataclass(frozen=True)
class Survey:
    """What is known of the whole state before the observations are compared with it."""

    reader: StateReader
    patterns: PatternReader | None = None
    sums: PyTree = None


@dataclasses.dataclass(frozen=True)
class Comparison:
    """The forecast at the observations, after the guards have judged them by it."""

    rows: Rows
    observed: Observed
    mean: np.ndarray
    spread: np.ndarray

    @property
    def std(self) -> np.ndarray:
        return self.rows.std[self.observed.rows]

    @property
    def assimilated(self) -> np.ndarray:
        """The observed values, and NaN for those that are left out or only evaluated."""
        rows, seen = self.rows, self.observed.rows
        return np.where(rows.reasons.open[seen] & ~rows.evaluated[seen], rows.value[seen], np.nan)


@dataclasses.dataclass(frozen=True)
class SolvedAnalysis:
    """An analysis that only has to be applied."""

    plan: Plan
    survey: Survey
    comparison: Comparison
    solved: SolverResult
    dtype: str
    cross_validation: dict[str, Any] | None = None

    @property
    def side_files(self) -> dict[str, SideFile]:
        reader, patterns = self.survey.reader, self.survey.patterns
        if patterns is None:
            files = side_files(reader, None, {})
        else:
            numbers = patterns.next_numbers(reader.members.count)
            files = side_files(reader, patterns.memory, numbers)
        if self.plan.biases is None:
            return files
        return with_biases(files, self.plan.biases.as_text())

    def job(self, results: Results) -> Job:
        cells = self.comparison.observed.cell_indices
        return Job(self.survey.reader, self.solved.correct, cells, self.plan.limits, results)


@dataclasses.dataclass(frozen=True)
class AppliedAnalysis:
    """What applying the analysis to every window has shown."""

    tallies: dict[str, list[Tally]]  # of each field's windows
    posterior: np.ndarray  # the analysis at the observations, (members, observed)

    @property
    def clipped(self) -> dict[str, int]:
        return {name: sum(t.clipped for t in tallies) for name, tallies in self.tallies.items()}

    @property
    def largest_increments(self) -> dict[str, dict[str, float]]:
        largest = {
            name: largest_increment([tally.increments for tally in tallies])
            for name, tallies in self.tallies.items()
        }
        return {name: of_field for name, of_field in largest.items() if of_field is not None}

    @property
    def extremes(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """The least and the greatest value of each field, for each member."""
        return {
            name: (
                np.fmin.reduce([tally.least for tally in tallies]),
                np.fmax.reduce([tally.most for tally in tallies]),
            )
            for name, tallies in self.tallies.items()
        }


def read_members(plan: Plan, workers: Workers) -> StateReader:
    """Hold the members in memory if they fit there with their results.

    Otherwise they are read a window at a time, and compressed ones are unpacked once onto the disk.
    """
    reader, budget = plan.reader, plan.budget
    members, names = reader.members, plan.fields.by_name
    observations = 0
    if plan.rows is not None:
        observations = plan.rows.count_to_solve()
        budget.held += plan.rows.bytes_held()
        budget.require(
            observations * _bytes_to_observe_a_row(plan),
            "raise --memory, or merge observations with --superob",
        )
    if members.sources[0].path is None:
        return reader
    row_bytes = sum(field.size * field.dtype.itemsize for field in plan.fields.all)
    needed = row_bytes * (members.count + _result_rows(plan))
    solve_rows = members.count + (0 if plan.patterns is None else sum(plan.patterns.ranks))
    if workers.client is None and budget.can_hold(needed, observations * solve_rows * _SOLVE_BYTES):
        budget.held += needed
        return dataclasses.replace(reader, members=held(members, names, workers))
    return dataclasses.replace(reader, members=staged(members, names, workers, "member"))


def _bytes_to_observe_a_row(plan: Plan) -> float:
    """On average. Each input of a quantity costs as much as a plain row."""
    rows = plan.rows
    assert rows is not None and rows.model is not None
    for_one_value = plan.reader.members.count * _MEMBER_BYTES + _OBSERVING_BYTES
    if not rows.quantities or not rows.reasons.open.any():
        return for_one_value
    inputs = [
        len(quantity.variables) + sum(rows.model.field(name).levels for name in quantity.profiles)
        for quantity in rows.quantities
    ]
    mean_inputs = np.array([*inputs, 1])[rows.quantity[rows.reasons.open]].mean()
    return float(mean_inputs * for_one_value + max(inputs) * _STENCIL_BYTES)


def _result_rows(plan: Plan) -> int:
    """For each cell, beside the forecast members."""
    rows = 0 if _overwrites_forecast(plan) else plan.reader.members.count
    if plan.reader.adaptive_inflation is not None:
        rows += 1
    return rows if plan.patterns is None else rows + plan.patterns.memory.rows


def _overwrites_forecast(plan: Plan) -> bool:
    """Not if a window reads its neighbours' forecasts, or the writer needs them."""
    has_halo = plan.patterns is not None and plan.patterns.halo > 0
    moves_heights = plan.fields.vertical is not None and any(
        field.vertical is not None and field.vertical.varying for field in plan.fields.all
    )
    reads_other_fields = moves_heights or any(
        any(mask.term.layout.name in plan.fields.by_name for mask in field.masks)
        for field in plan.fields.all
    )
    # A replaced member is made from the others' forecasts each time that it is read.
    if has_halo or reads_other_fields or plan.options.increments or plan.options.replace_failed:
        return False
    return can_replace_forecast(plan.reader)


def results_for(analysis: SolvedAnalysis, workers: Workers) -> Results:
    reader = analysis.survey.reader
    if is_held(reader.members) and _overwrites_forecast(analysis.plan):
        return ResultsInPlace(reader)
    if is_held(reader.members) or workers.scratch is None:
        return ResultsInMemory(reader)
    return ResultsOnDisk(reader, workers.scratch)


def survey_state(plan: Plan, reader: StateReader, workers: Workers) -> Survey:
    filter, patterns = plan.streamed, plan.patterns
    draws = filter is not None and needs_of(filter, reader.members.count).synthetic_members > 0
    if filter is None or draws or (patterns is not None and patterns.needs_numbers):
        reader = state_sums.numbered(reader, workers, plan.budget)
    if patterns is not None:
        patterns = patterns.prepared(reader, workers)
        reader = dataclasses.replace(reader, patterns=patterns)
    survey = Survey(reader, patterns)
    if filter is None:
        return survey
    with jax.enable_x64(True):
        context = _context(plan, survey, filter, "float64")
    return Survey(reader, patterns, state_sums.filter_sums(reader, context, patterns, workers))


def compare(plan: Plan, reader: StateReader, workers: Workers, needs_errors: bool) -> Comparison:
    """Observe the members, leave out the rows that they show to be wrong, and merge the rest."""
    rows = plan.rows
    assert rows is not None
    with workers.stage("observe"):
        if plan.options.superob:
            observed = _observe_merged(plan, reader, workers)
        else:
            observed = _observe_rows(plan, reader, rows, rows.reasons.open, workers)
        plan.budget.held += 2 * observed.values.nbytes + observed.cells.members.nbytes
        plan.budget.held += sum(
            2 * x.inputs.nbytes + 2 * x.weights.nbytes for x in observed.computed
        )
        mean, spread = observed.values.mean(0), _prior_spread(plan, observed)
        member_checks.at_observations(reader, observed)
        if needs_errors:
            guards.require_errors(rows)
        if not plan.options.superob:
            guards.reject(rows, observed.rows, mean, spread, plan.fields.all, plan.options)
        guards.raise_errors(rows, observed.rows, mean, spread, plan.options)
        return Comparison(rows, _moved_to_disk(plan, reader, observed, workers), mean, spread)


def _observe_rows(
    plan: Plan, reader: StateReader, rows: Rows, wanted: np.ndarray, workers: Workers
) -> Observed:
    observed = observe(reader, rows, wanted, workers)
    if plan.forecasts:
        observed = at_own_times(reader, plan.ensemble, rows, observed, plan.forecasts, workers)
    if plan.is_localized:
        observed = with_known_places(observed, rows, plan.fields.vertical is not None)
    return observed


def _observe_merged(plan: Plan, reader: StateReader, workers: Workers) -> Observed:
    """The guards judge single rows, since a mean would hide a gross error among good values."""
    rows = plan.rows
    assert rows is not None
    spread_is_static = isinstance(plan.streamed, AbstractStaticFilter)
    lean = reader if spread_is_static else dataclasses.replace(reader, patterns=None)

    def forecast_at(wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        batch = _observe_rows(plan, lean, rows, wanted, workers)
        return batch.rows, batch.values.mean(0), _prior_spread(plan, batch)

    rejected = judge_and_merge(plan, forecast_at, _bytes_to_observe_a_row(plan))
    # The rejected rows are observed too, so that the diagnostics show how far off they were.
    rejections = rows.reasons.codes[rejected]
    rows.reasons.codes[rejected] = 0
    observed = _observe_rows(plan, reader, rows, rows.reasons.open, workers)
    rows.reasons.codes[rejected] = rejections
    return observed


def with_known_places(observed: Observed, rows: Rows, has_vertical: bool) -> Observed:
    is_unknown = np.isnan(observed.places)
    if has_vertical:
        rows.reasons.give(observed.rows[is_unknown[:, -1]], "no place in the vertical")
    rows.reasons.give(observed.rows[is_unknown.any(1)], "no position to localize by")
    return dataclasses.replace(observed, places=np.nan_to_num(observed.places))


def _prior_spread(plan: Plan, observed: Observed) -> np.ndarray:
    """The members' own; for a static covariance, that of its patterns."""
    filter, patterns = plan.streamed, observed.cells.patterns
    if isinstance(filter, AbstractStaticFilter) and patterns is not None:
        return np.sqrt(float(filter.scale) * (observed.of(patterns[:, 0]) ** 2).sum(0))
    return spread_of(observed.values)


def _moved_to_disk(
    plan: Plan, reader: StateReader, observed: Observed, workers: Workers
) -> Observed:
    """Make room for the solve, which works on copies of the observed values."""
    size = observed.values.nbytes + observed.cells.members.nbytes
    is_large = size > _PARKED_SHARE * plan.budget.total
    if not is_large or workers.scratch is None or is_held(reader.members):
        return observed
    folder = workers.scratch.folder
    with write_errors(folder):
        cells = dataclasses.replace(observed.cells, members=parked(observed.cells.members, folder))
        observed = dataclasses.replace(
            observed, values=parked(observed.values, folder), cells=cells
        )
    plan.budget.held -= size
    return observed


def arithmetic_dtype(plan: Plan, comparison: Comparison) -> str:
    """With `auto`, float32 only where it saves time and loses nothing that the files hold."""
    if plan.options.precision != "auto":
        return plan.options.precision
    if jax.default_backend() == "tpu":
        return "float32"
    is_used = ~np.isnan(comparison.assimilated)
    is_large = plan.fields.cell_count * plan.reader.members.count > _LARGE_ENSEMBLE
    is_mild = (comparison.spread < _WELL_CONDITIONED * comparison.std)[is_used].all()
    is_single = all(field.dtype == np.float32 for field in plan.fields.all)
    return "float32" if is_large and is_mild and is_single and plan.is_localized else "float64"


def _context(plan: Plan, survey: Survey, filter: AbstractStreamingFilter, dtype: str) -> Context:
    # The size matters only to synthetic members, and would otherwise be compiled into every kernel.
    size = np.iinfo(np.int32).max if survey.reader.numbers is None else survey.reader.size
    ranks = () if survey.patterns is None else survey.patterns.ranks
    return Context(cast(filter, dtype), plan.key, size, dtype, ranks)


def solve_streamed(
    plan: Plan, survey: Survey, comparison: Comparison, values: np.ndarray, dtype: str
) -> SolverResult:
    """Types that differ in their radii, or in what they update, are assimilated in turn."""
    solver = Solver(comparison.observed, comparison.std, survey.sums, plan.budget, plan.tile_size)
    selections = _selections(plan, survey, comparison, values, dtype)
    return solver(selections, plan.options.stride, plan.options.likelihood)


def _selections(
    plan: Plan, survey: Survey, comparison: Comparison, values: np.ndarray, dtype: str
) -> list[Selection]:
    assert plan.streamed is not None
    groups = group_by_influence(plan, comparison.rows, comparison.observed.rows, ~np.isnan(values))
    return [
        Selection(
            _context(plan, survey, influence.limit(plan.streamed), dtype),
            np.where(is_in_group, values, np.nan),
            influence.variables,
        )
        for influence, is_in_group in groups
    ]


def _correct_biases(plan: Plan, survey: Survey, comparison: Comparison) -> Plan:
    """Bring the biases up to date, and take their change from the rows' values."""
    assert plan.biases is not None
    rows, observed = comparison.rows, comparison.observed
    solver = Solver(observed, comparison.std, survey.sums, plan.budget, plan.tile_size)
    # The estimate rests on differences between analyses, which float32 would blur.
    dtype = "float32" if jax.default_backend() == "tpu" else "float64"

    def residuals(values: np.ndarray) -> np.ndarray:
        return values - solver.analysed_mean(_selections(plan, survey, comparison, values, dtype))

    cycles = plan.options.bias_cycles
    values = comparison.assimilated
    biases = estimate_biases(plan.biases, rows, observed.rows, values, residuals, cycles)
    rows.value = rows.value - (biases.at(rows) - plan.biases.at(rows))
    return dataclasses.replace(plan, biases=biases)


def solve(plan: Plan, survey: Survey, comparison: Comparison, workers: Workers) -> SolvedAnalysis:
    guards.require_some(comparison.rows)
    if plan.biases is not None:
        with workers.stage("bias"):
            plan = _correct_biases(plan, survey, comparison)
    dtype, values = arithmetic_dtype(plan, comparison), comparison.assimilated
    with workers.stage("solve"):
        if plan.streamed is None:
            solved = _solve_in_memory(plan, survey, comparison)
        else:
            try:
                solved = solve_streamed(plan, survey, comparison, values, dtype)
            except AssimilationError:
                if plan.options.precision != "auto" or dtype == "float64":
                    raise
                dtype = "float64"
                solved = solve_streamed(plan, survey, comparison, values, dtype)
    return SolvedAnalysis(plan, survey, comparison, solved, dtype)


def _solve_in_memory(plan: Plan, survey: Survey, comparison: Comparison) -> SolverResult:
    reader = dataclasses.replace(survey.reader, patterns=None)
    lean = dataclasses.replace(reader.members_only(), numbers=reader.numbers)
    space = StateSpace(Origin(plan.ensemble, lean))
    return in_memory.solve_in_memory(
        in_memory.filter_on(space, plan.chosen, plan.fixed_inflation, plan.options),
        space,
        in_memory.flat_memory(reader, survey.patterns),
        comparison.observed,
        (comparison.assimilated, comparison.std),
        plan.key,
        plan.options,
    )


def whole_filter(plan: Plan) -> AbstractFilter:
    """The filter as it would be built for the whole state in memory."""
    if isinstance(plan.chosen, AbstractFilter) and plan.fixed_inflation is None:
        return plan.chosen
    with jax.enable_x64(True):
        space = in_memory.space_of(plan.ensemble, plan.fields, Budget.of(plan.options.memory))
        return in_memory.filter_on(space, plan.chosen, plan.fixed_inflation, plan.options)


def apply(
    analysis: SolvedAnalysis,
    results: Results,
    workers: Workers,
    task: Callable[[Job, Part], Applied] = apply_and_store,
) -> AppliedAnalysis:
    reader = analysis.survey.reader
    with workers.stage("apply"):
        applied = list(workers.map(task, analysis.job(results), reader.parts))
        posterior = _posterior(analysis, applied)
    tallies = {
        name: [window.tallies[name] for window in applied if name in window.tallies]
        for name in reader.fields.by_name
    }
    findings = {name: [tally.findings for tally in tallies[name]] for name in tallies}
    member_checks.in_whole_state(reader, findings)
    outcome = AppliedAnalysis(tallies, posterior)
    warn_of_many_spreads(outcome.largest_increments)
    return outcome


def _posterior(analysis: SolvedAnalysis, applied: Sequence[Applied]) -> np.ndarray:
    observed, plan = analysis.comparison.observed, analysis.plan
    forecast = observed.cells.members[:, 0]
    change = np.zeros_like(forecast)
    for window in applied:
        change[:, window.slots] = window.cells - forecast[:, window.slots]

    def correct(points: Block, chosen: np.ndarray) -> None:
        if plan.fixed_inflation is not None:
            # A row of no analysed variable, whose field is −1, gets the last: the median.
            factors = list(plan.fixed_inflation.values())
            by_field = np.append(factors, np.median(factors))
            row_fields = analysis.comparison.rows.field[observed.rows[chosen]]
            points.fixed_inflation = by_field[None, row_fields]
        analysis.solved.correct(points)

    return observed.values_after(change, correct)


def with_radius(plan: Plan, radius: float) -> Plan:
    assert plan.streamed is not None
    chosen = plan.chosen
    if isinstance(chosen, FilterSettings):
        chosen = dataclasses.replace(chosen, radius=radius)
        streamed = method.built_for_windows(chosen, plan.fields)
    else:
        chosen = method.with_radius(chosen, radius)  # pyright: ignore[reportArgumentType]
        streamed = method.with_radius(plan.streamed, radius)
    options = dataclasses.replace(plan.options, radius=radius)
    return dataclasses.replace(plan, options=options, chosen=chosen, streamed=streamed)
