"""Corrections that solve a small problem at each place, with the observations' weights tapered."""

from collections.abc import Callable
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..foundation.arrays import safe_sqrt
from ..localization.localization import Localization
from ..localization.tiles import Tile
from ..observations.innovation import Innovation
from ..observations.whitening import BlockWhitener
from .points import AbstractCorrection, StatePoints

# From C and b at each place, to the combinations of the anomalies that each member moves by.
LocalSolve = Callable[
    [Float[Array, "places members members"], Float[Array, "places members"]],
    Float[Array, "places members members"],
]


@final
class LocalTransform(AbstractCorrection):
    """At each place, C = Σⱼ ρⱼ yⱼyⱼᵀ and b = Σⱼ ρⱼ yⱼdⱼ give one transform for all its values."""

    localization: Localization
    solve: LocalSolve
    places: Float[Array, "m columns"]
    observed: Float[Array, "m members+1"]  # y, then d; whitened, unless errors are correlated
    correlated: BlockWhitener | None

    def __init__(
        self, localization: Localization, solve: LocalSolve, places: Array, innovation: Innovation
    ) -> None:
        self.localization, self.solve, self.places = localization, solve, places
        rows, whiten = (
            jnp.vstack([innovation.raw_anomalies, innovation.raw_departure]),
            innovation.whiten,
        )
        self.correlated = whiten if isinstance(whiten, BlockWhitener) else None
        self.observed = (whiten(rows) if self.correlated is None else rows).T

    def apply(self, points: StatePoints) -> Array:
        return points.moved(eqx.Partial(LocalTransform._increments, self))

    def _increments(self, tile: Tile, anomalies: Float[Array, "places values members"]) -> Array:
        sums = self._sums(tile) if self.correlated is None else self._correlated_sums(tile)
        return anomalies @ tile.at_places(self.solve(sums[:, :-1, :-1], sums[:, -1, :-1])).mT

    def _sums(self, tile: Tile) -> Float[Array, "nodes members+1 members+1"]:
        # Only one triangle of each outer product is summed.
        size = self.observed.shape[1]
        first, second = np.triu_indices(size)
        pairs = np.zeros((size, size), np.int32)
        pairs[first, second] = pairs[second, first] = np.arange(len(first))

        def term(near: tuple[Array, Array]) -> Array:
            taper, rows = self.localization.weights(tile.nodes, near[0], symmetric=False), near[1].T
            return (rows[first] * rows[second]) @ taper.T

        return jnp.moveaxis(tile.sum(term, (self.places, self.observed))[pairs], -1, 0)

    def _correlated_sums(self, tile: Tile) -> Array:
        """With R⁻¹ tapered to ρ^½ R⁻¹ ρ^½."""
        assert self.correlated is not None
        count = len(self.places)
        near = jnp.arange(count) if tile.near is None else tile.near.ravel()
        rows = jnp.take(self.observed, near, 0, mode="fill", fill_value=0)
        near = jnp.minimum(near, count - 1)
        precision = self.correlated.precision(near)

        def one(taper: Array) -> Array:
            local = rows * safe_sqrt(taper)[:, None]
            return local.T @ precision @ local

        tapers = self.localization.weights(tile.nodes, self.places[near], symmetric=False)
        return jax.lax.map(one, tapers)
