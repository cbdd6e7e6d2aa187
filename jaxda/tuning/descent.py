"""Descending over short windows of a run.

The gradient through a long chaotic run is too large to be of use. So each step differentiates a few
cycles, and hands its last ensemble to the next.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from ..cycle.assimilate import assimilate
from ..cycle.problem import Problem
from ..cycle.progress import Progress, print_progress
from ..cycle.scan import Schedule, check_run, starting_memory
from ..cycle.solution import Save
from ..filters.base import AbstractFilter
from ..foundation.arrays import Values, as_float, floats_as_arrays, require_count
from ..foundation.devices import Devices
from ..foundation.status import AssimilationError, raise_on_failure
from ..inflation.base import Memory
from ..localization.prepared import PreparedObservation
from ..models.calling import Model
from ..observations.noise import AbstractNoise
from ..observations.observation import Observation
from .leaves import Leaf, find_leaves, read, write

if TYPE_CHECKING:
    import optax


@dataclasses.dataclass(frozen=True)
class Tuning:
    """The result of `tune`.

    Attributes:
        filter: with its tuned leaves.
        model: likewise.
        noise: likewise.
        values: the last value of each tuned leaf, by name.
        history: each leaf's value at every step, by name, (steps, ...).
        loss: of each step's window, (steps,); NaN where it blew up.
    """

    filter: AbstractFilter
    model: Model
    noise: AbstractNoise
    values: dict[str, np.ndarray]
    history: dict[str, np.ndarray]
    loss: np.ndarray


def tune(
    model: Model,
    filter: AbstractFilter,
    ensemble: Values,
    observations: Observation,
    *,
    times: Values,
    key: PRNGKeyArray,
    t0: Values = 0.0,
    leaves: Sequence[str] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    truth: Values | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
    steps: int = 300,
    window: int = 30,
    progress: bool | Progress = False,
    devices: Devices = None,
) -> Tuning:
    """Tune a filter, and if asked the model or the noise, by gradient descent.

    The loss is minus the log-likelihood for each observation, or the rmse if a truth is given.
    Windows follow one another through the series, and start it again at its end. After a window
    that blows up, the last step is taken back; after two in a row, the series starts again too.

    Args:
        model: as for `assimilate`.
        filter: its values are the start. To tune the radius of a large problem, give its
            `Localization` a `max_radius`.
        ensemble: as for `assimilate`.
        observations: as for `assimilate`.
        times: as for `assimilate`.
        key: a JAX random key.
        t0: as for `assimilate`.
        leaves: names such as "inflation", "radius", "shrinkage", "forcing" or "noise.std". A
            name inside a path, such as "net", selects every leaf below it. By
            default, the inflation, radii and fixed shrinkage that the filter has.
        bounds: (low, high) for a name, in place of its own range.
        truth: (cycles, state).
        optimizer: any optax optimiser; Adam with clipping and a decaying rate by default. It works
            on logarithms of the filter's and the noise's leaves, and on a model's leaves relative
            to their start.
        steps: how many windows.
        window: cycles in each.
        progress: as for `assimilate`, counting steps.
        devices: as for `assimilate`.
    """
    import optax

    require_count("steps", steps, 1)
    require_count("window", window, 1)
    model, filter, observations = floats_as_arrays((model, filter, observations))
    problem, t0 = Problem(ensemble, filter.prepare(observations), times, truth), as_float(t0)
    inputs = problem.ensemble, problem.observations, Schedule(problem.times, t0, jnp.int32(0))
    raise_on_failure(check_run(filter, *inputs), None)
    parts = {"filter": filter, "model": model, "noise": observations.noise}
    chosen = find_leaves(parts, leaves, bounds or {}, _max_radius(filter, problem, leaves))
    window = min(window, len(problem.times))
    rate = optax.cosine_decay_schedule(0.12, steps, 0.02)
    default = optax.chain(optax.clip_by_global_norm(0.1), optax.adam(rate, b1=0.8, b2=0.95))
    descend = _descender(optax.with_extra_args_support(optimizer or default))
    report = print_progress if progress is True else progress

    point = last_good = read(parts, chosen)
    state = (optimizer or default).init(point)
    first = problem.ensemble, starting_memory(filter, problem.ensemble, t0)
    members, done, failures, visited, losses = first, 0, 0, [], []
    for step in range(steps):
        if done + window > len(problem.times):
            members, done = first, 0
        place = members, np.array(done, np.int32), t0, jax.random.fold_in(key, step)
        loss, gradient, after = _window_gradient(
            point, chosen, parts, problem, *place, window, devices
        )
        visited.append(point)
        losses.append(float(loss))
        if np.isfinite(losses[-1]):
            members, done, failures, last_good = after, done + window, 0, point
            point, state = descend(
                point, state, gradient, loss, (chosen, parts, problem, *place, window, devices)
            )
        else:
            point, failures = last_good, failures + 1
            if failures > 1:
                members, done = first, 0
        if report:
            report(step + 1, steps)
    if np.isnan(losses).all():
        raise AssimilationError(
            "Every window blew up; start from other values, or shorten the window."
        )

    coordinates = jax.tree.map(lambda *each: np.stack(each), *visited, point)
    path = {
        name: np.asarray(jnp.clip(leaf.decode(coordinates[name]), leaf.low, leaf.high))
        for name, leaf in chosen.items()
    }
    values = {name: series[-1] for name, series in path.items()}
    tuned = write(parts, chosen, {name: as_float(value) for name, value in values.items()})
    history = {name: series[:-1] for name, series in path.items()}
    return Tuning(**tuned, values=values, history=history, loss=np.array(losses))


def _max_radius(
    filter: AbstractFilter, problem: Problem, names: Sequence[str] | None
) -> Array | None:
    observations = problem.observations
    neighbours = observations.neighbours if isinstance(observations, PreparedObservation) else None
    localization = getattr(filter, "localization", None)
    if neighbours is None or localization is None:
        return None
    tuned = names is None or any(name.endswith("radius") for name in names)
    if tuned and localization.max_radius is None and np.isfinite(neighbours.max_radius).all():
        raise ValueError(
            "To tune the radius, state how large it may grow: Localization(..., max_radius=...)."
        )
    return neighbours.max_radius


def _window_loss(
    point: dict[str, Array],
    chosen: dict[str, Leaf],
    parts: dict[str, Any],
    problem: Problem,
    members: tuple[Array, Memory],
    done: Array,
    t0: Array,
    key: PRNGKeyArray,
    window: int,
    devices: Devices,
) -> tuple[Array, tuple[Array, Memory]]:
    parts = write(parts, chosen, {name: leaf.decode(point[name]) for name, leaf in chosen.items()})
    cycles = done + jnp.arange(window)
    observations = eqx.tree_at(lambda o: o.noise, problem.observations, parts["noise"]).at(cycles)
    solution = assimilate(
        parts["model"],
        parts["filter"],
        members[0],
        observations,
        times=problem.times[cycles],
        key=key,
        t0=jnp.where(done > 0, problem.times[done - 1], t0),
        save=Save(mean=problem.truth is not None),
        throw=False,
        devices=devices,
        memory=members[1],
        likelihood=problem.truth is None,
    )
    carried = solution.ensemble, solution.memory
    if problem.truth is not None:
        return jnp.sqrt(((solution.mean - problem.truth[cycles]) ** 2).mean(1)).mean(), carried
    count = jnp.maximum((~jnp.isnan(observations.values)).sum(), 1)
    return -solution.log_likelihood.sum() / count, carried


@eqx.filter_jit
def _window_gradient(
    point: dict[str, Array], *context: PyTree
) -> tuple[Array, dict[str, Array], tuple[Array, Memory]]:
    (loss, members), gradient = jax.value_and_grad(_window_loss, has_aux=True)(point, *context)
    return (
        jnp.where(jnp.isfinite(loss + sum((x**2).sum() for x in gradient.values())), loss, jnp.nan),
        gradient,
        members,
    )


def _descender(optimizer: "optax.GradientTransformationExtraArgs") -> Callable[..., tuple]:
    @eqx.filter_jit
    def descend(point: dict, state: PyTree, gradient: dict, loss: Array, context: tuple) -> tuple:
        def loss_at(trial: dict) -> Array:
            return _window_loss(trial, *context)[0]

        change, state = optimizer.update(
            gradient, state, point, value=loss, grad=gradient, value_fn=loss_at
        )
        moved: Any = jax.tree.map(lambda x, step: (x + step).astype(x.dtype), point, change)
        return {name: leaf.project(moved[name]) for name, leaf in context[0].items()}, state

    return descend
