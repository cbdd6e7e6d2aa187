"""Corrections that solve a small problem at each place, with the observations' weights tapered."""

from collections.abc import Callable
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..foundation.arrays import round_up, safe_sqrt
from ..localization.localization import Localization
from ..localization.tiles import Tile
from ..observations.innovation import Innovation
from ..observations.whitening import BlockPrecision, BlockWhitener
from .points import AbstractCorrection, StatePoints

# Rows of R⁻¹ in one product. Fewer are too small a product to be fast, and more multiply mostly
# the zeros outside its blocks.
_STRIP_HEIGHT = 4
# Observations whose tapered rows are held at once, few enough to stay in a CPU's cache.
_CHUNK_LENGTH = 64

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
    precision: BlockPrecision | None  # R⁻¹, if they are

    def __init__(
        self, localization: Localization, solve: LocalSolve, places: Array, innovation: Innovation
    ) -> None:
        self.localization = localization
        self.solve = solve
        self.places = places
        rows = jnp.vstack([innovation.raw_anomalies, innovation.raw_departure])
        if isinstance(innovation.whiten, BlockWhitener):
            self.precision = innovation.whiten.precision()
            self.observed = rows.T
        else:
            self.precision = None
            self.observed = innovation.whiten(rows).T

    def apply(self, points: StatePoints) -> Array:
        return points.moved(eqx.Partial(LocalTransform._increments, self))

    def _increments(self, tile: Tile, anomalies: Float[Array, "places values members"]) -> Array:
        if self.precision is None:
            sums = self._sums(tile)
        else:
            sums = self._correlated_sums(tile, self.precision)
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

    def _correlated_sums(
        self, tile: Tile, precision: BlockPrecision
    ) -> Float[Array, "nodes members+1 members+1"]:
        """With R⁻¹ tapered to ρ^½ R⁻¹ ρ^½.

        Among observations in order, R⁻¹ is a band as wide as a block. The sum runs over the upper
        half of that band, a strip of rows at a time, and its transpose supplies the lower half.
        """
        count, size = self.observed.shape
        near = jnp.arange(count) if tile.near is None else jnp.sort(tile.near.ravel())
        overlap = min(precision.width, len(near)) - 1
        chunk_length = min(_CHUNK_LENGTH, round_up(len(near), _STRIP_HEIGHT))
        chunks = jnp.take(
            near, _runs(len(near), chunk_length, overlap), mode="fill", fill_value=count
        )
        strips = _runs(chunk_length, _STRIP_HEIGHT, overlap)

        def term(chunk: Array) -> Array:
            rows = jnp.take(self.observed, chunk, 0, mode="fill", fill_value=0)
            chunk = jnp.minimum(chunk, count - 1)
            taper = self.localization.weights(tile.nodes, self.places[chunk], symmetric=False)
            roots = safe_sqrt(taper).T
            band = precision.between(chunk[strips[:, :_STRIP_HEIGHT]], chunk[strips])
            upper = (jnp.triu(band) + jnp.triu(band, 1)) / 2
            partners = upper[:, :, None] * rows[strips].mT[:, None]
            tapered = jnp.einsum("sipj,sjn->sipn", partners, roots[strips])
            tapered = tapered.reshape(chunk_length, size, -1) * roots[:chunk_length, None]
            return jnp.tensordot(rows[:chunk_length].T, tapered, 1)

        @jax.checkpoint
        def add(total: Array, chunk: Array) -> tuple[Array, None]:
            holds_any = chunk[0] < count
            return jax.lax.cond(holds_any, lambda: total + term(chunk), lambda: total), None

        zeros = jnp.zeros((size, size, len(tile.nodes)), self.observed.dtype)
        half = jnp.moveaxis(jax.lax.scan(add, zeros, chunks)[0], -1, 0)
        return half + half.mT


def _runs(total: int, length: int, overlap: int) -> np.ndarray:
    """Runs of so many positions that cover `total`, each followed by `overlap` more."""
    return np.arange(0, total, length)[:, None] + np.arange(length + overlap)
