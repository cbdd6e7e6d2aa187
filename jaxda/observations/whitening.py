"""W with W R Wᵀ = I over the observations present, and zero rows for the missing ones.

Filters work on whitened values, where units cancel and a missing observation has no weight.
"""

from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..linalg.lowrank import plus_identity, solve_positive


@final
class DiagonalWhitener(eqx.Module):
    scale: Float[Array, " m"]  # the diagonal of W
    variance: Float[Array, " m"]  # the diagonal of R
    log_det: Float[Array, ""]  # log |R|

    def __call__(self, rows: Float[Array, "... m"]) -> Float[Array, "... m"]:
        return rows * self.scale

    def transpose(self, rows: Float[Array, "... m"]) -> Float[Array, "... m"]:
        return rows * self.scale

    def correlate(self, rows: Float[Array, "... m"]) -> Float[Array, "... m"]:
        """The errors' correlation matrix times each row."""
        return rows

    def standardise(self, rows: Float[Array, "... m"]) -> Float[Array, "... m"]:
        """From whitened values to those that are only divided by each error's deviation."""
        return rows


@final
class BlockPrecision(eqx.Module):
    """R⁻¹ over the observations present, by its diagonal blocks."""

    blocks: Float[Array, "blocks size size"]
    slots: Int[Array, " m"]  # each observation's place in the flattened, padded blocks

    @property
    def width(self) -> int:
        """The size of the largest block."""
        return self.blocks.shape[-1]

    def between(self, rows: Int[Array, "... a"], columns: Int[Array, "... b"]) -> Array:
        """R⁻¹[rows, columns], of shape (..., a, b)."""
        row_block, row = jnp.divmod(self.slots[rows][..., :, None], self.width)
        column_block, column = jnp.divmod(self.slots[columns][..., None, :], self.width)
        return jnp.where(row_block == column_block, self.blocks[row_block, row, column], 0)


@final
class BlockWhitener(eqx.Module):
    blocks: Float[Array, "blocks size size"]  # the blocks of W, padded to one size
    correlation_roots: Float[Array, "blocks size size"]
    variance: Float[Array, " m"]
    log_det: Float[Array, ""]
    sizes: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, rows: Array) -> Array:
        return self._join(jnp.einsum("bij,...bj->...bi", self.blocks, self._split(rows)))

    def transpose(self, rows: Array) -> Array:
        return self._join(jnp.einsum("bji,...bj->...bi", self.blocks, self._split(rows)))

    def correlate(self, rows: Array) -> Array:
        halfway = jnp.einsum("bji,...bj->...bi", self.correlation_roots, self._split(rows))
        return self.standardise(self._join(halfway))

    def standardise(self, rows: Array) -> Array:
        return self._join(jnp.einsum("bij,...bj->...bi", self.correlation_roots, self._split(rows)))

    def precision(self) -> BlockPrecision:
        return BlockPrecision(self.blocks.mT @ self.blocks, jnp.asarray(block_slots(self.sizes)))

    def off_diagonal_correlation(self, columns: Int[Array, " c"]) -> Float[Array, "c c"]:
        """Among these observations; 0 for an index past the last."""
        block, row = jnp.divmod(jnp.asarray(block_slots(self.sizes))[columns], max(self.sizes))
        own = self.correlation_roots[block, row] * (columns < len(self.variance))[:, None]
        return (own @ own.T) * ((block[:, None] == block) & (columns[:, None] != columns))

    def solve_shifted(self, diagonal: Array, rows: Array) -> tuple[Array, Array]:
        """Solve with I + W diag(diagonal) Wᵀ, and give its log-determinant."""
        added = (self.blocks * self._split(diagonal)[:, None]) @ self.blocks.mT
        solve = jax.vmap(solve_positive, (0, 1), (1, 0))
        solution, log_dets = solve(plus_identity(added), self._split(rows))
        return self._join(solution), log_dets.sum()

    def _split(self, rows: Array) -> Array:
        return split_into_blocks(rows, self.sizes)

    def _join(self, blocks: Array) -> Array:
        return join_blocks(blocks, self.sizes)


Whitener = DiagonalWhitener | BlockWhitener


def block_slots(sizes: tuple[int, ...]) -> np.ndarray:
    """Each observation's place in the flattened, padded blocks."""
    return np.flatnonzero(np.arange(max(sizes)) < np.array(sizes)[:, None])


def split_into_blocks(rows: Array, sizes: tuple[int, ...]) -> Array:
    leading, width = rows.shape[:-1], max(sizes)
    if min(sizes) < width:
        padded = jnp.zeros((*leading, len(sizes) * width), rows.dtype)
        rows = padded.at[..., block_slots(sizes)].set(rows)
    return rows.reshape(*leading, len(sizes), width)


def join_blocks(blocks: Array, sizes: tuple[int, ...]) -> Array:
    rows = blocks.reshape(*blocks.shape[:-2], len(sizes) * max(sizes))
    return rows if min(sizes) == max(sizes) else rows[..., block_slots(sizes)]
