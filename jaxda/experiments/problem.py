"""How a twin experiment makes its data."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from ..cycle.advance import CarriedMembers, advance_members
from ..cycle.forcing import rows_of
from ..cycle.problem import Problem
from ..cycle.stacked import as_arrays
from ..cycle.times import Times
from ..foundation.arrays import (
    Values,
    as_float,
    cast,
    floats_as_arrays,
    full_precision,
)
from ..foundation.random import normal
from ..models.calling import Model
from ..models.stepped import require_whole_steps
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
    times: Times,
    key: PRNGKeyArray,
    locations: Values | None = None,
    t0: Times = 0.0,
    forcing: PyTree = None,
    carried: PyTree = None,
    start_carried: PyTree = None,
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
        t0: the date of `start` and `ensemble`, if `times` are dates. The problem's times are
            then seconds since it.
        forcing: as for `assimilate`. It drives the truth too.
        carried: the members' carried parts, as for `assimilate`.
        start_carried: the truth's own carried part, with no axis of members.
    """
    if (carried is None) != (start_carried is None):
        raise ValueError(
            "Give both `carried`, for the members, and `start_carried`, for the truth, or neither."
        )
    start = as_float(start)
    first = operator.at(0) if isinstance(operator, AbstractOperator) else operator
    count = jax.eval_shape(lambda state: first(state), start).size
    blank = jnp.zeros((np.size(times), count), start.dtype)
    observations = Observation(blank, operator, noise, locations=locations)
    problem = Problem(ensemble, observations, times, t0=t0, forcing=forcing, carried=carried)
    require_whole_steps(model, problem.times, as_float(0.0))
    if start_carried is not None:
        start_carried = as_arrays(start_carried, "start_carried")
    one_member = jax.tree.map(lambda leaf: leaf[None], CarriedMembers(start, start_carried))
    model, observations = floats_as_arrays((model, observations))
    truth, values = _simulate(model, observations, one_member, problem.times, problem.forcing, key)
    observations = eqx.tree_at(lambda o: o.values, problem.observations, values)
    return dataclasses.replace(problem, observations=observations, truth=truth)


@eqx.filter_jit
def _simulate(
    model: Model,
    observations: Observation,
    start: CarriedMembers,
    times: Array,
    forcing: PyTree,
    key: PRNGKeyArray,
) -> tuple[Array, Array]:
    observations = cast(observations, start.states.dtype)
    check_observation(observations.at(0), start.states[0])

    def step(truth: CarriedMembers, inputs: tuple) -> tuple[CarriedMembers, tuple[Array, Array]]:
        cycle, begin, end = inputs
        noise_key = jax.random.fold_in(key, cycle)
        model_key = jax.random.fold_in(noise_key, 1)
        truth = advance_members(model, truth, begin, end, None, model_key, rows_of(forcing, cycle))
        state = truth.states[0]
        return truth, (state, _observed(observations.at(cycle), state, noise_key))

    return jax.lax.scan(step, start, (jnp.arange(len(times)), jnp.append(0, times[:-1]), times))[1]


@full_precision
def _observed(now: Observation, state: Array, key: PRNGKeyArray) -> Array:
    return now.operator(state) + now.noise.colour(normal(key, now.values.shape, state.dtype))
