"""A dataset, a table and a model of fields, as the arrays that `assimilate` and `tune` take."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray, PyTree

from ..analysis import in_memory, method
from ..analysis.failed_members import require_sound
from ..analysis.flat_observation import Tables
from ..analysis.limits import HeldWithinLimits, limits_of
from ..analysis.patterns import open_patterns
from ..analysis.plan import by_variable, open_with_table
from ..analysis.remembered import starting_inflation
from ..analysis.series import TableSeries, as_series
from ..covariance.factors import evaluate_target
from ..covariance.targets import start_memory
from ..cycle.assimilate import assimilate
from ..cycle.solution import Solution
from ..files.workers import Workers
from ..filters.base import AbstractFilter, first_memory, localization_of
from ..filters.static import AbstractStaticFilter
from ..formats.datasets import DatasetSource
from ..foundation.arrays import as_data, is_traced
from ..foundation.ensemble import CentredEnsemble
from ..grids.times import instants, written
from ..inflation.base import Memory
from ..models.calling import Model
from ..observations.observation import Observation
from ..settings.filter_settings import FilterSettings, Radius
from ..settings.options import Options
from ..state.datasets import origin_in_memory, template_of
from ..state.model import DatasetModel, FieldModel
from ..state.space import Origin, StateSpace, origin_of
from .result import options_of

if TYPE_CHECKING:
    import xarray as xr


# Options of an analysis that a run cannot honour, with what to do instead.
_NOT_FOR_RUNS = {
    "stride": "A run makes a transform at every column; a local filter takes `patch` instead.",
    "forecasts": "A run makes its own forecasts; use more `times` to follow the observations.",
    "increments": "A run goes on from its analyses.",
    "replace_failed": "Replace first members with `analyse_dataset`, or leave them out.",
    "cross_validate": "Choose a run's radius with `tune`.",
    "radii": "Choose a run's radius with `tune`.",
    "workers": "Split a run across `devices` instead.",
    "scheduler": "Split a run across `devices` instead.",
    "type_radius": "Cycle with `analyse_dataset` to give a type its own radius.",
    "type_vertical_radius": "Cycle with `analyse_dataset` to give a type its own radius.",
    "updates": "Cycle with `analyse_dataset` to limit what a type changes.",
    "bias": "Cycle with `analyse_dataset` to estimate a type's bias.",
}


class Dates(NamedTuple):
    """When a run starts and analyses, as the user wrote it."""

    start: object
    times: Sequence[Any]
    earlier_end: float = np.nan  # of the run that this one goes on from, in seconds since 1970


@dataclasses.dataclass(frozen=True)
class DatasetProblem:
    """A run on named fields, before it is run. `dataset_problem` makes one.

    Its parts are those of any flat run, so `jax.grad`, `jax.vmap` and `tune` work on them. The
    observations hold the table's guards, and the filter holds any bounds.

    Attributes:
        space: the `StateSpace`, to turn flat results back into fields.
        model: of the flat state. The model that was given is its attribute `model`.
        filter: built on the space.
        ensemble: (members, state).
        observations: a series, padded with NaN.
        times: of the analyses, in seconds since the start.
        carried: what the members hold besides their state, or None.
        memory: what an earlier analysis left for the filter, or None.
    """

    space: StateSpace
    model: Model
    filter: AbstractFilter
    ensemble: Array
    observations: Observation
    times: np.ndarray
    carried: PyTree
    memory: Memory | None
    _key: PRNGKeyArray
    _series: TableSeries
    _start: float  # in seconds since 1970

    def run(
        self, *, model: Model | None = None, filter: AbstractFilter | None = None, **keywords: Any
    ) -> Solution:
        """Call `assimilate` on these parts.

        Args:
            model: another model of named fields, in place of the one that was given.
            filter: another filter on this space, such as this one with a traced setting.
            **keywords: any of `assimilate`, such as `key`, `save` or `devices`.
        """
        flat_model = self.model if model is None else dataclasses.replace(self.model, model=model)  # pyright: ignore[reportArgumentType]
        defaults = {"key": self._key, "carried": self.carried, "memory": self.memory}
        return assimilate(
            flat_model,
            self.filter if filter is None else filter,
            keywords.pop("ensemble", self.ensemble),
            self.observations,
            times=self.times,
            **defaults | keywords,
        )


def dataset_problem(
    model: Model,
    ensemble: "xr.Dataset",
    observations: Tables,
    *,
    times: Sequence[Any],
    start: object = None,
    carried: PyTree = None,
    max_radius: Radius | None = None,
    **options: Any,
) -> DatasetProblem:
    """Prepare what `assimilate_dataset` would run, to differentiate, batch or tune it.

    Args:
        model: as for `assimilate_dataset`.
        ensemble: likewise.
        observations: likewise.
        times: likewise.
        start: likewise.
        carried: likewise.
        max_radius: as for `Localization`. A radius can be tuned or batched up to it.
        **options: as for `assimilate_dataset`.
    """
    chosen = run_options(options)
    return prepared(model, ensemble, observations, Dates(start, times), chosen, carried, max_radius)


def run_options(keywords: dict[str, Any]) -> Options:
    options, defaults = options_of(keywords), Options()
    for name, instead in _NOT_FOR_RUNS.items():
        value, default = getattr(options, name), getattr(defaults, name)
        if value != default and (value or default):
            raise ValueError(f"`{name}` is for one analysis, and not for a run. {instead}")
    return options


def prepared(
    model: Model,
    dataset: "xr.Dataset",
    observations: Tables,
    schedule: Dates,
    options: Options,
    carried: PyTree,
    max_radius: Radius | None,
) -> DatasetProblem:
    chosen = method.chosen_filter(options, has_model=True)
    with jax.ensure_compile_time_eval():
        sources, fewest = [DatasetSource(dataset)], method.fewest_members_of(chosen)
        opened, rows = open_with_table(sources, observations, options, fewest)
        if rows is None:
            raise ValueError("Give a table of observations.")
        vertical_radius = None
        if isinstance(chosen, FilterSettings):
            method.require_fit_to_fields(chosen, list(opened.description.fields.values()))
            vertical_radius = method.vertical_radius_of(chosen)
        origin = origin_in_memory(opened, vertical_radius)
        if options.guards("member") and opened.members.count > 1:
            require_sound(origin.reader, Workers(None))
        space = StateSpace(origin)
        start, dates = _dates(origin, schedule)
        series = as_series(origin, rows, dates, options)
        members = in_memory.flat_states(space, opened.members).astype(run_dtype(origin, options))
        ensemble = as_data(members, "ensemble")
        filter = _filter(space, chosen, options, max_radius)
        series_of_values = series.observations(
            options, functools.partial(static_spread, filter, space, ensemble), ensemble.dtype
        )
        carried = _carried(space, carried)
    return DatasetProblem(
        space,
        FieldModel(model, space) if carried is None else DatasetModel(model, space),
        filter,
        ensemble,
        filter.prepare(series_of_values),
        dates - start,
        carried,
        _earlier_memory(space, chosen, filter, ensemble, options),
        jax.random.key(0) if options.key is None else options.key,
        series,
        start,
    )


def series_of(problem: DatasetProblem) -> TableSeries:
    return problem._series


def dates_in_seconds(problem: DatasetProblem) -> np.ndarray:
    """Those of the analyses, since 1970 of the ensemble's calendar."""
    return problem._start + problem.times


