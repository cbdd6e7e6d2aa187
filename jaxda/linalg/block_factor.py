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

from ..foundation.devices import add_in_batches, batch_size, map_in_batches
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
        block_indices = jnp.arange(blocks * size, dtype=earlier.dtype).reshape(blocks, size)
        factorize_block = eqx.Partial(eqx.filter_checkpoint(_conditional_rows), entries)
        self.rows = map_in_batches(
            factorize_block, jnp.hstack([earlier, block_indices]), batch_size(9 * size**2), mesh
        )
        self.earlier = earlier

    def __call__(self, columns: Array) -> Array:
        def multiply_block(block: tuple[Array, Array]) -> Array:
            rows, indices = block
            return rows @ jnp.take(columns, indices, 0, mode="fill", fill_value=0)

        return map_in_batches(multiply_block, *self._blocks(columns)).reshape(columns.shape)

    def transpose(self, columns: Array) -> Array:
        earlier_count = self.earlier.shape[1]

        def multiply_block(block: tuple[Array, Array]) -> tuple[Array, Array]:
            rows, indices = block
            return indices, rows.T @ columns[indices[earlier_count:]]

        return add_in_batches(multiply_block, *self._blocks(columns), jnp.zeros_like(columns))

    def _blocks(self, columns: Array) -> tuple[tuple[Array, Array], int]:
        """Give each block's rows and the entries that they read, and the blocks per batch."""
        count, size, _ = self.rows.shape
        block_indices = jnp.arange(count * size, dtype=self.earlier.dtype).reshape(count, size)
        indices = jnp.hstack([self.earlier, block_indices])
        return (self.rows, indices), batch_size(self.rows[0].size * 4)

    def diagonal(self) -> Array:
        return jnp.diagonal(self.rows, self.earlier.shape[1], 1, 2).ravel()


def _conditional_rows(entries: Callable[[Array], Array], indices: Array) -> Array:
    matrix = entries(indices)
    # A little more than I, so that rounding cannot make the block indefinite.
    added = 1 + 64 * jnp.finfo(matrix.dtype).eps * jnp.diagonal(matrix)
    return last_rows_of_inverse_cholesky(matrix + jnp.diag(added))
