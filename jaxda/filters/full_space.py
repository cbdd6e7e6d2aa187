"""The shrinkage filter in the model's full space."""

from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ..covariance.factored import Factors
from ..covariance.points import Background, StatePoints
from ..covariance.shrunk import ShrunkCovariance
from ..foundation.arrays import require_count, safe_sqrt
from ..foundation.random import normal
from .shrinkage import AbstractShrinkageFilter, synthetic_key, target_noise


@final
class FullSpaceEnKF(AbstractShrinkageFilter):
    """EnKF-FS (Nino-Ruiz and Sandu 2015): the EnKF with the shrunk covariance B = φT + δSSᵀ.

        E = √δ Ũ / √(N + K − 1);  Π = HE;  (R + φHTHᵀ + ΠΠᵀ) Z = D;  Xᵃ = X + EΠᵀZ + φTHᵀZ

    Ũ holds the anomalies of the N real members and of K synthetic ones, drawn from N(x̄, B).
    A nonlinear operator is linearised at x̄.

    Attributes:
        synthetic: K. With 0 the filter uses B exactly.
    """

    synthetic: int = eqx.field(default=0, static=True)

    def __check_init__(self) -> None:
        require_count("synthetic", self.synthetic, 0)

    def _synthetic_count(self, members: int, size: int | None) -> int:
        return self.synthetic

    def _factors(
        self, shrunk: ShrunkCovariance, background: Background, key: PRNGKeyArray | None
    ) -> Factors:
        members, count, dtype = len(shrunk.ensemble.members), self.synthetic, shrunk.scale.dtype
        each = safe_sqrt((1 - shrunk.shrinkage) / (members + count - 1))
        amplitude, root = each * (members - 1) ** 0.5, safe_sqrt(shrunk.target_weight)
        is_diagonal = shrunk.factors.ndim < 2
        if not count:
            if is_diagonal:
                return Factors(amplitude, shrunk.target_weight)
            return Factors(amplitude, None, _patterns, root)
        target_key, member_key = jax.random.split(synthetic_key(key))
        mixing = (
            each * safe_sqrt(1 - shrunk.shrinkage) * normal(member_key, (count, members), dtype)
        )
        if is_diagonal:
            return Factors(amplitude, shrunk.target_weight, target_noise, each * root, mixing)
        rank = len(shrunk.factors)
        drawn = each * normal(target_key, (count, rank), dtype)
        coefficients = root * jnp.concatenate([drawn, jnp.eye(rank, dtype=dtype)])
        return Factors(
            amplitude, None, _patterns, coefficients, jnp.pad(mixing, ((0, rank), (0, 0)))
        )


def _patterns(points: StatePoints) -> Array:
    assert points.target is not None
    return points.target
