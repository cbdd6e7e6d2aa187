"""Runs that go through a series side by side, a window at a time, and the loss of a window."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from ..cycle.assimilate import assimilate
from ..cycle.forcing import rows_of
from ..cycle.problem import Problem
from ..cycle.solution import Save
from ..foundation.devices import Devices, as_mesh, map_in_batches
from ..inflation.base import Memory
from .leaves import Leaf, write
from .losses import Loss


class RunState(NamedTuple):
    """What one window hands to the next."""

    ensemble: Array
    memory: Memory
    carried: PyTree


class Streams(NamedTuple):
    """Each leaf has a leading axis of streams."""

    run_state: RunState
    done: np.ndarray  # cycles

    def where(self, chosen: np.ndarray, other: "Streams") -> "Streams":
        """With the chosen streams taken from `other`."""
        if not chosen.any():
            return self

        def pick(own: Array, theirs: Array) -> Array:
            return jnp.where(chosen.reshape(-1, *[1] * (own.ndim - 1)), theirs, own)

        run_state = jax.tree.map(pick, self.run_state, other.run_state)
        return Streams(run_state, np.where(chosen, other.done, self.done))


class Task(eqx.Module):
    chosen: dict[str, Leaf]
    parts: dict[str, PyTree]
    problem: Problem
    t0: Array
    window: int
    devices: Devices
    loss: Loss | None  # None for minus the log-likelihood


def spread_out(
    task: Task, point: dict[str, Array], first: RunState, count: int, key: PRNGKeyArray
) -> Streams:
    """Evenly along the series, as the starting filter leaves them."""
    gap = (len(task.problem.times) - task.window) // count
    if count > 1 and gap < 1:
        raise ValueError(f"A batch of {count} needs at least {count + task.window} cycles.")
    each = [Streams(jax.tree.map(lambda x: x[None], first), np.zeros(1, np.int32))]
    for _ in range(count - 1):
        run_state = _loss(point, dataclasses.replace(task, window=gap), each[-1], key)[1][1]
        each.append(Streams(run_state, each[-1].done + gap))
    run_states = [stream.run_state for stream in each]
    return Streams(
        jax.tree.map(lambda *parts: _joined(parts), *run_states),
        np.concatenate([stream.done for stream in each]),
    )


def _joined(parts: tuple[Array, ...]) -> Array:
    """Through the host, since the parts may lie on different devices."""
    if jnp.issubdtype(parts[0].dtype, jax.dtypes.prng_key):
        bits = _joined(tuple(jax.random.key_data(part) for part in parts))
        return jax.random.wrap_key_data(bits, impl=jax.random.key_impl(parts[0]))
    return jax.device_put(np.concatenate(parts))


def loss_of(
    point: dict[str, Array], task: Task, streams: Streams, key: PRNGKeyArray
) -> tuple[Array, tuple[Array, RunState]]:
    """The mean loss of the streams' next windows; then each one's own, and what it ends with."""
    values = {name: leaf.decode(point[name]) for name, leaf in task.chosen.items()}
    task = dataclasses.replace(task, parts=write(task.parts, task.chosen, values))
    if len(streams.done) == 1:
        alone = _one_window(task, (jax.tree.map(lambda x: x[0], streams), key))
        losses, run_state = jax.tree.map(lambda x: x[None], alone)
    else:
        one = eqx.Partial(_one_window, dataclasses.replace(task, devices=None))
        items = streams, jax.random.split(key, len(streams.done))
        # On a CPU, `vmap` only takes large runs out of its cache.
        is_large = jax.default_backend() == "cpu" and task.problem.ensemble.size > 2**14
        losses, run_state = map_in_batches(
            one, items, 1 if is_large else None, as_mesh(task.devices)
        )
    return losses.mean(), (losses, run_state)


_loss = eqx.filter_jit(loss_of)


@eqx.filter_jit
def gradient_of(
    point: dict[str, Array], task: Task, streams: Streams, key: PRNGKeyArray
) -> tuple[Array, dict[str, Array], Array, RunState]:
    """The loss, which is NaN if the gradient is not finite; the gradient; and as `loss_of`."""
    (loss, rest), gradient = jax.value_and_grad(loss_of, has_aux=True)(point, task, streams, key)
    is_finite = jnp.isfinite(loss + sum((x**2).sum() for x in gradient.values()))
    return jnp.where(is_finite, loss, jnp.nan), gradient, *rest


def _one_window(task: Task, item: tuple[Streams, PRNGKeyArray]) -> tuple[Array, RunState]:
    (start, done), key = item
    parts = task.parts
    problem = task.problem
    cycles = done + jnp.arange(task.window)
    observations = eqx.tree_at(lambda o: o.noise, problem.observations, parts["noise"]).at(cycles)
    solution = assimilate(
        parts["model"],
        parts["filter"],
        start.ensemble,
        observations,
        times=problem.times[cycles],
        key=key,
        t0=jnp.where(done > 0, problem.times[done - 1], task.t0),
        save=Save(mean=problem.truth is not None),
        throw=False,
        devices=task.devices,
        memory=start.memory,
        forcing=rows_of(problem.forcing, cycles),
        carried=start.carried,
        likelihood=problem.truth is None,
    )
    run_state = RunState(solution.ensemble, solution.memory, solution.carried)
    if task.loss is not None:
        assert problem.truth is not None
        loss = jnp.mean(task.loss(solution.mean, problem.truth[cycles]))
        # A user's loss may skip NaN, and a window that blew up would then look good.
        return jnp.where(solution.status.ok, loss, jnp.nan), run_state
    count = jnp.maximum((~jnp.isnan(observations.values)).sum(), 1)
    return -solution.log_likelihood.sum() / count, run_state
