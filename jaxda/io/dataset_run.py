"""A whole run of a JAX model on named fields, from a dataset and a table."""

import contextlib
import copy
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PyTree

from ..analysis.diagnostics import Moments, diagnostics_table, statistics
from ..analysis.method import is_same_space
from ..analysis.series import TableSeries
from ..analysis.verdicts import verdicts
from ..cycle.solution import Save, Solution
from ..filters.base import AbstractFilter
from ..foundation.arrays import is_traced, safe_sqrt
from ..grids.times import as_dates
from ..models.calling import Model
from ..observations import guards
from ..observations.operators import AbstractOperator
from ..observations.rows import Rows
from ..observations.superob import merged
from ..settings.filter_settings import Radius
from ..settings.options import Options
from ..state.datasets import with_date, without_date
from ..state.space import StateSpace, origin_of
from .dataset_problem import (
    DatasetProblem,
    Dates,
    Tables,
    dates_in_seconds,
    prepared,
    run_options,
    series_of,
    static_spread,
)

if TYPE_CHECKING:
    import xarray as xr


class DatasetRun:
    """The result of `assimilate_dataset`. Each dataset is made when it is first read.

    Attributes:
        solution: the flat `Solution`, with the log-likelihood, γ and status of each cycle.
        space: the `StateSpace` that it is laid out on.
        filter: the filter that was used.
    """

    def __init__(
        self,
        problem: DatasetProblem,
        solution: Solution,
        times: Sequence[Any],
        options: Options,
        cycles_done: int,
    ) -> None:
        self.solution: Solution = solution
        self.space: StateSpace = problem.space
        self.filter: AbstractFilter = problem.filter
        self._problem = problem
        self._options = options
        self._cycles_done = cycles_done  # with those of the runs that it went on from
        self._times = np.ravel(np.asarray(times))
        if all(isinstance(time, str) for time in self._times):
            calendar = origin_of(self.space).ensemble.calendar
            self._times = as_dates(dates_in_seconds(problem), calendar)

    @functools.cached_property
    def mean(self) -> "xr.Dataset":
        """The analysis mean at each `time`."""
        return self._over_time(self.solution.mean, None)

    @functools.cached_property
    def spread(self) -> "xr.Dataset":
        """The analysis standard deviation at each `time`; NaN on land."""
        return self._over_time(self.solution.spread, np.nan)

    @functools.cached_property
    def ensemble(self) -> "xr.Dataset":
        """The members after the last analysis, with its date, laid out as they came."""
        member_dim = origin_of(self.space).ensemble.members.dim
        members = np.asarray(self.solution.ensemble)
        carried = jax.device_get(self.solution.carried) or {"variables": {}, "land": {}}
        dataset = self.space.to_dataset(members if member_dim else members[0], land=carried["land"])
        for name, values in carried["variables"].items():
            dims = dataset[name].transpose(member_dim, ...).dims
            as_carried = (
                dataset[name].transpose(*dims).copy(data=values.astype(dataset[name].dtype))
            )
            dataset[name] = as_carried.transpose(*dataset[name].dims)
        return with_date(origin_of(self.space), dataset, dates_in_seconds(self._problem)[-1])

    @property
    def carried(self) -> PyTree:
        """The model's own `carried` at the end, if it was given one."""
        return None if self.solution.carried is None else self.solution.carried["model"]

    @property
    def log_likelihood(self) -> Array:
        """Of each cycle's observations, (cycles,)."""
        return self.solution.log_likelihood

    @property
    def diagnostics(self) -> pd.DataFrame:
        """One row for each observation, with the columns of `DatasetAnalysis` and its `cycle`."""
        return self._judged[1]

    @functools.cached_property
    def summary(self) -> dict[str, Any]:
        """`types` and `verdicts` over the whole run, as `jaxda analyse --json` gives them."""
        rows, table, places = self._judged
        types = statistics(rows, table, self._options.superob)
        sentences = verdicts(rows, table, series_of(self._problem).observed, places)
        return {"status": str(self.solution.status), "types": types, "verdicts": sentences}

    def _over_time(self, states: Array, land: float | None) -> "xr.Dataset":
        dataset = self.space.to_dataset(np.asarray(states), "time", land=land)
        return without_date(origin_of(self.space), dataset).assign_coords(time=self._times)

    @functools.cached_property
    def _judged(self) -> tuple[Rows, pd.DataFrame, np.ndarray]:
        """The rows, their diagnostics, and the place of each that is used among the observed.

        The guards that acted in the kernel are asked again here, for their reasons.
        """
        series, origin = series_of(self._problem), origin_of(self.space)
        fields = origin.reader.fields.all
        singles = series.singles or series
        rows, seen = copy.deepcopy(singles.rows), singles.observed.rows
        columns = self._columns(singles, self.solution.saved[-2:])
        prior = Moments(*columns[:2, seen])
        rows.reasons.give(seen[np.isnan(prior.mean)], "the run had failed")
        guards.reject(rows, seen, *prior, fields, self._options)
        if series.destinations is not None:
            of_merged = self._columns(series, self.solution.saved[:2])[:, series.destinations]
            single_columns = np.where(rows.reasons.open, of_merged, columns)
            rows, destinations = merged(rows, fields)
            columns = np.empty((len(columns), len(rows.table)))
            columns[:, destinations] = single_columns
            seen = np.unique(destinations[seen])
        prior = Moments(*columns[:2, seen])
        posterior = Moments(*columns[2:4, seen])
        guards.raise_errors(rows, seen, *prior, self._options)
        table = diagnostics_table(
            origin.ensemble, rows, seen, prior, posterior, self._options.superob
        )
        table = table.rename(columns={"cycle": "cycle_input"})
        return rows, table.assign(cycle=pd.array(columns[4], "Int64")), columns[5]

    def _columns(self, series: TableSeries, saved: Sequence[tuple[Array, Array]]) -> np.ndarray:
        """(6, rows of the table), with NaN for a row that was not observed.

        They are the mean and spread before and after, the cycle, and the place among the observed.
        """
        prior, posterior = (
            Moments(*(series.by_row(np.asarray(x, float)) for x in moments)) for moments in saved
        )
        static = static_spread(self.filter, self.space, self._problem.ensemble, series)
        if static is not None:
            prior = prior._replace(spread=static)
        if len(self._problem.ensemble) == 1:
            posterior = posterior._replace(spread=np.nan * posterior.spread)
        cycles = series.by_row(np.indices(series.entries.shape)[0])
        columns = np.full((6, len(series.rows.table)), np.nan)
        columns[:, series.observed.rows] = [*prior, *posterior, cycles, np.arange(len(cycles))]
        return columns

    def __repr__(self) -> str:
        return f"DatasetRun(variables={tuple(self.space.spans)}, cycles={len(self._times)})"


