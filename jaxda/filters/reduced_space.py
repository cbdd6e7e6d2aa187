"""The shrinkage filter in the space of the real and synthetic members."""

import dataclasses
from typing import final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ..covariance.factored import Factors
from ..covariance.points import Background, StatePoints
from ..covariance.shrunk import ShrunkCovariance
from ..covariance.snapshots import LowRankTarget
from ..foundation.arrays import require_count, safe_reciprocal, safe_sqrt
from ..foundation.blocks import row_products
from ..linalg.factorize import inverse_cholesky
from ..linalg.roots import pseudo_inverse_root
from .shrinkage import AbstractShrinkageFilter, target_noise

_NEEDS_INVERSE = "ReducedSpaceEnKF needs B⁻¹, so an identity or a diagonal target."


@final
class ReducedSpaceEnKF(AbstractShrinkageFilter):
    """EnKF-RS (Nino-Ruiz and Sandu 2015): increments within the span of N + K anomalies Ũ.

        Q = HŨ;  Λ = [ŨᵀB⁻¹Ũ + QᵀR⁻¹Q]⁺ QᵀR⁻¹D;  Xᵃ = X + ŨΛ

    B = φI + δSSᵀ maps that span to itself, so this is the EnKF with δSSᵀ + φ·(the projector on the
    span). That form is the one computed: it needs no B⁻¹, and holds at any rank and at φ = 0.

    Attributes:
        synthetic: K; five for each real member if None.
    """

    synthetic: int | None = eqx.field(default=None, static=True)

    def __check_init__(self) -> None:
        if self.synthetic is not None:
            require_count("synthetic", self.synthetic, 0)
        if isinstance(self.estimator.target, LowRankTarget):
            raise ValueError(_NEEDS_INVERSE)

    def sums(self, points: StatePoints) -> PyTree:
        if points.target is None or points.target.ndim == 2:
            raise ValueError(_NEEDS_INVERSE)
        if points.noise is None and self._synthetic_count(len(points.forecast.members), None):
            return super().sums(points), None
        rows = _differences(points) * safe_reciprocal(safe_sqrt(points.target))
        rows = rows if points.noise is None else jnp.concatenate([rows, points.noise])
        return super().sums(points), row_products(rows, rows)

    def _synthetic_count(self, members: int, size: int | None) -> int:
        count = 5 * members if self.synthetic is None else self.synthetic
        return count if size is None or count < size else 0

    def _shrunk(self, background: Background) -> ShrunkCovariance:
        return super()._shrunk(dataclasses.replace(background, sums=background.sums[0]))

    def _factors(
        self, shrunk: ShrunkCovariance, background: Background, key: PRNGKeyArray | None
    ) -> Factors:
        amplitude, gram = safe_sqrt(1 - shrunk.shrinkage), background.sums[1]
        if gram is None:
            # The synthetic members would span the state.
            return Factors(amplitude, shrunk.target_weight)
        basis = _orthonormal(gram, len(shrunk.ensemble.members) - 1, background.size)
        return Factors(amplitude, None, _directions, safe_sqrt(shrunk.target_weight) * basis)


def _differences(points: StatePoints) -> Array:
    """They span what the anomalies do, without their one sure dependency."""
    assert points.target is not None
    return (points.forecast.members[1:] - points.forecast.members[0]) * (points.target > 0)


def _directions(points: StatePoints) -> Array:
    rows = _differences(points)
    return rows if points.noise is None else jnp.concatenate([rows, target_noise(points)])


def _orthonormal(gram: Float[Array, "k k"], real: int, size: int) -> Float[Array, "k k"]:
    """Combinations O of the directions with this Gram matrix, for OᵀO to project on their span."""
    count = len(gram)
    basis = jnp.pad(pseudo_inverse_root(gram[:real, :real]), ((0, 0), (0, count - real)))
    noise = jnp.eye(count - real, count, real, dtype=gram.dtype)
    if count == real:
        return basis
    if count > 0.9 * size:
        both = jnp.concatenate([basis, noise / size**0.5])
        return pseudo_inverse_root(both @ gram @ both.T) @ both
    # Well short of filling the state, random directions are independent, and Cholesky is enough.
    fresh = noise - (gram[real:] @ basis.T) @ basis
    return jnp.concatenate([basis, inverse_cholesky(fresh @ gram @ fresh.T) @ fresh])
