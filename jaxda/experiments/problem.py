"""How a twin experiment makes its data."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ..cycle.forecast import advance
from ..cycle.problem import Problem
from ..foundation.arrays import (
    Values,
    as_float,
    cast,
    floats_as_arrays,
    full_precision,
)
from ..foundation.random import normal
from ..models.calling import Model
from ..observations.noise import AbstractNoise
from ..observations.observation import Observation, check_observation
from ..observations.operators import AbstractOperator


def twin(
    model: Model,
    start: Values,
    ensemble: Values,
    operator: Callable[[Array], Array],
    noise: AbstractNoise,
    *,
    times: Values,
    key: PRNGKeyArray,
    locations: Values | None = None,
) -> Problem:
    """Run the model from `start` as the truth, and observe it with noise.

    Args:
        model: a callable `(state, t0, t1) -> state`.
        start: the truth at time 0, (state,).
        ensemble: the first ensemble, (members, state).
        operator: as for `Observation`.
        noise: as for `Observation`.
        times: of the observations, (cycles,).
        key: draws the errors. A longer run with the same key starts with the same ones.
        locations: as for `Observation`.
    """
    start, times = as_float(start), as_float(times)
    first = operator.at(0) if isinstance(operator, AbstractOperator) else operator
    count = jax.eval_shape(lambda state: first(state), start).size
    blank = jnp.zeros((times.size, count), start.dtype)
    observations = Observation(blank, operator, noise, locations=locations)
    truth, values = _simulate(*floats_as_arrays((model, observations)), start, times, key)
    return Problem(ensemble, eqx.tree_at(lambda o: o.values, observations, values), times, truth)


@eqx.filter_jit
def _simulate(
    model: Model, observations: Observation, start: Array, times: Array, key: PRNGKeyArray
) -> tuple[Array, Array]:
    observations = cast(observations, start.dtype)
    check_observation(observations.at(0), start)

    def step(state: Array, inputs: tuple) -> tuple[Array, tuple[Array, Array]]:
        cycle, begin, end = inputs
        own = jax.random.fold_in(key, cycle)
        state = advance(model, state[None], begin, end, None, jax.random.fold_in(own, 1))[0]
        return state, (state, _observed(observations.at(cycle), state, own))

    return jax.lax.scan(step, start, (jnp.arange(len(times)), jnp.append(0, times[:-1]), times))[1]


@full_precision
def _observed(now: Observation, state: Array, key: PRNGKeyArray) -> Array:
    return now.operator(state) + now.noise.colour(normal(key, now.values.shape, state.dtype))