def assimilate_dataset(
    model: Model,
    ensemble: "xr.Dataset",
    observations: Tables,
    *,
    times: Sequence[Any],
    start: object = None,
    forcing: PyTree = None,
    carried: PyTree = None,
    replace_failed: bool = False,
    throw: bool = True,
    likelihood: bool = True,
    max_radius: Radius | None = None,
    **options: Any,
) -> DatasetRun:
    """Forecast to each date and analyse there, as one compiled scan.

    The result is that of calling the model and `analyse_dataset` in turn, with `earlier` passed on
    and the key `jax.random.fold_in(key, cycle)`. To differentiate, batch or tune the run, use
    `dataset_problem`.

    Args:
        model: a JAX callable `(fields, t0, t1) -> fields`, on a dictionary of one member's arrays
            by variable name. Times reach it as seconds since `start`. On land it receives what
            the dataset held there, and what it returns there is ignored. Variables of the members
            that are not analysed, such as integers, are carried from cycle to cycle.
        ensemble: the members at `start`, on a member dimension.
        observations: a table with a column `time`, a path, or several of these.
        times: the dates of the analyses. Each takes the rows within a `window` about it, which is
            by default the shortest step between them.
        start: the date of `ensemble`; by default the one that it states, or else the last of
            the `earlier` run.
        forcing: as for `assimilate`.
        carried: as for `assimilate`.
        replace_failed: as for `assimilate`.
        throw: as for `assimilate`.
        likelihood: False saves the cost of the log-likelihood.
        max_radius: as for `Localization`.
        **options: any flag of `jaxda analyse`, as `Options` describes them. A run always
            remembers, so `online` includes `recent`. `earlier` may be a run to go on from.
            `precision` is by default the dataset's own.
    """
    earlier = options.pop("earlier") if isinstance(options.get("earlier"), DatasetRun) else None
    chosen = run_options(options)
    keywords: dict[str, Any] = {"forcing": forcing, "throw": throw, "likelihood": likelihood}
    keywords |= {"replace_failed": replace_failed, "devices": chosen.devices}
    first_cycle = 0
    if earlier is not None:
        first_cycle = earlier._cycles_done
        keywords |= {"memory": earlier.solution.memory, "first_cycle": first_cycle}
    if callable(report := chosen.progress):
        keywords["progress"] = lambda done, total: report("cycles", done / total)
    elif chosen.progress:
        keywords["progress"] = True

    with jax.enable_x64(True) if _needs_float64(ensemble, chosen) else contextlib.nullcontext():
        last_date = np.nan if earlier is None else dates_in_seconds(earlier._problem)[-1]
        schedule = Dates(start, times, last_date)
        problem = prepared(model, ensemble, observations, schedule, chosen, carried, max_radius)
        if earlier is not None:
            _require_same_state(earlier, problem)
        operators = [problem.observations.operator]
        if (singles := series_of(problem).singles) is not None:
            operators.append(singles.unguarded(problem.ensemble.dtype).operator)
        at_observations = eqx.Partial(_moments_at_observations, operators)
        solution = problem.run(save=Save(spread=True, function=at_observations), **keywords)
        run = DatasetRun(problem, solution, times, chosen, first_cycle + len(problem.times))
        if not is_traced(solution):
            # Observations in the wrong units are an error, whether or not anyone reads the table.
            _ = run.diagnostics
    return run


