"""The serial ensemble adjustment Kalman filter."""

from typing import final

import jax
from jaxtyping import Array

from .serial import AbstractSerialFilter


@final
class EAKF(AbstractSerialFilter):
    """The ensemble adjustment Kalman filter (Anderson 2001), one observation at a time.

        z̄ᵃ = z̄ / (1 + σ²);  zᵃ − z̄ᵃ = (z − z̄) / √(1 + σ²),  for z = (H(x) − y)/σₒ of variance σ²

    With no localization it has the mean and covariance of `ETKF`.
    """

    def _increments(self, misses: Array) -> Array:
        mean, variance = misses.mean(), misses.var(ddof=1)
        return (jax.lax.rsqrt(1 + variance) - 1) * (misses - mean) - variance / (
            1 + variance
        ) * mean
