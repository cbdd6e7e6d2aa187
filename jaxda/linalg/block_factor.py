"""A sparse inverse Cholesky factor, a block of rows at a time (Vecchia 1988).

Each block is conditioned on a few earlier entries near it. That takes several times fewer
iterations than the inverses of the blocks alone, and leaves less of log |A| to estimate.
"""

from collections.abc import Callable
from typing import final

import equinox as eqx
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from ..foundation.arrays import with_zero_row
from ..foundation.devices import batch_size, map_in_batches
from .factorize import last_rows_of_inverse_cholesky
from .krylov import AbstractPreconditioner


@final
class BlockFactor(AbstractPreconditioner):
    rows: Float[Array, "blocks size 3*size"]
    earlier: Int[Array, "blocks 2*size"]

    def __init__(
        self, entries: Callable[[Array], Array], earlier: Array, mesh: Mesh | None = None
    ) -> None:
        """`entries(i)` is A[i][:, i] − I, and 0 at the index past the end, which pads `earlier`."""
        blocks, size = len(earlier), earlier.shape[1] // 2
        own = jnp.arange(blocks * size, dtype=earlier.dtype).reshape(blocks, size)
        one = eqx.Partial(eqx.filter_checkpoint(_conditional_rows), entries)
        self.rows = map_in_batches(one, jnp.hstack([earlier, own]), batch_size(9 * size**2), mesh)
        self.earlier = earlier

    def __call__(self, columns: Array) -> Array:
        own = columns.reshape(*self.rows.shape[:2], -1)
        both = jnp.concatenate([with_zero_row(columns)[self.earlier], own], 1)
        return (self.rows @ both).reshape(columns.shape)

    def transpose(self, columns: Array) -> Array:
        both = self.rows.mT @ columns.reshape(*self.rows.shape[:2], -1)
        earlier, own = jnp.split(both, [self.earlier.shape[1]], 1)
        return own.reshape(columns.shape).at[self.earlier].add(earlier, mode="drop")

    def diagonal(self) -> Array:
        return jnp.diagonal(self.rows, self.earlier.shape[1], 1, 2).ravel()


def _conditional_rows(entries: Callable[[Array], Array], indices: Array) -> Array:
    matrix = entries(indices)
    # A little more than I, so that rounding cannot make the block indefinite.
    added = 1 + 64 * jnp.finfo(matrix.dtype).eps * jnp.diagonal(matrix)
    return last_rows_of_inverse_cholesky(matrix + jnp.diag(added))
