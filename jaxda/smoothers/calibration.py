"""The ensemble smoother with multiple data assimilation."""

import warnings
from collections.abc import Callable
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..filters.base import check_settings
from ..filters.enkf import EnKF
from ..foundation.arrays import (
    Values,
    as_ensemble,
    as_float,
    cast,
    full_precision,
    is_traced,
    require_count,
    safe_sqrt,
)
from ..foundation.bounds import Limits, bounded, require_inside, unbounded
from ..foundation.ensemble import CentredEnsemble
from ..foundation.random import normal
from ..foundation.status import AssimilationError, Cause, fail_where, raise_on_failure
from ..localization.localization import Localization
from ..observations.innovation import Innovation
from ..observations.observation import Observation, check_observation, require_observation
from ..observations.operators import Function

Forward = Callable[..., Values]
Bounds = tuple[Values | None, Values | None]


@final
class Calibration(eqx.Module):
    """The result of `calibrate`.

    Attributes:
        ensemble: the posterior, (members, parameters).
        misfit: before each step, the mean of ((y − g)/σₒ)² over the observations and the runs that
            did not fail, (steps,). Near 1, the members fit to within the errors.
        failed: which runs failed, (steps, members).
    """

    ensemble: Array
    misfit: Array
    failed: Array


def calibrate(
    forward: Forward,
    prior: Values,
    observation: Observation,
    *,
    steps: int = 4,
    key: PRNGKeyArray,
    localization: Localization | None = None,
    bounds: Bounds | None = None,
    host: bool = False,
) -> Calibration:
    """Fit parameters by ES-MDA (Emerick and Reynolds 2013).

    Each step runs every member, and makes an EnKF update with the error variance times `steps`. A
    run fails if it gives NaN or infinity, or raises; its member is drawn anew from the others.

    Args:
        forward: from one member's parameters to its observed values, (observed,). If JAX cannot
            trace it, it is called on each member in turn, as a NumPy array.
        prior: (members, parameters).
        observation: its values, noise and locations. `forward` takes the place of its operator.
        steps: how many.
        key: a JAX random key.
        localization: on the parameters' own geometry.
        bounds: (low, high), each None, one number or (parameters,). The updates then work on
            logarithms or logits.
        host: True if `forward` must not be tried on JAX's tracers, as when it starts a program.
    """
    require_count("steps", steps, 1)
    ensemble, records = as_ensemble(prior), []
    run = _runner(forward, ensemble, observation, host)
    for step in range(steps):
        ensemble, *record = calibration_step(
            ensemble,
            run(ensemble),
            observation,
            (step, steps),
            key=key,
            localization=localization,
            bounds=bounds,
            is_own=step > 0,
        )
        records.append(record)
    return Calibration(ensemble, *(jnp.stack(series) for series in zip(*records, strict=True)))


def calibration_step(
    ensemble: Array,
    simulated: Array,
    observation: Observation,
    progress: tuple[int, int],
    *,
    key: PRNGKeyArray,
    localization: Localization | None = None,
    bounds: Bounds | None = None,
    is_own: bool = False,
) -> tuple[Array, Array, Bool[Array, " members"]]:
    """Step i of k, from 0: the next members, the misfit, and which runs failed.

    An ensemble that `is_own` came from the step before. It needs no check, and may be overwritten.
    """
    require_observation(observation, 1)
    if simulated.shape != (len(ensemble), observation.values.size):
        raise ValueError(
            f"Each run must give {observation.values.size} observed values, but gives shape "
            f"{simulated.shape[1:]}."
        )
    filter, limits = EnKF(localization), _limits(bounds, ensemble.shape[1])
    if not is_own:
        _check(filter, ensemble, observation, limits)
    failed = (~jnp.isfinite(simulated) & ~jnp.isnan(observation.values)).any(1)
    if not is_traced(failed) and (~failed).sum() < 2:
        raise AssimilationError(f"Fewer than two runs of step {progress[0] + 1} succeeded.")
    lost = failed if is_traced(failed) or failed.any() else None
    data = simulated, filter.prepare(observation), lost, jax.random.fold_in(key, progress[0])
    update = _update_in_place if is_own else _update
    ensemble, misfit, converged = update((filter, data, progress[1], limits), ensemble)
    return raise_on_failure(fail_where(~converged, Cause.NOT_CONVERGED), (ensemble, misfit, failed))


