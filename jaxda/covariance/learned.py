"""A network that sees the ensemble around an observation, and adjusts its covariance there."""

import functools
import itertools
from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..foundation.arrays import require_count, safe_reciprocal, safe_sqrt

_WIDTH = 128
_FIELDS, _SCALARS = 5, 5


class Surroundings(NamedTuple):
    """Around each observation, at its stencil's points. Those outside the grid hold 0."""

    inside: Float[Array, "m points"]
    correlation: Float[Array, "m points"]  # with the observed value
    spread: Float[Array, "m points"]
    mean: Float[Array, "m points"]
    departures: Float[Array, "m points"]  # of all observations, where they are
    counts: Float[Array, "m points"]  # of observations
    own_spread: Float[Array, " m"]  # in units of the error
    own_departure: Float[Array, " m"]


class Adjustment(NamedTuple):
    """Each lies between −1 and 1, and falls to 0 at the stencil's edge. All are (m, points)."""

    taper: Array
    shrinkage: Array
    added: Array
    inflation: Array
    shift: Array


@final
class CovarianceNetwork(eqx.Module):
    """Two hidden layers of 128, shared by all observations. It starts by changing nothing.

    No input has a unit, or depends on the size of the ensemble or of the grid.

    Args:
        axes: of the grid, 1 or 2.
        reach: how many nodes it sees on each side; 10 on one axis, and 4 on two.
        spacing: grid points from node to node; 1 on one axis, and 3 on two.
        key: draws the first weights.
    """

    layers: tuple[eqx.nn.Linear, ...]
    axes: int = eqx.field(static=True)
    reach: int = eqx.field(static=True)
    spacing: int = eqx.field(static=True)

    def __init__(
        self, axes: int, *, reach: int | None = None, spacing: int | None = None, key: PRNGKeyArray
    ) -> None:
        if axes not in (1, 2):
            raise ValueError(f"A learned covariance is for a grid of 1 or 2 axes, not {axes}.")
        usual = (10, 1) if axes == 1 else (4, 3)
        self.axes = axes
        self.reach = usual[0] if reach is None else reach
        self.spacing = usual[1] if spacing is None else spacing
        require_count("reach", self.reach, 1)
        require_count("spacing", self.spacing, 1)
        if self.reach * self.spacing > 64:
            raise ValueError("The reach times the spacing must be at most 64 grid points.")
        nodes = (2 * self.reach + 1) ** axes
        sizes = _FIELDS * nodes + _SCALARS, _WIDTH, _WIDTH, len(Adjustment._fields) * nodes
        *hidden, last = (
            eqx.nn.Linear(*pair, dtype=jnp.float32, key=own)
            for pair, own in zip(itertools.pairwise(sizes), jax.random.split(key, 3), strict=True)
        )
        self.layers = (*hidden, jax.tree.map(jnp.zeros_like, last))


def stencil(network: CovarianceNetwork) -> Int[np.ndarray, "points axes"]:
    extent = network.reach * network.spacing
    return (
        np.indices((2 * extent + 1,) * network.axes, np.int32).reshape(network.axes, -1).T - extent
    )


def window(network: CovarianceNetwork) -> Float[np.ndarray, " points"]:
    edge = (network.reach + 1) * network.spacing
    return np.prod(1 - (stencil(network) / edge) ** 2, 1)


def adjust(network: CovarianceNetwork, near: Surroundings) -> Adjustment:
    dtype, spacing = near.mean.dtype, network.spacing
    offsets = np.arange(-network.reach * spacing, network.reach * spacing + 1)
    hats = np.maximum(0, 1 - abs(offsets[::spacing, None] - offsets) / spacing)
    nodes = np.flatnonzero((stencil(network) % spacing == 0).all(1))

    def along_axes(matrix: np.ndarray, values: Array) -> Array:
        if spacing == 1:
            return values
        own = jnp.asarray(matrix, dtype)
        if network.axes == 1:
            return values @ own
        fields = values.reshape(*values.shape[:-1], len(own), len(own))
        return (own.T @ fields @ own).reshape(*values.shape[:-1], -1)

    inputs = _features(near, nodes, functools.partial(along_axes, hats.T))
    for layer in network.layers[:-1]:
        inputs = jax.nn.silu(jax.vmap(layer)(inputs))
    outputs = _squashed(jax.vmap(network.layers[-1])(inputs)).reshape(len(inputs), -1, len(nodes))
    outputs = along_axes(hats, outputs) * jnp.asarray(window(network), dtype)
    return Adjustment(*jnp.unstack(outputs * near.inside[:, None], axis=1))


def typical(values: Array, inside: Array) -> Float[Array, "m 1"]:
    """The root mean square over each stencil."""
    return safe_sqrt(((inside * values**2).sum(1) / inside.sum(1).clip(1))[:, None])


def _features(near: Surroundings, nodes: np.ndarray, pooled: functools.partial) -> Array:
    inside = near.inside
    relief = inside * (near.mean - (near.mean.sum(1) / inside.sum(1).clip(1))[:, None])
    spread, height = typical(near.spread, inside), typical(relief, inside)
    per_size = safe_reciprocal(height + spread)
    fields = (
        2 * near.correlation,
        inside * jnp.log(near.spread * safe_reciprocal(spread) + 0.05),
        2 * relief * per_size,
    )
    scalars = (
        jnp.log(near.own_spread + 0.02),
        2 * _squashed(near.own_departure / 2),
        jnp.log(spread * per_size + 0.01)[:, 0] + 1,
        jnp.log((height * safe_reciprocal(spread))[:, 0] * near.own_spread + 0.1) - 1,
        inside.mean(1) - 1,
    )
    observed = 3 * _squashed(pooled(near.departures) / 2), _squashed(pooled(near.counts))
    return jnp.hstack([*(field[:, nodes] for field in fields), *observed, jnp.stack(scalars, 1)])


def _squashed(values: Array) -> Array:
    return values * jax.lax.rsqrt(1 + values**2)
