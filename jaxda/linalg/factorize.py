"""Every dense factorization of the package.

On a CPU, jaxlib spreads a batch of factorizations over XLA's threads and waits for them. When all
of those threads are waiting so, as under `vmap` on two cores, the program hangs. Here a batch is a
loop on a CPU, and the derivatives need matrix products only.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..foundation.arrays import full_precision


def _looped_on_cpu(function: Callable[[Array], Any]) -> Callable[[Array], Any]:
    looped = jax.custom_batching.custom_vmap(function)

    @looped.def_vmap
    def batched(_: int, __: PyTree, matrices: Array) -> tuple[Any, Any]:
        results = jax.lax.platform_dependent(
            matrices, cpu=lambda stack: jax.lax.map(looped, stack), default=jax.vmap(function)
        )
        return results, jax.tree.map(lambda _: True, results)

    return looped


@jax.custom_jvp
@_looped_on_cpu
def inverse_cholesky(matrix: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """The lower triangular W with W A Wᵀ = I; NaN if A is not positive definite."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(matrix), identity, lower=True)


@inverse_cholesky.defjvp
@full_precision
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    root = inverse_cholesky(*primals)
    change = root @ (tangents[0] + tangents[0].T) @ root.T / 2
    return root, -(jnp.tril(change) + jnp.tril(change, -1)) @ root / 2


@jax.custom_jvp
@_looped_on_cpu
def invert(matrix: Float[Array, "k k"]) -> tuple[Float[Array, "k k"], Float[Array, ""]]:
    """A⁻¹ and log |det A|."""
    factors = jax.scipy.linalg.lu_factor(matrix)
    inverse = jax.scipy.linalg.lu_solve(factors, jnp.eye(len(matrix), dtype=matrix.dtype))
    return inverse, jnp.log(abs(jnp.diagonal(factors[0]))).sum()


@invert.defjvp
@full_precision
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    inverse, log_det = invert(*primals)
    change = inverse @ tangents[0]
    return (inverse, log_det), (-change @ inverse, jnp.trace(change))


@jax.custom_jvp
@_looped_on_cpu
def eigh(matrix: Float[Array, "k k"]) -> tuple[Float[Array, " k"], Float[Array, "k k"]]:
    """Eigenvalues and eigenvectors. Their derivative is NaN where eigenvalues repeat."""
    # LAPACK spends its whole budget of iterations on NaN, in every cycle after a run has failed.
    finite = jnp.isfinite(matrix).all()
    values, vectors = jnp.linalg.eigh(jnp.where(finite, matrix, 0), symmetrize_input=False)
    return values, jnp.where(finite, vectors, jnp.nan)


@eigh.defjvp
@full_precision
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    values, vectors = eigh(*primals)
    change, identity = vectors.T @ tangents[0] @ vectors, jnp.eye(len(values), dtype=values.dtype)
    gaps = (1 - identity) / (values - values[:, None] + identity)
    return (values, vectors), (jnp.diagonal(change), vectors @ (gaps * change))


@_looped_on_cpu
def orthogonalize(matrix: Float[Array, "k r"]) -> Float[Array, "k r"]:
    """Q of A = QR, signed so that R's diagonal is positive. Not differentiable."""
    q, r = jnp.linalg.qr(matrix)
    return jnp.where(jnp.diagonal(r) < 0, -q, q)


@jax.custom_jvp
@_looped_on_cpu
def last_rows_of_inverse_cholesky(matrix: Float[Array, "k k"]) -> Float[Array, "k/3 k"]:
    """The last third of `inverse_cholesky`, at half its cost."""
    size = len(matrix)
    last = jnp.eye(size // 3, size, size - size // 3, dtype=matrix.dtype)
    factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    return jax.lax.linalg.triangular_solve(factor, last, lower=True)


@last_rows_of_inverse_cholesky.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return jax.jvp(lambda x: inverse_cholesky(x)[len(x) - len(x) // 3 :], primals, tangents)