def run_dtype(origin: Origin, options: Options) -> np.dtype:
    if options.precision != "auto":
        return np.dtype(options.precision)
    return np.result_type(*(group.dtype for group in origin.reader.fields.groups))


def _dates(origin: Origin, schedule: Dates) -> tuple[float, np.ndarray]:
    """The start and the times, in seconds since 1970 of the ensemble's calendar."""
    calendar = origin.ensemble.calendar
    times = np.ravel(np.asarray(schedule.times))
    if times.dtype.kind in "fiu" or not times.size:
        raise ValueError("`times` must be the dates of the analyses, and at least one.")
    dates = instants(pd.Series(times), calendar, strict=True)
    first = origin.ensemble.time
    if schedule.start is not None:
        first = instants(pd.Series(np.ravel(np.asarray(schedule.start))), calendar, strict=True)[0]
    elif np.isnan(first):
        first = schedule.earlier_end
    if np.isnan(first):
        raise ValueError("The ensemble has no date; give it as `start`.")
    # A dataset's date is read to the nearest second.
    if first < schedule.earlier_end - 1:
        raise ValueError(
            f"This run starts at {written(first, calendar)}, but the `earlier` one has already "
            f"reached {written(schedule.earlier_end, calendar)}. Pass that run's `ensemble`, and "
            "leave `start` out."
        )
    if not (dates[0] >= first and (np.diff(dates) > 0).all()):
        raise ValueError("`times` must be dates in rising order, from `start` on.")
    return float(first), dates


