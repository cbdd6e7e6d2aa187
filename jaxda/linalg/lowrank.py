"""Solving (Γ + ΠΠᵀ) Z = D without an m×m matrix.

Vectors are rows: Π is stored (k, m), and D and Z are (r, m). Γ enters only through Γ⁻¹Π and Γ⁻¹D,
so it can be anything that the caller can solve with.
"""

import abc
from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..foundation.blocks import map_columns, row_products
from .factorize import inverse_cholesky, invert


class Solved(NamedTuple):
    solution: Float[Array, "r m"]  # Z
    weights: Float[Array, "r k"]  # ΠᵀZ
    log_det: Float[Array, ""]  # log |I + ΠᵀΓ⁻¹Π|


def solve_positive(matrix: Float[Array, "k k"], rows: Float[Array, "r k"]) -> tuple[Array, Array]:
    """rows · matrix⁻¹ and log |matrix|, by Cholesky."""
    root = inverse_cholesky(matrix)
    return (rows @ root.T) @ root, -2 * jnp.log(jnp.diagonal(root)).sum()


def plus_identity(matrix: Array) -> Array:
    return matrix + jnp.eye(matrix.shape[-1], dtype=matrix.dtype)


class AbstractSolver(eqx.Module):
    """A way to solve (Γ + ΠΠᵀ) Z = D, for a Π of few columns and a Γ that is easy to invert."""

    @abc.abstractmethod
    def __call__(
        self,
        factor: Float[Array, "k m"],
        solved_factor: Float[Array, "k m"],
        solved_right: Float[Array, "r m"],
    ) -> Solved:
        """Solve the system among the m observations, for r right-hand sides at once.

        In a plain EnKF, Γ is the observation error covariance and Π holds the k observed anomalies.
        The caller applies Γ⁻¹ beforehand, so a solver need not know the form of Γ.

        Args:
            factor: Π, with each of its columns stored as a row.
            solved_factor: Γ⁻¹Π, stored in the same way.
            solved_right: Γ⁻¹D, with a row for each right-hand side.

        Returns:
            The solution Z; the weights ΠᵀZ, by which the anomalies update the state; and
            log |I + ΠᵀΓ⁻¹Π|, which the log-likelihood needs.
        """


@final
class Woodbury(AbstractSolver):
    """Solves (Γ + ΠΠᵀ) Z = D by matrix products and one k×k Cholesky factor, for Π of m×k.

    Z = Γ⁻¹D − Γ⁻¹Π (I + ΠᵀΓ⁻¹Π)⁻¹ ΠᵀΓ⁻¹D. Where m < k it solves the m×m system instead.
    """

    def __call__(self, factor: Array, solved_factor: Array, solved_right: Array) -> Solved:
        rank, observed = factor.shape
        if observed < rank:
            inverse, log_det = invert(plus_identity(factor.T @ solved_factor))
            solution = solved_right @ inverse
            return Solved(solution, solution @ factor.T, log_det)
        capacitance = plus_identity(row_products(solved_factor, factor))
        weights, log_det = solve_positive(capacitance, row_products(solved_right, factor))
        solution = map_columns(
            lambda right, factor: right - weights @ factor, None, solved_right, solved_factor
        )
        return Solved(solution, weights, log_det)


@final
class ShermanMorrison(AbstractSolver):
    """Solves (Γ + ΠΠᵀ) Z = D by k rank-one updates, with no factorization.

    Z ← Γ⁻¹D and W ← Γ⁻¹Π. Then for each column j: h = wⱼ / (1 + πⱼᵀwⱼ), Z ← Z − h (πⱼᵀZ) and
    W ← W − h (πⱼᵀW).
    """

    def __call__(self, factor: Array, solved_factor: Array, solved_right: Array) -> Solved:
        def update(stacked: Array, column: Array) -> tuple[Array, Array]:
            products = stacked @ factor[column]
            direction = stacked[column] / (1 + products[column])
            return stacked - products[:, None] * direction, jnp.log1p(products[column])

        start = jnp.concatenate([solved_factor, solved_right])
        stacked, log_pivots = jax.lax.scan(update, start, jnp.arange(len(factor)))
        solution = stacked[len(factor) :]
        return Solved(solution, solution @ factor.T, log_pivots.sum())
