"""A diagonal covariance C seen through the observations: H C Hᵀ, and C Hᵀ.

A nonlinear operator is linearised at the mean.
"""

from collections.abc import Callable
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..foundation.arrays import safe_sqrt, take_columns
from ..foundation.blocks import map_columns
from ..foundation.devices import batch_size, map_in_batches
from ..foundation.ensemble import CentredEnsemble
from ..foundation.random import normal
from ..linalg import krylov
from ..linalg.krylov import Estimate
from ..linalg.lowrank import plus_identity, solve_positive
from ..observations.innovation import Innovation
from ..observations.interpolate import Interpolate
from ..observations.operators import Select
from ..observations.repeats import find_groups
from ..observations.whitening import BlockWhitener
from .points import StatePoints
from .pointwise_part import at_points


@final
class SparseMove(eqx.Module):
    """φT times a few columns: the diagonal part moves only the points that were read."""

    columns: Float[Array, "members c"]
    slots: Int[Array, " seen"]  # each point's column; c if it has none

    def added(self, members: Array, points: StatePoints) -> Array:
        if points.diagonal is None:
            return members
        count = self.columns.shape[1]
        slots = points.lookup(self.slots, count)
        # A gather fuses with the sum; a scatter would need a second ensemble.
        return map_columns(
            lambda members, slots, target: members + take_columns(self.columns, slots) * target,
            points.forecast.mesh,
            members,
            slots,
            jnp.where(slots < count, points.diagonal, 0),
        )


@final
class DiagonalPart(eqx.Module):
    weight: Array  # φ
    target: Array  # one number, or (seen,)
    forecast: CentredEnsemble
    innovation: Innovation

    @property
    def _variance(self) -> Array:
        return self.weight * self.target

    def product(self, columns: Float[Array, "m r"]) -> Float[Array, "m r"]:
        """H C Hᵀ times each column."""
        innovation, mean = self.innovation, self.forecast.mean
        operator, present = innovation.observation.operator, innovation.present[:, None]
        if isinstance(operator, Select):
            first = find_groups(operator, innovation.present, self.forecast).first
            sums = jax.ops.segment_sum(columns * present, first, len(first))
            return sums[first] * at_points(self._variance, operator.indices)[:, None] * present
        if isinstance(operator, Interpolate) and mean.size <= 4 * operator.indices.size:
            indices, weights = operator.indices.T, jnp.where(present, operator.weights, 0).T
            spread = jnp.zeros((mean.size, columns.shape[1]), columns.dtype)
            # A corner at a time, so that one copy of the columns is alive and not one for each.
            spread, _ = jax.lax.scan(
                lambda total, own: (
                    total.at[own[0]].add(own[1][:, None] * columns, mode="drop"),
                    None,
                ),
                spread,
                (indices, weights),
            )
            scaled = weights * at_points(self._variance, indices)
            terms = (w[:, None] * spread[i] for i, w in zip(indices, scaled, strict=True))
            return sum(terms, start=jnp.zeros_like(columns))

        def one(column: Array) -> Array:
            spread = innovation.adjoint(mean, jnp.where(innovation.present, column, 0)[None])
            return innovation.linearised(mean, self._variance * spread)[0]

        return map_in_batches(one, columns.T, batch_size(mean.size)).T

    def matrix(self) -> Float[Array, "m m"]:
        operator, present = self.innovation.observation.operator, self.innovation.present
        if isinstance(operator, Select):
            same = (operator.indices[:, None] == operator.indices) & present & present[:, None]
            return same * at_points(self._variance, operator.indices)
        return self.product(jnp.eye(len(present), dtype=self.target.dtype))

    def rough_diagonal(self) -> Float[Array, " m"]:
        mean = self.forecast.mean
        draws = jnp.sign(normal(jax.random.key(0), (8, mean.size), mean.dtype))
        return (self.innovation.linearised(mean, draws * safe_sqrt(self._variance)) ** 2).mean(0)

    def move(self, weights: Float[Array, "members m"]) -> SparseMove:
        """The move by C Hᵀ times each member's weights."""
        operator, mean = self.innovation.observation.operator, self.forecast.mean
        if isinstance(operator, Select):
            groups = find_groups(operator, self.innovation.present, self.forecast)
            return SparseMove(groups.sum(self.weight * weights), groups.slots)
        spread = self.innovation.adjoint(mean, self.weight * weights)
        return SparseMove(spread, jnp.arange(mean.size, dtype=jnp.int32))

    def solve(self, rows: Float[Array, "r m"]) -> tuple[Estimate, Callable[[Array], Estimate]]:
        """Solve with Γ = I + W H C Hᵀ Wᵀ. The function gives log |Γ|, from the rest of its sum."""
        whiten, operator = self.innovation.whiten, self.innovation.observation.operator
        if rows.shape[1] <= krylov.DENSE_LIMIT:
            solution, log_det = solve_positive(plus_identity(whiten(whiten(self.matrix()).T)), rows)
            return Estimate(solution), lambda _: Estimate(log_det)

        def product(columns: Array) -> Array:
            return columns + whiten(self.product(whiten.transpose(columns.T).T).T).T

        scaling = krylov.DiagonalPreconditioner(
            jax.lax.rsqrt(1 + self.rough_diagonal() / whiten.variance)
        )

        def iterate() -> Estimate:
            solution, converged = krylov.solve(product, scaling, rows.T)
            return Estimate(solution.T, converged)

        def estimate(rest: Array) -> Estimate:
            return krylov.log_determinant(product, scaling, rest)

        if not isinstance(operator, Select) or not isinstance(whiten, BlockWhitener):
            return iterate(), estimate
        # Γ has the blocks of the errors, unless a point is observed twice.
        repeats = find_groups(operator, self.innovation.present, self.forecast).repeats
        solution, log_det = whiten.solve_shifted(at_points(self._variance, operator.indices), rows)
        exact = jnp.array(True)
        return (
            jax.lax.cond(repeats, iterate, lambda: Estimate(solution, exact)),
            lambda rest: jax.lax.cond(repeats, estimate, lambda _: Estimate(log_det, exact), rest),
        )
