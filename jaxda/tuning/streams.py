"""Runs that go through a series side by side, a window at a time, and the loss of a window."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from ..cycle.assimilate import assimilate
from ..cycle.problem import Problem
from ..cycle.solution import Save
from ..foundation.devices import Devices, as_mesh, map_in_batches
from ..inflation.base import Memory
from .leaves import Leaf, write

Carried = tuple[Array, Memory]


class Streams(NamedTuple):
    """Each leaf has a leading axis of streams."""

    carried: Carried
    done: np.ndarray  # cycles

    def where(self, chosen: np.ndarray, other: "Streams") -> "Streams":
        """With the chosen streams taken from `other`."""
        if not chosen.any():
            return self

        def pick(own: Array, theirs: Array) -> Array:
            return jnp.where(chosen.reshape(-1, *[1] * (own.ndim - 1)), theirs, own)

        carried = jax.tree.map(pick, self.carried, other.carried)
        return Streams(carried, np.where(chosen, other.done, self.done))


class Task(eqx.Module):
    chosen: dict[str, Leaf]
    parts: dict[str, PyTree]
    problem: Problem
    t0: Array
    window: int
    devices: Devices


def spread_out(
    task: Task, point: dict[str, Array], first: Carried, count: int, key: PRNGKeyArray
) -> Streams:
    """Evenly along the series, as the starting filter leaves them."""
    gap = (len(task.problem.times) - task.window) // count
    if count > 1 and gap < 1:
        raise ValueError(f"A batch of {count} needs at least {count + task.window} cycles.")
    each = [Streams(jax.tree.map(lambda x: x[None], first), np.zeros(1, np.int32))]
    for _ in range(count - 1):
        carried = _loss(point, dataclasses.replace(task, window=gap), each[-1], key)[1][1]
        each.append(Streams(carried, each[-1].done + gap))
    streams = jax.tree.map(lambda *parts: np.concatenate(parts), *each)
    return streams._replace(carried=jax.device_put(streams.carried))


def loss_of(
    point: dict[str, Array], task: Task, streams: Streams, key: PRNGKeyArray
) -> tuple[Array, tuple[Array, Carried]]:
    """The mean loss of the streams' next windows; then each one's own, and what it ends with."""
    values = {name: leaf.decode(point[name]) for name, leaf in task.chosen.items()}
    task = dataclasses.replace(task, parts=write(task.parts, task.chosen, values))
    if len(streams.done) == 1:
        alone = _one_window(task, (jax.tree.map(lambda x: x[0], streams), key))
        losses, carried = jax.tree.map(lambda x: x[None], alone)
    else:
        one = eqx.Partial(_one_window, dataclasses.replace(task, devices=None))
        items = streams, jax.random.split(key, len(streams.done))
        # On a CPU, `vmap` only takes large runs out of its cache.
        is_large = jax.default_backend() == "cpu" and task.problem.ensemble.size > 2**14
        losses, carried = map_in_batches(one, items, 1 if is_large else None, as_mesh(task.devices))
    return losses.mean(), (losses, carried)


_loss = eqx.filter_jit(loss_of)


@eqx.filter_jit
def gradient_of(
    point: dict[str, Array], task: Task, streams: Streams, key: PRNGKeyArray
) -> tuple[Array, dict[str, Array], Array, Carried]:
    """The loss, which is NaN if the gradient is not finite; the gradient; and as `loss_of`."""
    (loss, rest), gradient = jax.value_and_grad(loss_of, has_aux=True)(point, task, streams, key)
    is_finite = jnp.isfinite(loss + sum((x**2).sum() for x in gradient.values()))
    return jnp.where(is_finite, loss, jnp.nan), gradient, *rest


def _one_window(task: Task, item: tuple[Streams, PRNGKeyArray]) -> tuple[Array, Carried]:
    (((ensemble, memory), done), key), parts, problem = item, task.parts, task.problem
    cycles = done + jnp.arange(task.window)
    observations = eqx.tree_at(lambda o: o.noise, problem.observations, parts["noise"]).at(cycles)
    solution = assimilate(
        parts["model"],
        parts["filter"],
        ensemble,
        observations,
        times=problem.times[cycles],
        key=key,
        t0=jnp.where(done > 0, problem.times[done - 1], task.t0),
        save=Save(mean=problem.truth is not None),
        throw=False,
        devices=task.devices,
        memory=memory,
        likelihood=problem.truth is None,
    )
    carried = solution.ensemble, solution.memory
    if problem.truth is not None:
        return jnp.sqrt(((solution.mean - problem.truth[cycles]) ** 2).mean(1)).mean(), carried
    count = jnp.maximum((~jnp.isnan(observations.values)).sum(), 1)
    return -solution.log_likelihood.sum() / count, carried
