"""A shrunk covariance, held by its factors."""

from typing import final

import equinox as eqx
import jax
from jaxtyping import Array, Float, PRNGKeyArray

from ..foundation.arrays import Values, as_float, full_precision, require_count, safe_sqrt
from ..foundation.ensemble import CentredEnsemble
from ..foundation.random import normal, require_key


@final
class ShrunkCovariance(eqx.Module):
    """B = (1 − γ) P + γ μ T, never formed. Estimators return it.

    Attributes:
        shrinkage: γ.
        scale: μ.
    """

    shrinkage: Array
    scale: Array
    ensemble: CentredEnsemble
    factors: Array  # of the target

    @property
    def target_weight(self) -> Array:
        """φ = γμ."""
        return self.shrinkage * self.scale

    @full_precision
    def matvec(self, v: Values) -> Float[Array, "... state"]:
        """B v, for v of shape (state,) or for each row of (..., state)."""
        v, anomalies, factors = as_float(v), self.ensemble.anomalies, self.factors
        if v.shape[-1:] != anomalies.shape[-1:]:
            raise ValueError(
                f"The vector has shape {v.shape}, but the state has {anomalies.shape[1]}."
            )
        sample = (v @ anomalies.T) @ anomalies / (self.ensemble.count - 1)
        target = (v @ factors.T) @ factors if factors.ndim == 2 else v * factors
        return (1 - self.shrinkage) * sample + self.target_weight * target

    @full_precision
    def sample(self, key: PRNGKeyArray, count: int) -> Float[Array, "count state"]:
        """Synthetic members from N(x̄, B): x̄ + √(γμ) T^½ ξ₁ + √(1 − γ) S ξ₂."""
        require_count("count", count, 0)
        (members, size), factors = self.ensemble.members.shape, self.factors
        first, second = jax.random.split(require_key(key))
        noise = normal(first, (count, len(factors) if factors.ndim == 2 else size), factors.dtype)
        if factors.ndim == 2:
            target = (safe_sqrt(self.target_weight) * noise) @ factors
        else:
            target = noise * safe_sqrt(self.target_weight * factors)
        weight = safe_sqrt((1 - self.shrinkage) / (self.ensemble.count - 1))
        own = (weight * normal(second, (count, members), factors.dtype)) @ self.ensemble.anomalies
        return self.ensemble.mean + (target + own)