def _require_same_state(earlier: DatasetRun, problem: DatasetProblem) -> None:
    """What a run remembers is flat, so on another state it would land on the wrong cells."""
    if not earlier.solution.memory:
        return
    before, now = earlier.space, problem.space
    if before.units != now.units or not is_same_space(before, now):
        raise ValueError(
            "The `earlier` run was of other variables, units, grid or land than this ensemble, so "
            "what it remembers does not fit. Leave `earlier` out to start again."
        )


def _needs_float64(ensemble: "xr.Dataset", options: Options) -> bool:
    if options.precision != "auto" or not hasattr(ensemble, "data_vars"):
        return options.precision == "float64"
    is_double = any(variable.dtype == np.float64 for variable in ensemble.data_vars.values())
    return is_double and jax.default_backend() != "tpu"


def _moments_at_observations(
    operators: list[AbstractOperator], cycle: Array, forecast: Array, analysis: Array
) -> tuple[tuple[Array, Array], ...]:
    """The mean and spread of the forecast and then of the analysis, for each operator in turn."""

    def moments(operator: AbstractOperator, members: Array) -> tuple[Array, Array]:
        observed = jax.vmap(operator.at(cycle))(members)
        return observed.mean(0), safe_sqrt(jnp.var(observed, 0, ddof=min(1, len(members) - 1)))

    return tuple(
        moments(operator, members) for operator in operators for members in (forecast, analysis)
    )
