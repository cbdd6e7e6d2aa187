"""A correlation function as a matrix among the state's points, applied without being formed."""

from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..localization.localization import Localization

# Points in a block. The correlations between two blocks are all that is held at once.
_BLOCK = 128


@final
class CorrelationProduct(eqx.Module):
    """Multiplies by C, the taper of the distance between every two points of a geometry.

    The points are sorted into compact blocks, and a pair of blocks that the taper cannot join is
    skipped. That is decided as it runs, so the radius may be tuned with no limit.
    """

    localization: Localization
    places: Float[Array, "blocks block columns"]
    order: Int[Array, " state"]
    lowest: Float[Array, "blocks columns"]  # each block's bounding box, in reaches of the taper
    highest: Float[Array, "blocks columns"]

    def __init__(self, localization: Localization) -> None:
        geometry = localization.geometry
        points = geometry.embed(geometry.coordinates)
        reach = localization.taper.reach * localization.per_column(localization.full_radius())
        scaled = jax.lax.stop_gradient(points / reach)
        self.localization = localization
        self.order = jnp.lexsort(jnp.floor(scaled).T)
        self.places = _in_blocks(points[self.order], "edge")
        boxes = _in_blocks(scaled[self.order], "edge")
        self.lowest = boxes.min(1)
        self.highest = boxes.max(1)

    def __call__(self, rows: Float[Array, "rows state"]) -> Float[Array, "rows state"]:
        values = _in_blocks(rows.T[self.order], "constant")

        @jax.checkpoint
        def product_at(block: Array) -> Array:
            gaps = jnp.maximum(self.lowest - self.highest[block], self.lowest[block] - self.highest)
            is_out_of_reach = (gaps > 1).any(1)

            @jax.checkpoint
            def add(total: Array, other: Array) -> tuple[Array, None]:
                def with_other() -> Array:
                    taper = self.localization.weights(self.places[block], self.places[other])
                    return total + taper.astype(total.dtype) @ values[other]

                return jax.lax.cond(is_out_of_reach[other], lambda: total, with_other), None

            return jax.lax.scan(add, jnp.zeros_like(values[0]), jnp.arange(len(values)))[0]

        products = jax.lax.map(product_at, jnp.arange(len(values)))
        in_order = products.reshape(-1, len(rows))[: len(self.order)]
        return jnp.zeros_like(in_order).at[self.order].set(in_order).T


def _in_blocks(table: Array, padding: str) -> Array:
    size = min(_BLOCK, len(table))
    padded = jnp.pad(table, ((0, -len(table) % size), (0, 0)), padding)
    return padded.reshape(-1, size, table.shape[1])
