"""Compact tiles of places, and sums over the observations within reach of each."""

from collections.abc import Callable
from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PyTree

from ..foundation.devices import batch_size, map_in_batches


class Tile(NamedTuple):
    """A few places, each with the same number of state values."""

    rows: Int[Array, "places values"]  # the state points; a few repeat, to fill the tile
    nodes: Float[Array, "nodes columns"]  # where sums are taken: the places, or fewer
    blend: Float[Array, "places nodes"] | None  # from the nodes to the places
    # The observations within reach, padded with the index past the last. None: all of them.
    near: Int[Array, "chunks width"] | None
    chunks: Int[Array, ""] | None  # how many of those hold any

    def sum(self, term: Callable[[PyTree], Array], observed: PyTree) -> Array:
        """Σ term(rows of `observed`) over chunks of the observations within reach.

        Padding reads as zeros. A tile pays for its own neighbours, not for the most crowded one's.
        """
        if self.near is None or self.chunks is None:
            return term(observed)

        def part(near: Array) -> Array:
            return term(
                jax.tree.map(lambda x: jnp.take(x, near, 0, mode="fill", fill_value=0), observed)
            )

        if len(self.near) == 1:
            return part(self.near[0])

        def add(total: Array, chunk: tuple[Array, Array]) -> tuple[Array, None]:
            wanted, near = chunk
            return jax.lax.cond(wanted, lambda x: x + part(near), lambda x: x, total), None

        zeros = jnp.zeros_like(jax.eval_shape(part, self.near[0]))
        return jax.lax.scan(add, zeros, (jnp.arange(len(self.near)) < self.chunks, self.near))[0]

    def at_places(self, values: Float[Array, "nodes ..."]) -> Float[Array, "places ..."]:
        return values if self.blend is None else jnp.tensordot(self.blend, values, 1)


@final
class Tiles(eqx.Module):
    """Tiles that cover some state points."""

    each: Tile  # with a leading axis of tiles
    slots: Int[Array, " points"]  # where each point is in the flattened rows

    def map(
        self,
        function: Callable[[Tile, PyTree], Float[Array, "places values ..."]],
        per_point: PyTree,
        mesh: Mesh | None,
    ) -> Float[Array, "points ..."]:
        """Call `function(tile, its rows of per_point)` on each tile, and join the results."""
        rows, near = self.each.rows, self.each.near
        # A batch of tiles would all run as many chunks as the fullest, which a CPU cannot afford.
        batch = batch_size(max(rows[0].size * (512 if near is None else near[0].size), 2**16))
        parts = jax.tree.map(lambda leaf: leaf[rows], per_point)
        # Recomputing a batch for the gradient keeps its memory to that of one batch.
        on_tile = eqx.filter_checkpoint(_on_tile) if len(rows) > batch else _on_tile
        mesh = mesh if len(rows) > 1 else None
        results = map_in_batches(eqx.Partial(on_tile, function), (self.each, parts), batch, mesh)
        return results.reshape(-1, *results.shape[3:])[self.slots]


def _on_tile(function: Callable[[Tile, PyTree], Array], item: tuple[Tile, PyTree]) -> Array:
    return function(*item)


@final
class Blocks(eqx.Module):
    """The observations in compact blocks, and the strips of a matrix among them that are not 0.

    Indices other than `order`'s count in block order. Padding is the index past the last.
    """

    order: Int[Array, "blocks size"]
    slots: Int[Array, " observed"]  # where each observation is in the flattened order
    strip_rows: Int[Array, " strips"]  # the block of each strip
    strip_columns: Int[Array, "strips width"]
    earlier: Int[Array, "blocks 2*size"]  # the nearest observations of earlier blocks


@final
class Network(eqx.Module):
    """Where the observations are."""

    places: Float[Array, "observed columns"]
    blocks: Blocks | None  # None where there are few enough to form a matrix among them
    # The most entries of such a matrix that are kept, and not computed anew for each product.
    stored_entries: int = eqx.field(default=2**27, static=True)