def _filter(
    space: StateSpace,
    chosen: FilterSettings | AbstractFilter,
    options: Options,
    max_radius: Radius | None,
) -> AbstractFilter:
    """With the inflation of each variable, and then the limits that keep the state valid."""
    opened = origin_of(space).ensemble
    filter = in_memory.filter_on(space, chosen, None, options, max_radius)
    localization = localization_of(filter)
    if isinstance(chosen, AbstractFilter) and localization is not None:
        method.require_same_space(localization.geometry, space)
    factors = method.fixed_factors(
        filter, list(space.spans), by_variable(opened, options.inflation)
    )
    filter = method.with_fixed_factors(filter, factors, space)
    limits = HeldWithinLimits.of(
        space, limits_of(opened, by_variable(opened, options.bounds or {}))
    )
    if limits is None:
        return filter
    schemes = filter.inflation if isinstance(filter.inflation, tuple) else (filter.inflation,)
    return eqx.tree_at(lambda f: f.inflation, filter, (*schemes, limits))


def static_spread(
    filter: AbstractFilter, space: StateSpace, ensemble: Array, series: TableSeries
) -> np.ndarray | None:
    """At each observed row, for a covariance that does not come from the members."""
    if not isinstance(filter, AbstractStaticFilter):
        return None
    forecast = CentredEnsemble(ensemble)
    memory = start_memory(filter.target, ensemble.shape, ensemble.dtype)
    factors = evaluate_target(filter.target, forecast, space.layout, memory).factors
    observed, scale = series.observed, jax.lax.stop_gradient(filter.scale)
    if factors.ndim < 2 or is_traced(factors, scale):
        return None
    assert observed.cells.numbers is not None
    patterns = observed.of(np.asarray(factors)[:, observed.cells.numbers[0]])
    return np.sqrt(float(scale) * (patterns**2).sum(0))


def _carried(space: StateSpace, of_model: PyTree) -> dict[str, PyTree] | None:
    """As `DatasetModel` takes it; None if the members hold nothing but their state."""
    origin = origin_of(space)
    dataset, dim = template_of(origin), origin.ensemble.members.dim
    variables, land = {}, {}
    outside = space.unflatten(np.zeros(space.size, "f4"), land=1.0)
    for name, variable in dataset.data_vars.items():
        if dim is None or dim not in variable.dims or variable.dtype.kind not in "biufc":
            continue
        values = variable.transpose(dim, ...).to_numpy()
        if name not in space.spans:
            variables[str(name)] = values
            continue
        on_land = values[:, np.asarray(outside[str(name)]) == 1]
        if not np.array_equal(on_land, np.broadcast_to(on_land[:1], on_land.shape), equal_nan=True):
            land[str(name)] = values
    if not variables and not land and of_model is None:
        return None
    return {"variables": variables, "land": land, "model": of_model}


def _earlier_memory(
    space: StateSpace,
    chosen: FilterSettings | AbstractFilter,
    filter: AbstractFilter,
    ensemble: Array,
    options: Options,
) -> Memory | None:
    """What an earlier analysis of files or of a dataset left."""
    if isinstance(options.earlier, bool) and isinstance(options.adaptive_inflation, bool):
        return None
    origin = origin_of(space)
    reader, fields = origin.reader, origin.reader.fields
    inflation = starting_inflation(filter, fields, options)
    reader = dataclasses.replace(reader, adaptive_inflation=inflation)
    if isinstance(chosen, FilterSettings):
        windowed = method.built_for_windows(chosen, fields)
    else:
        windowed = method.object_for_windows(chosen, fields)[0]
    patterns = open_patterns(windowed, origin.ensemble, fields, options, {}, None)
    return first_memory(filter, ensemble) | in_memory.flat_memory(reader, patterns)  # pyright: ignore[reportReturnType]
