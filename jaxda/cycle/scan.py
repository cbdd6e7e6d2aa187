"""The compiled kernels of a run: the check of its input, and the one time loop."""

import dataclasses
import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray, PyTree

from ..covariance.estimators import AbstractEstimator
from ..covariance.replacement import lost_members, replace_failed
from ..filters.base import (
    UPDATED,
    AbstractFilter,
    Inputs,
    check_settings,
    first_memory,
    resumed,
    run_analysis,
)
from ..filters.results import Analysis
from ..foundation.arrays import cast, full_precision
from ..foundation.devices import map_in_batches, split_last_axis
from ..foundation.random import require_key
from ..foundation.status import Cause, Status, fail_where, first_of, in_cycle
from ..inflation.base import Memory
from ..models.augmented import AugmentedModel
from ..models.calling import Model
from ..observations.noise import AbstractNoise
from ..observations.observation import Observation, check_observation
from ..smoothers.base import AbstractWindowMethod
from . import lagged, parameters
from .advance import CarriedMembers, advance, advance_members, check_model_noise, with_model_noise
from .carried import replace_lost
from .forcing import remember_forcing, rows_of, window_forcing
from .progress import Progress, report
from .solution import Save, Solution

# Each use of a cycle's key folds in its own number.
_REPLACEMENT_STREAM, _MODEL_STREAM, _NOISE_STREAM = 3, 4, 5


class Schedule(NamedTuple):
    times: Array
    t0: Array
    first_cycle: Array
    forcing: PyTree = None


class ScanOptions(NamedTuple):
    save: Save
    replacement: AbstractEstimator | None
    model_noise: AbstractNoise | None
    lag: int
    likelihood: bool
    progress: Progress | None
    mesh: Mesh | None


class Carry(NamedTuple):
    ensemble: Array
    memory: Memory
    status: Status
    carried: PyTree = None


