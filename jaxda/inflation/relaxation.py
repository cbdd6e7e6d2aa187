"""Giving back a share of the spread that an analysis took."""

from typing import final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..foundation.arrays import as_float, require_range, safe_reciprocal, safe_sqrt
from ..foundation.ensemble import CentredEnsemble, ensemble_mean
from .base import AbstractInflation


class AbstractRelaxation(AbstractInflation):
    weight: Array = eqx.field(converter=as_float)

    def __check_init__(self) -> None:
        if self.weight.ndim:
            raise ValueError("A relaxation's weight must be one number; use jax.vmap for several.")
        require_range("relaxation's weight", self.weight, 0, 2)


@final
class RTPS(AbstractRelaxation):
    """Relaxation to the prior spread (Whitaker and Hamill 2012).

        Uᵃ ← Uᵃ [1 + α (σ_f − σₐ)/σₐ]

    Attributes:
        weight: α. At 1 each point keeps its forecast spread.
    """

    def after(self, forecast: CentredEnsemble, analysis: Array) -> Array:
        centred = CentredEnsemble(analysis, mesh=forecast.mesh)
        before, after = safe_sqrt(forecast.variance()), safe_sqrt(centred.variance())
        return (
            analysis + self.weight * (before - after) * safe_reciprocal(after) * centred.anomalies
        )


@final
class RTPP(AbstractRelaxation):
    """Relaxation to the prior perturbations (Zhang et al. 2004).

        Uᵃ ← (1 − α) Uᵃ + α U

    Attributes:
        weight: α. At 1 only the mean is updated.
    """

    def after(self, forecast: CentredEnsemble, analysis: Array) -> Array:
        real, synthetic = jnp.split(analysis, [len(forecast.members)])
        relaxed = real + self.weight * (forecast.anomalies - (real - ensemble_mean(real)))
        return jnp.concatenate([relaxed, synthetic])
