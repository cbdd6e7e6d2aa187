"""Gaussian observation errors."""

import abc
from typing import Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..foundation.arrays import Values, as_float, as_optional_float
from ..linalg.factorize import inverse_cholesky
from .series import Cycle, at_cycle, cycles_of, require_axes
from .whitening import BlockWhitener, DiagonalWhitener, Whitener, join_blocks, split_into_blocks


class AbstractNoise(eqx.Module):
    """Gaussian errors. A subclass defines `matrix`, and its array fields can be tuned."""

    @abc.abstractmethod
    def matrix(self, count: int) -> Array:
        """Give the covariance R of the observation errors.

        A filter weighs the observations against the forecast by R, and a twin experiment draws its
        errors from it. Describe every observation, including missing ones: jaxda leaves those out.

        Args:
            count: how many observations the cycle has. It is a Python integer, so it can be used
                in a shape.

        Returns:
            Positive variances of shape (count,), for independent errors; or a symmetric positive
            definite matrix of shape (count, count). Its units are the observations', squared.

        Example:
            ```python
            class SharedBias(da.AbstractNoise):
                bias_std: jax.Array

                def matrix(self, count):
                    return jnp.eye(count) + self.bias_std**2
            ```
        """

    def at(self, cycle: Cycle) -> Self:
        """The errors of one cycle, or of several, if they change through a run."""
        return self

    def cycles(self) -> int | None:
        """How many cycles it describes; None if it is the same in all."""
        return None

    def colour(self, draw: Float[Array, " observed"]) -> Float[Array, " observed"]:
        """Errors of this kind, from standard normal numbers."""
        return self._stored(len(draw)).colour(draw).astype(draw.dtype)

    def count(self) -> int | None:
        """How many observations it describes; None if it fits any number."""
        return None

    def _whitener(self, present: Bool[Array, " observed"]) -> Whitener:
        return self._stored(len(present))._whitener(present)

    def _invalid(self, present: Bool[Array, " observed"]) -> Bool[Array, " observed"]:
        return self._stored(len(present))._invalid(present)

    def _stored(self, count: int) -> "AbstractNoise":
        matrix = as_float(self.matrix(count))
        if matrix.shape not in ((count,), (count, count)):
            raise ValueError(
                f"{type(self).__name__}.matrix must give shape ({count},) or ({count}, {count}), "
                f"but gave {matrix.shape}."
            )
        return DiagonalNoise(variance=matrix) if matrix.ndim == 1 else DenseNoise(matrix)


class AbstractStoredNoise(AbstractNoise):
    """Each kind holds one array, with `_ndim` axes for a single cycle."""

    @property
    @abc.abstractmethod
    def _ndim(self) -> int:
        """How many axes the stored array has when it describes one cycle.

        An array with one axis more describes a series, with the cycles first.
        """

    def at(self, cycle: Cycle) -> Self:
        return jax.tree.map(lambda array: at_cycle(array, self._ndim, cycle), self)

    def cycles(self) -> int | None:
        return cycles_of(jax.tree.leaves(self)[0], self._ndim)


@final
class DiagonalNoise(AbstractStoredNoise):
    """Independent errors. Give exactly one of `std` and `variance`, by keyword.

    Attributes:
        std: a number, (observed,), (cycles, observed) or (cycles, 1).
        variance: the same shapes.
    """

    std: Array | None = eqx.field(default=None, converter=as_optional_float, kw_only=True)
    variance: Array | None = eqx.field(default=None, converter=as_optional_float, kw_only=True)

    def __check_init__(self) -> None:
        if (self.std is None) == (self.variance is None):
            raise ValueError("DiagonalNoise takes exactly one of `std=` and `variance=`.")
        if self._given.ndim:
            require_axes("DiagonalNoise's error", self._given, 1, "observed,")

    @property
    def _ndim(self) -> int:
        return 1

    @property
    def _given(self) -> Array:
        return jax.tree.leaves(self)[0]

    def matrix(self, count: int) -> Array:
        return jnp.broadcast_to(self._given if self.std is None else self._given**2, (count,))

    def count(self) -> int | None:
        return None if self._given.shape[-1:] in ((), (1,)) else self._given.shape[-1]

    def _whitener(self, present: Array) -> DiagonalWhitener:
        given = jnp.where(present, self._given, 1)
        std = jnp.sqrt(given) if self.std is None else given
        return DiagonalWhitener(present / std, std**2, 2 * jnp.log(std).sum())

    def _invalid(self, present: Array) -> Array:
        return present & ~((self._given > 0) & jnp.isfinite(self._given))

    def colour(self, draw: Array) -> Array:
        return draw * (jnp.sqrt(self._given) if self.std is None else self._given)