@eqx.filter_jit
@full_precision
def check_run(
    filter: AbstractFilter,
    ensemble: Array,
    observations: Observation,
    schedule: Schedule,
    model_noise: AbstractNoise | None = None,
) -> Status:
    filter, observations = cast((filter, observations), ensemble.dtype)
    times, starts = schedule.times, jnp.append(schedule.t0, schedule.times[:-1])

    def check_cycle(cycle: Array) -> Status:
        ordered = (times[cycle] >= starts[cycle]) & jnp.isfinite(times[cycle] - starts[cycle])
        status = check_observation(observations.at(cycle), ensemble[0])
        status = first_of(fail_where(~ordered, Cause.BAD_TIME), status)
        if model_noise is not None:
            status = first_of(status, check_model_noise(model_noise, cycle, len(times), ensemble))
        return in_cycle(status, schedule.first_cycle + cycle)

    settings = check_settings(filter, observations, ensemble.shape[1])
    # A correlated error takes a matrix for each cycle that is checked at once.
    batch = max(1, 2**16 // max(1, observations.values.shape[1]) ** 2)
    each = map_in_batches(check_cycle, jnp.arange(len(times)), batch)
    earliest = jax.tree.map(lambda leaf: leaf[jnp.argmin(each.ok)], each)
    return first_of(settings, fail_where(lost_members(ensemble), Cause.BAD_MEMBER), earliest)


@eqx.filter_jit
def scan_cycles(
    model: Model,
    filter: AbstractFilter,
    first: Carry,
    observations: Observation,
    schedule: Schedule,
    key: PRNGKeyArray | None,
    options: ScanOptions,
) -> Solution:
    filter, observations, options = cast((filter, observations, options), first.ensemble.dtype)
    times, t0, first_cycle, forcing = schedule
    mesh = options.mesh
    # The analysis asks for exact products, but a model that it runs keeps the user's choice.
    own_precision = jax.config.jax_default_matmul_precision  # pyright: ignore[reportAttributeAccessIssue]

    def stream(cycle: Array, number: int | None = None) -> PRNGKeyArray | None:
        own = None if key is None else jax.random.fold_in(key, first_cycle + cycle)
        return own if own is None or number is None else jax.random.fold_in(own, number)

    def fit_window(
        method: AbstractWindowMethod, forecast: Array, inputs: Inputs, cycle: Array
    ) -> tuple[Analysis, Array]:
        rows = window_forcing(inputs.memory, rows_of(forcing, cycle))

        def run_model(members: Array, start: Array, end: Array, step: int) -> Array:
            with jax.default_matmul_precision(own_precision):
                return advance(model, members, start, end, mesh, forcing=rows_of(rows, step))

        moment = inputs.observation, times[cycle], inputs.key
        analysis, earlier = method.cycle(
            run_model, forecast, moment, inputs.memory, options.likelihood
        )
        memory = analysis.memory | remember_forcing(rows_of(rows, slice(1, None)))
        return dataclasses.replace(analysis, memory=memory), earlier

    # Checkpointed apart: the gradient keeps three ensembles a cycle, and an `AbstractStepper`,
    # which recomputes its own steps, is not run a third time.
    @jax.checkpoint
    def forecast_step(
        members: CarriedMembers, cycle: Array, start: Array, end: Array
    ) -> CarriedMembers:
        noise = None if options.model_noise is None else options.model_noise.at(cycle)
        row = rows_of(forcing, cycle)
        return forecast_cycle(model, members, start, end, row, noise, stream(cycle), mesh)

    def analyse(forecast: Array, memory: Memory, cycle: Array) -> tuple[Analysis, Array | None]:
        inputs = Inputs(observations.at(cycle), stream(cycle), memory)
        if isinstance(filter, AbstractWindowMethod):
            return fit_window(filter, forecast, inputs, cycle)
        how = mesh, options.likelihood
        if isinstance(model, AugmentedModel):
            analysis, smooth = parameters.analyse_jointly(model, filter, forecast, inputs, how)
        else:
            analysis, smooth = run_analysis(filter, forecast, inputs, *how)
        return lagged.smoothed(analysis, smooth) if options.lag else (analysis, None)

    @functools.partial(
        jax.checkpoint, policy=jax.checkpoint_policies.save_only_these_names(UPDATED)
    )
    @full_precision
    def analysis_step(forecast: Array, memory: Memory, cycle: Array) -> tuple[Carry, dict]:
        replaced = jnp.int32(0)
        if options.replacement is not None:
            replaced = lost_members(forecast).sum(dtype=jnp.int32)
            draw = require_key(stream(cycle, _REPLACEMENT_STREAM))
            forecast = replace_failed(forecast, key=draw, estimator=options.replacement)
        analysis, earlier = analyse(forecast, memory, cycle)
        ensemble = _refreshed(analysis.ensemble, forecast, analysis.used > 0)
        record = options.save._record(cycle, (forecast, memory), (ensemble, analysis.memory)) | {
            "log_likelihood": analysis.log_likelihood,
            "likelihood_converged": analysis.likelihood_converged,
            "shrinkage": analysis.shrinkage,
            "implied_inflation": analysis.implied_inflation,
            "replaced": replaced,
            "rejected": None if observations.outlier_threshold is None else analysis.rejected,
        }
        status = first_of(
            fail_where(lost_members(forecast), Cause.FORECAST_FAILED), analysis.status
        )
        return Carry(ensemble, analysis.memory, status), record | {"smoothed_mean": earlier}

    def step(carry: tuple[Carry, Array | None], inputs: tuple) -> tuple[tuple, dict]:
        before, _ = carry
        cycle, start, end = inputs
        members = CarriedMembers(before.ensemble, before.carried)
        forecast, carried = forecast_step(members, cycle, start, end)
        if carried is not None and options.replacement is not None:
            carried = replace_lost(carried, lost_members(forecast))
        after, record = analysis_step(forecast, before.memory, cycle)
        status = first_of(before.status, in_cycle(after.status, first_cycle + cycle))
        if options.progress is not None:
            report(options.progress, cycle + 1, len(times))
        ensemble, memory, carried = jax.tree.map(
            functools.partial(jnp.where, status.ok),
            (after.ensemble, after.memory, carried),
            (before.ensemble, before.memory, before.carried),
        )
        record = jax.tree.map(lambda leaf: blank_unless(status.ok, leaf), record)
        earlier = record["smoothed_mean"]
        record["smoothed_mean"] = None if earlier is None else earlier[0]
        return (Carry(split_last_axis(ensemble, mesh), memory, status, carried), earlier), record

    ensemble, lag = split_last_axis(first.ensemble, mesh), options.lag
    fresh = starting_memory(model, filter, ensemble, t0.astype(times.dtype), forcing)
    fresh |= lagged.begin(ensemble, lag)
    lag = filter.lag if isinstance(filter, AbstractWindowMethod) else lag
    start = Carry(ensemble, resumed(fresh, first.memory), first.status, first.carried)
    no_means = jnp.zeros((lag, ensemble.shape[1]), ensemble.dtype) if lag else None
    cycles = jnp.arange(len(times), dtype=jnp.int32), jnp.append(t0, times[:-1]), times
    (last, earlier), record = jax.lax.scan(step, (start, no_means), cycles)
    if earlier is not None:
        newest = blank_unless(last.status.ok, last.ensemble.mean(0))
        record["smoothed_mean"] = jnp.vstack([record["smoothed_mean"], earlier[1:], newest])[lag:]
    # A cycle after a failure has no estimate to warn of.
    record["likelihood_converged"] |= jnp.isnan(record["shrinkage"])
    return Solution(
        ensemble=last.ensemble,
        memory=last.memory,
        status=last.status,
        carried=last.carried,
        **record,
    )


def forecast_cycle(
    model: Model,
    members: CarriedMembers,
    start: Array,
    end: Array,
    forcing: PyTree,
    noise: AbstractNoise | None,
    key: PRNGKeyArray | None,
    mesh: Mesh | None,
) -> CarriedMembers:
    """Advance the members and add the model noise, given this cycle's forcing, noise and key."""
    model_key = None if key is None else jax.random.fold_in(key, _MODEL_STREAM)
    forecast, carried = advance_members(model, members, start, end, mesh, model_key, forcing)
    if noise is not None:
        noise_key = None if key is None else jax.random.fold_in(key, _NOISE_STREAM)
        state = parameters.state_of(model, forecast)
        noisy = with_model_noise(state, noise, noise_key)
        forecast = forecast.at[:, : state.shape[1]].set(jnp.where(end > start, noisy, state))
    return CarriedMembers(forecast, carried)


def starting_memory(
    model: Model, filter: AbstractFilter, ensemble: Array, t0: Array, forcing: PyTree = None
) -> Memory:
    if isinstance(filter, AbstractWindowMethod):
        # The window's cycles before `t0` take no time, so any forcing serves for them.
        earlier_forcing = rows_of(forcing, jnp.zeros(filter.lag - 1, int))
        return filter.begin(ensemble, t0) | remember_forcing(earlier_forcing)
    own = first_memory(filter, parameters.state_of(model, ensemble))
    return own | parameters.begin(model, ensemble)


def _refreshed(analysis: Array, forecast: Array, observed: Array) -> Array:
    """Let kept synthetic members replace the oldest ones, around the real members' mean."""
    members = len(forecast)
    if len(analysis) == members:
        return analysis
    newest = analysis[-members:]
    return jnp.where(observed, newest - newest.mean(0) + analysis[:members].mean(0), forecast)


def blank_unless(ok: Array, leaf: PyTree) -> Array:
    return jnp.where(ok, leaf, jnp.nan if eqx.is_inexact_array(leaf) else jnp.zeros_like(leaf))
