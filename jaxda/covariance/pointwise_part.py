"""A diagonal covariance C, where each point is observed at most once and with its own error.

Γ = I + W H C Hᵀ Wᵀ is then diagonal. Since Z = Γ⁻¹ (D − WH · the low-rank move), the diagonal
part's move is a scalar Kalman update of each observed point, and Z need not be formed.
"""

from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..foundation.arrays import take_columns
from ..foundation.blocks import map_columns
from ..foundation.ensemble import CentredEnsemble
from ..linalg.lowrank import AbstractSolver
from ..observations.innovation import Innovation
from ..observations.operators import Select
from ..observations.repeats import find_groups
from ..observations.whitening import DiagonalWhitener
from .points import StatePoints


@final
class PointwisePart(eqx.Module):
    variance: Float[Array, " m"]  # C at the observed points
    # These two are multiplied by Γ^−½. Scaling both sides by it needs one copy each of Π and D.
    whiten: Float[Array, " m"]  # the diagonal of W
    right: Float[Array, "r m"]  # D
    slots: Int[Array, " seen"]

    def __init__(
        self, variance: Array, forecast: CentredEnsemble, merged: Innovation, right: Array
    ) -> None:
        operator = merged.observation.operator
        assert isinstance(operator, Select) and isinstance(merged.whiten, DiagonalWhitener)
        self.variance = at_points(variance, operator.indices)
        scale = jax.lax.rsqrt(1 + self.variance * merged.whiten.scale**2)
        self.whiten, self.right = merged.whiten.scale * scale, right * scale
        self.slots = find_groups(operator, merged.present, forecast).slots

    def solve(
        self, solver: AbstractSolver, factor: Float[Array, "k m"], merged: Innovation
    ) -> tuple[Float[Array, "r k"], Float[Array, ""]]:
        """ΠᵀZ for (Γ + ΠΠᵀ) Z = D, and the log-likelihood."""
        assert isinstance(merged.whiten, DiagonalWhitener)
        excess = self.variance * merged.whiten.scale**2
        scale = jax.lax.rsqrt(1 + excess)
        factor = factor * scale
        _, weights, log_det = solver(factor, factor, self.right)
        mean = weights[: len(merged.anomalies)].mean(0)
        misfit = jnp.sum((merged.departure * scale - mean @ factor) ** 2) + mean @ mean
        return weights, merged.log_likelihood(misfit, log_det + jnp.log1p(excess).sum())

    def moved(
        self, before: Float[Array, "r n"], after: Float[Array, "r n"], points: StatePoints
    ) -> Float[Array, "r n"]:
        """The analysis, from the members before and after the low-rank move."""
        if points.target is None:
            return after

        def update(after: Array, before: Array, slots: Array) -> Array:
            variance, weight = (
                jnp.take(x, slots, mode="fill", fill_value=0) for x in (self.variance, self.whiten)
            )
            miss = take_columns(self.right, slots) - weight * (after - before)
            return after + variance * weight * miss

        slots = points.lookup(self.slots, len(self.variance))
        return map_columns(update, points.forecast.mesh, after, before, slots)


def at_points(variance: Array, indices: Int[Array, "..."]) -> Float[Array, "..."]:
    """A variance that is one number or (state,), at these points."""
    if variance.ndim:
        return jnp.take(variance, indices, mode="clip")
    return jnp.broadcast_to(variance, indices.shape)
