"""Observations one at a time: each scalar update is regressed on everything else."""

from collections.abc import Callable
from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..foundation.arrays import safe_reciprocal
from ..localization.localization import Localization
from ..localization.tiles import Network, Tile
from .points import AbstractCorrection, StatePoints

# From the members' misses (H(xᵢ) − y)/σₒ, to how far each moves.
ScalarUpdate = Callable[[Float[Array, " members"]], Float[Array, " members"]]


class Steps(NamedTuple):
    """At each observation, the members z of any quantity move by ρ (z · regressor) increments."""

    regressors: Float[Array, "m members"]
    increments: Float[Array, "m members"]
    misfits: Float[Array, " m"]  # d²/(1 + σ_f²), when the observation's turn came
    log_variances: Float[Array, " m"]  # log(1 + σ_f²), likewise


def _step(update: ScalarUpdate, misses: Array) -> Steps:
    anomalies = misses - misses[0]
    anomalies -= anomalies.mean()
    squares = anomalies @ anomalies
    variance = squares / (len(misses) - 1)
    regressor = anomalies * safe_reciprocal(squares)
    return Steps(
        regressor, update(misses), misses.mean() ** 2 / (1 + variance), jnp.log1p(variance)
    )


def solve_globally(
    update: ScalarUpdate, anomalies: Float[Array, "m members"], departures: Float[Array, " m"]
) -> tuple[Float[Array, "members members"], Steps]:
    """T, for which anomalies U become T U about the forecast mean."""

    def one(transform: Array, item: tuple[Array, Array]) -> tuple[Array, Steps]:
        step = _step(update, transform @ item[0] - item[1])
        return transform + jnp.outer(step.increments, step.regressors @ transform), step

    identity = jnp.eye(anomalies.shape[1], dtype=anomalies.dtype)
    return jax.lax.scan(one, identity, (anomalies, departures))


def solve_locally(
    update: ScalarUpdate,
    misses: Float[Array, "m members"],
    localization: Localization,
    network: Network,
) -> tuple[Steps, Int[Array, " m"]]:
    """The steps, and each one's turn: as listed, or block by block where there are many."""
    blocks, places = network.blocks, network.places

    def moved(rows: Array, taper: Array, step: Steps) -> Array:
        return rows + jnp.outer(taper * (rows @ step.regressors), step.increments)

    if blocks is None:

        def one(rows: Array, item: tuple[Array, Array]) -> tuple[Array, Steps]:
            step = _step(update, rows[item[0]])
            return moved(rows, item[1], step), step

        turns = jnp.arange(len(misses))
        return jax.lax.scan(one, misses, (turns, localization.weights(places, places)))[1], turns

    size = blocks.order.shape[1]
    places, rows = (_take(x, blocks.order) for x in (places, misses))

    def on_strip(carry: tuple[Array, Steps], strip: tuple[Array, Array]) -> tuple[tuple, None]:
        (rows, steps), (block, columns) = carry, strip

        def one(own: Array, item: tuple[Array, Array, Steps]) -> tuple[Array, Steps]:
            # An earlier block's step is known. A later block's is still 0.
            column, taper, known = item
            step = jax.lax.cond(
                column // size == block, lambda: _step(update, own[column % size]), lambda: known
            )
            return moved(own, taper, step), step

        near = _take(places.reshape(-1, places.shape[-1]), columns)
        known = jax.tree.map(lambda x: _take(x, columns), steps)
        items = columns, localization.weights(near, places[block]), known
        own, found = jax.lax.scan(one, rows[block], items)
        steps = jax.tree.map(lambda x, new: x.at[columns].set(new, mode="drop"), steps, found)
        return (rows.at[block].set(own), steps), None

    zeros = jnp.zeros_like(rows).reshape(blocks.order.size, -1)
    start = rows, Steps(zeros, zeros, zeros[:, 0], zeros[:, 0])
    (_, steps), _ = jax.lax.scan(on_strip, start, (blocks.strip_rows, blocks.strip_columns))
    return jax.tree.map(lambda x: x[blocks.slots], steps), blocks.slots


def _take(array: Array, indices: Array) -> Array:
    return jnp.take(array, indices, 0, mode="fill", fill_value=0)


@final
class SerialRegression(AbstractCorrection):
    """Replays the steps on each tile, with those of the observations within its reach."""

    localization: Localization
    places: Float[Array, "m columns"]
    steps: Steps
    turns: Int[Array, " m"]
    rotation: Float[Array, "members members"] | None

    def apply(self, points: StatePoints) -> Array:
        return points.moved(eqx.Partial(SerialRegression._increments, self))

    def _increments(self, tile: Tile, anomalies: Float[Array, "places values members"]) -> Array:
        _, values, members = anomalies.shape
        if tile.blend is None and values <= members:
            after = self._replayed(tile, anomalies)
        else:
            identity = jnp.eye(members, dtype=anomalies.dtype)
            start = jnp.broadcast_to(identity, (len(tile.nodes), members, members))
            after = anomalies @ tile.at_places(self._replayed(tile, start))
        return (after if self.rotation is None else after @ self.rotation.T) - anomalies

    def _replayed(self, tile: Tile, rows: Float[Array, "nodes values members"]) -> Array:
        def one(rows: Array, item: tuple[Array, Array, Array]) -> tuple[Array, None]:
            taper, regressor, increments = item
            return rows + (taper[:, None] * (rows @ regressor))[..., None] * increments, None

        def replay(rows: Array, near: Array) -> Array:
            places, regressors, increments = (
                _take(x, near) for x in (self.places, *self.steps[:2])
            )
            tapers = self.localization.weights(tile.nodes, places).T
            return jax.lax.scan(one, rows, (tapers, regressors, increments))[0]

        if tile.near is None or tile.chunks is None:
            return replay(rows, jnp.argsort(self.turns))
        turns = jnp.take(self.turns, tile.near.ravel(), mode="fill", fill_value=2**30)
        near = tile.near.ravel()[jnp.argsort(turns)].reshape(tile.near.shape)

        def chunk(rows: Array, item: tuple[Array, Array]) -> tuple[Array, None]:
            return jax.lax.cond(item[0], replay, lambda rows, _: rows, rows, item[1]), None

        return jax.lax.scan(chunk, rows, (jnp.arange(len(near)) < tile.chunks, near))[0]