def _check(filter: EnKF, prior: Array, observation: Observation, limits: Limits | None) -> None:
    raise_on_failure(check_settings(filter, observation, prior.shape[1]), None)
    direct = eqx.tree_at(lambda o: o.operator, observation, Function(lambda x: x))
    raise_on_failure(check_observation(direct, observation.values), None)
    raise_on_failure(fail_where(~jnp.isfinite(prior.sum(1)), Cause.BAD_MEMBER), None)
    if limits is not None:
        require_inside("Each parameter", prior, limits)


@full_precision
def _updated(inputs: tuple, ensemble: Array) -> tuple[Array, Array, Array]:
    filter, (simulated, observation, failed, key), steps, limits = cast(inputs, ensemble.dtype)
    free = ensemble if limits is None else unbounded(ensemble, limits)
    simulated = jnp.where(jnp.isfinite(simulated), simulated, 0)
    good = jnp.ones(len(free), bool) if failed is None else ~failed
    if failed is not None:
        mixing = _redrawing(failed, jax.random.fold_in(key, 1), free.dtype)
        free, simulated = (CentredEnsemble(x).shifted(mixing) for x in (free, simulated))
    forecast = CentredEnsemble(free)
    innovation = Innovation(forecast, observation, CentredEnsemble(simulated))
    # Dividing the misses by √α is multiplying R by α.
    observation = observation.only(innovation.present)
    tempered = eqx.tree_at(lambda o: o.values, observation, observation.values * steps**-0.5)
    update = filter.update(
        forecast, Innovation(forecast, tempered, CentredEnsemble(simulated * steps**-0.5)), key
    )
    squares = (innovation.departure - (len(free) - 1) ** 0.5 * innovation.anomalies) ** 2
    misfit = jnp.mean(squares.sum(1), where=good) / jnp.maximum(innovation.present.sum(), 1)
    members = update.ensemble if limits is None else bounded(update.ensemble, limits)
    return members, misfit, jnp.asarray(update.converged) & (good.sum() > 1)


_update = eqx.filter_jit(_updated)
_update_in_place = eqx.filter_jit(_updated, donate="all-except-first")


def _redrawing(failed: Array, key: PRNGKeyArray, dtype: np.dtype) -> Float[Array, "N N"]:
    """Weights on the anomalies that move each failed member to a draw from the others."""
    good = (~failed).astype(dtype)
    noise = normal(key, (len(good),) * 2, dtype) * good / safe_sqrt(good.sum() - 1)
    draws = noise + (1 - noise.sum(1, keepdims=True)) * good / good.sum()
    return failed[:, None] * (draws - jnp.eye(len(good), dtype=dtype))


def _limits(bounds: Bounds | None, size: int) -> Limits | None:
    if bounds is None:
        return None
    low, high = (
        as_float(absent if given is None else given)
        for given, absent in zip(bounds, (-np.inf, np.inf), strict=True)
    )
    if {low.shape, high.shape} - {(), (size,)}:
        raise ValueError(f"Each bound must be None, one number, or have shape ({size},).")
    return low, high


def _runner(
    forward: Forward, prior: Array, observation: Observation, host: bool
) -> Callable[[Array], Array]:
    require_observation(observation, 1)
    if is_traced(prior) or (not host and _is_jax(forward, prior)):
        return lambda members: _together(forward, members)
    return lambda members: _in_turn(forward, members, observation.values.shape)


def _is_jax(forward: Forward, prior: Array) -> bool:
    try:
        shape = jax.eval_shape(lambda member: forward(member), prior[0])
    except Exception:  # A function that is not in JAX can fail on a tracer in any way.
        return False
    return isinstance(shape, jax.ShapeDtypeStruct)


@eqx.filter_jit
def _together(forward: Forward, members: Array) -> Array:
    return jax.vmap(lambda member: jnp.atleast_1d(as_float(forward(member))))(members)


def _in_turn(forward: Forward, members: Array, shape: tuple[int, ...]) -> Array:
    results, errors = [], []
    for member in np.asarray(members):
        try:
            results.append(np.atleast_1d(np.asarray(forward(member.copy()), float)))
        except Exception as error:
            results.append(np.full(shape, np.nan))
            errors.append(error)
    if len(errors) == len(results):
        raise errors[0]
    if errors:
        warnings.warn(f"{len(errors)} runs raised, the first {errors[0]!r}.", stacklevel=4)
    if odd := [own.shape for own in results if own.shape != shape]:
        raise ValueError(
            f"Each run must give {shape[0]} observed values, but gives shape {odd[0]}."
        )
    return as_float(np.stack(results))