class AbstractCorrelatedNoise(AbstractStoredNoise):
    """Errors whose covariance is block diagonal. A dense covariance is a single block."""

    @abc.abstractmethod
    def _blocks(self) -> tuple[Array, tuple[int, ...]]:
        """Give the diagonal blocks of R, which are factorized one by one.

        Returns:
            The blocks, padded to the size of the largest, of shape (blocks, size, size); and the
            size of each before padding.
        """

    def matrix(self, count: int) -> Array:
        blocks, sizes = self._blocks()
        trimmed = (block[:size, :size] for block, size in zip(blocks, sizes, strict=True))
        return jax.scipy.linalg.block_diag(*trimmed)

    def count(self) -> int:
        return sum(self._blocks()[1])

    def _marginal(self, present: Array) -> tuple[Array, Array, tuple[int, ...]]:
        """Blocks in which a missing observation is independent of the rest, with variance 1."""
        blocks, sizes = self._blocks()
        present = split_into_blocks(present, sizes)
        identity = jnp.eye(max(sizes), dtype=blocks.dtype)
        return jnp.where(present[:, None] & present[..., None], blocks, identity), present, sizes

    def _whitener(self, present: Array) -> BlockWhitener:
        blocks, present, sizes = self._marginal(present)
        roots = jax.vmap(inverse_cholesky)(blocks)
        log_det = -2 * jnp.log(jnp.linalg.diagonal(roots)).sum()
        variance = join_blocks(jnp.linalg.diagonal(blocks), sizes)
        correlation_roots = blocks @ roots.mT / jnp.sqrt(jnp.linalg.diagonal(blocks))[..., None]
        return BlockWhitener(roots * present[:, None], correlation_roots, variance, log_det, sizes)

    def _invalid(self, present: Array) -> Array:
        blocks, present, sizes = self._marginal(present)
        std = jnp.sqrt(jnp.linalg.diagonal(blocks))
        bad_variance = ~((std > 0) & jnp.isfinite(std))
        lopsided = ~(abs(blocks - blocks.mT) <= 1e-4 * std[:, None] * std[..., None]).all(-1)
        indefinite = ~(jnp.linalg.diagonal(jax.vmap(inverse_cholesky)(blocks)) > 0)
        # A failed factorization spoils its whole block, so blame the most specific fault.
        bad = jnp.where(lopsided.any(), lopsided, indefinite)
        return join_blocks(jnp.where(bad_variance.any(), bad_variance, bad) & present, sizes)

    def colour(self, draw: Array) -> Array:
        blocks, _, sizes = self._marginal(jnp.ones(draw.shape, bool))
        lower = blocks @ jax.vmap(inverse_cholesky)(blocks).mT
        return join_blocks(jnp.matvec(lower, split_into_blocks(draw, sizes)), sizes)


@final
class BlockNoise(AbstractCorrelatedNoise):
    """Errors correlated within consecutive groups of observations, such as profiles.

    Args:
        blocks: covariances, as an array (blocks, size, size) or (cycles, blocks, size, size), or
            as a list of square matrices of any sizes.
    """

    blocks: Array
    sizes: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, blocks: Values) -> None:
        if isinstance(blocks, list | tuple) and blocks and as_float(blocks[0]).ndim == 2:
            matrices = [_square("A block", as_float(block)) for block in blocks]
            self.sizes = tuple(len(matrix) for matrix in matrices)
            self.blocks = jnp.stack([jnp.pad(m, (0, max(self.sizes) - len(m))) for m in matrices])
        else:
            self.blocks = as_float(blocks)
            require_axes("BlockNoise's blocks", self.blocks, 3, "blocks, size, size")
            self.sizes = (_square("A block", self.blocks).shape[-1],) * self.blocks.shape[-3]

    @property
    def _ndim(self) -> int:
        return 3

    def _blocks(self) -> tuple[Array, tuple[int, ...]]:
        return self.blocks, self.sizes


@final
class DenseNoise(AbstractCorrelatedNoise):
    """Errors with a full covariance.

    Attributes:
        covariance: (observed, observed), or (cycles, observed, observed).
    """

    covariance: Array = eqx.field(converter=as_float)

    def __check_init__(self) -> None:
        require_axes("DenseNoise's covariance", self.covariance, 2, "observed, observed")
        _square("DenseNoise's covariance", self.covariance)

    @property
    def _ndim(self) -> int:
        return 2

    def _blocks(self) -> tuple[Array, tuple[int, ...]]:
        return self.covariance[None], self.covariance.shape[-1:]


def _square(name: str, matrix: Array) -> Array:
    if matrix.shape[-1] != matrix.shape[-2]:
        raise ValueError(f"{name} must be square, but has shape {matrix.shape[-2:]}.")
    return matrix
