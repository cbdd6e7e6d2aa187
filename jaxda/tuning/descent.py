"""Descending over short windows of a run.

The gradient through a long chaotic run is too large to be of use. So each step differentiates a few
cycles, and hands its last ensemble to the next.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from ..cycle.parameters import state_of
from ..cycle.problem import Problem
from ..cycle.progress import Progress, print_progress
from ..cycle.scan import Schedule, check_run, starting_memory
from ..cycle.times import Times, model_times
from ..filters.base import AbstractFilter
from ..foundation.arrays import Values, as_float, floats_as_arrays, require_count
from ..foundation.devices import Devices
from ..foundation.status import AssimilationError, raise_on_failure
from ..localization.prepared import PreparedObservation
from ..models.calling import Model
from ..models.stepped import require_whole_steps
from ..observations.noise import AbstractNoise
from ..observations.observation import Observation
from .leaves import find_leaves, read, write
from .losses import Loss, choose_loss
from .streams import RunState, Streams, Task, gradient_of, loss_of, spread_out

if TYPE_CHECKING:
    import optax

_LONGEST_HISTORY = 2**24


@dataclasses.dataclass(frozen=True)
class Tuning:
    """The result of `tune`.

    Attributes:
        filter: with its tuned leaves.
        model: likewise.
        noise: likewise.
        values: the last value of each tuned leaf, by name.
        history: each leaf's value at every step, by name, (steps, ...). One that would take over
            2²⁴ numbers is left out.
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
    times: Times,
    key: PRNGKeyArray,
    t0: Times = 0.0,
    leaves: Sequence[str] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    truth: Values | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
    steps: int = 300,
    window: int = 30,
    progress: bool | Progress = False,
    devices: Devices = None,
    batch: int = 1,
    forcing: PyTree = None,
    carried: PyTree = None,
    loss: Loss | None = None,
) -> Tuning:
    """Tune a filter, and if asked the model or the noise, by gradient descent.

    The loss is minus the log-likelihood for each observation, or the rmse if a truth is given. On
    the named fields of a `StateSpace` it is the mean of log rmse, so that each field counts alike.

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
            default, the inflation, radii, amplitudes, fixed shrinkage, target settings and
            network that the filter has.
        bounds: (low, high) for a name, in place of its own range.
        truth: (cycles, state).
        optimizer: any optax optimiser; Adam with clipping and a decaying rate by default. It works
            on logarithms of the filter's and the noise's leaves, and on a model's leaves relative
            to their start.
        steps: how many windows.
        window: cycles in each.
        progress: as for `assimilate`, counting steps.
        devices: as for `assimilate`; a batch is split across them.
        batch: windows in each step, from so many places of the series. A network needs several.
        forcing: as for `assimilate`.
        carried: as for `assimilate`.
        loss: a JAX function `(mean, truth)` of a window's analysis means and its truth, each
            (cycles, state). The mean of what it returns is minimised. It needs `truth`.
    """
    import optax

    require_count("steps", steps, 1)
    require_count("window", window, 1)
    require_count("batch", batch, 1)
    model, filter, observations = floats_as_arrays((model, filter, observations))
    times, t0 = model_times(times, t0)
    require_whole_steps(model, times, t0)
    problem = Problem(
        ensemble, filter.prepare(observations), times, truth, forcing=forcing, carried=carried
    )
    inputs = (
        state_of(model, problem.ensemble),
        problem.observations,
        Schedule(problem.times, t0, jnp.int32(0)),
    )
    raise_on_failure(check_run(filter, *inputs), None)
    parts = {"filter": filter, "model": model, "noise": observations.noise}
    chosen = find_leaves(parts, leaves, bounds or {}, _max_radius(filter, problem, leaves))
    window = min(window, len(problem.times))
    default = _default_optimizer(steps, any("network" in name for name in chosen))
    descend = _descender(optax.with_extra_args_support(optimizer or default))
    report = print_progress if progress is True else progress

    task = Task(
        chosen, parts, problem, t0, window, devices, choose_loss(loss, model, filter, problem)
    )
    point = last_good = read(parts, chosen)
    state = (optimizer or default).init(point)
    memory = starting_memory(model, filter, problem.ensemble, t0, problem.forcing)
    first = RunState(problem.ensemble, memory, problem.carried)
    streams = starts = spread_out(task, point, first, batch, key)
    beginning = jax.tree.map(lambda x: x[np.zeros(batch, int)], starts)
    traced = [name for name in chosen if steps * point[name].size <= _LONGEST_HISTORY]
    failures, visited, losses = 0, [], []
    for step in range(steps):
        streams = streams.where(streams.done + window > len(problem.times), beginning)
        context = task, streams, jax.random.fold_in(key, step)
        mean_loss, gradient, stream_losses, ends = gradient_of(point, *context)
        visited.append({name: point[name] for name in traced})
        losses.append(float(mean_loss))
        if np.isfinite(losses[-1]):
            streams, failures, last_good = Streams(ends, streams.done + window), 0, point
            point, state = descend(point, state, gradient, mean_loss, context)
        else:
            point, failures, lost = last_good, failures + 1, ~np.isfinite(stream_losses)
            if failures > 1:
                streams = streams.where(lost | ~lost.any(), starts)
        if report:
            report(step + 1, steps)
    if np.isnan(losses).all():
        raise AssimilationError(
            "Every window blew up; start from other values, or shorten the window."
        )

    def decoded(coordinates: Mapping[str, Array]) -> dict[str, np.ndarray]:
        own = {name: chosen[name] for name in chosen if name in coordinates}
        return {
            k: np.asarray(jnp.clip(x.decode(coordinates[k]), x.low, x.high)) for k, x in own.items()
        }

    values, history = decoded(point), decoded(jax.tree.map(lambda *each: np.stack(each), *visited))
    tuned = write(parts, chosen, {name: as_float(value) for name, value in values.items()})
    return Tuning(**tuned, values=values, history=history, loss=np.array(losses))


def _default_optimizer(steps: int, has_network: bool) -> "optax.GradientTransformation":
    import optax

    if has_network:
        rate = optax.warmup_cosine_decay_schedule(0.002, 0.03, steps // 30, steps + 1, 0.0002)
        return optax.chain(optax.clip_by_global_norm(0.05), optax.adam(rate, b2=0.99))
    rate = optax.cosine_decay_schedule(0.12, steps, 0.02)
    return optax.chain(optax.clip_by_global_norm(0.1), optax.adam(rate, b1=0.8, b2=0.95))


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


def _descender(optimizer: "optax.GradientTransformationExtraArgs") -> Callable[..., tuple]:
    @eqx.filter_jit
    def descend(point: dict, state: PyTree, gradient: dict, loss: Array, context: tuple) -> tuple:
        def loss_at(trial: dict) -> Array:
            return loss_of(trial, *context)[0]

        change, state = optimizer.update(
            gradient, state, point, value=loss, grad=gradient, value_fn=loss_at
        )
        moved = jax.tree.map(lambda x, step: (x + step).astype(x.dtype), point, change)
        return {name: leaf.project(moved[name]) for name, leaf in context[0].chosen.items()}, state

    return descend
