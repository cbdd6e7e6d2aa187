"""How far to shrink. Every estimator needs only the members' Gram matrix.

With P scaled to trace 1, t₂ = tr P², ν = N − 1 and a = ‖P − μT‖², which is t₂ − 1/n for T = I.
"""

import abc
from typing import final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..foundation.arrays import Values, as_ensemble, as_float, cast, full_precision, require_range
from ..foundation.ensemble import CentredEnsemble
from .factors import evaluate_target, require_untapered
from .fit import Fit, fit_from, sum_over
from .points import Background, StatePoints
from .shrunk import ShrunkCovariance
from .targets import AbstractTarget, require_target, unstated_target


class AbstractEstimator(eqx.Module):
    """Called on an ensemble (members, state), an estimator gives a `ShrunkCovariance`.

    Attributes:
        target: any `AbstractTarget`. By default it is `IdentityTarget()`; for a filter that is
            localized on a `StateSpace`, it is `DiagonalTarget()`, which has no units to depend on.
    """

    target: AbstractTarget = eqx.field(default=unstated_target(), kw_only=True)

    def __check_init__(self) -> None:
        require_target(self.target)

    def __call__(self, ensemble: Values) -> ShrunkCovariance:
        """Estimate the covariance of an ensemble (members, state)."""
        return self.estimate(CentredEnsemble(as_ensemble(ensemble)))

    @full_precision
    def estimate(self, ensemble: CentredEnsemble) -> ShrunkCovariance:
        estimator = cast(self, ensemble.mean.dtype)
        require_untapered(estimator.target)
        target = evaluate_target(estimator.target, ensemble, shrinks=True)
        points = StatePoints(ensemble, target.factors)
        sums = sum_over(ensemble, target.factors, target.standardise)
        return estimator.combine(Background(points, sums, None, ensemble.mean.size))

    def combine(self, background: Background) -> ShrunkCovariance:
        points = background.points
        assert points.target is not None
        fit = fit_from(background.sums, points.forecast.count)
        shrinkage = jnp.asarray(self.shrinkage(fit), fit.scale.dtype)
        return ShrunkCovariance(shrinkage, fit.scale, points.forecast, points.target)

    @abc.abstractmethod
    def shrinkage(self, fit: Fit) -> Array:
        """Choose how far to move the sample covariance P toward the target T.

        The filter then uses B = (1 − γ) P + γ μ T. This is the only method that a new estimator
        defines. It is traced by JAX, so choose between values with `jnp.where`.

        Args:
            fit: a summary of the ensemble and of its distance from the target. Its size does not
                depend on the state's, so an estimator also works on a state read in windows.

        Returns:
            γ, one number from 0 (the sample covariance alone) to 1 (the target alone).

        Example:
            ```python
            class ByCount(da.AbstractEstimator):
                def shrinkage(self, fit):
                    return 2 / fit.members
            ```
        """


def require_estimator(estimator: object) -> None:
    if not isinstance(estimator, AbstractEstimator):
        raise ValueError(
            "The estimator must be LedoitWolf(), RaoBlackwellLedoitWolf(), OracleApproximating(), "
            "FixedShrinkage(weight) or a subclass of AbstractEstimator."
        )


def _over_distance(error: Array, fit: Fit) -> Array:
    """error / a in [0, 1]; 1 where P is already the target, or is 0."""
    squares = (fit.gram**2).sum()
    apart = (fit.distance > 16 * jnp.finfo(error.dtype).eps * squares) & (squares > 0)
    return jnp.where(apart, jnp.clip(error / jnp.where(apart, fit.distance, 1), 0, 1), 1)


@final
class LedoitWolf(AbstractEstimator):
    """γ = Σᵢ‖C − uᵢuᵢᵀ‖² / (N² ‖C − μT‖²) for C = UUᵀ/N (Ledoit and Wolf 2004).

    It assumes no distribution.
    """

    def shrinkage(self, fit: Fit) -> Array:
        return _over_distance(
            (jnp.diagonal(fit.gram) ** 2).sum() - (fit.gram**2).sum() / fit.members, fit
        )


@final
class RaoBlackwellLedoitWolf(AbstractEstimator):
    """γ = [(ν − 2)/ν · tr P² + tr²P] / [(ν + 2) ‖P − μT‖²], ν = N − 1 (Chen et al. 2010).

    It improves on Ledoit–Wolf for Gaussian members. With two members it gives γ = 0.
    """

    def shrinkage(self, fit: Fit) -> Array:
        freedom = fit.members - 1
        return _over_distance(
            ((freedom - 2) / freedom * (fit.gram**2).sum() + 1) / (freedom + 2), fit
        )


@final
class OracleApproximating(AbstractEstimator):
    """γ = [(1 − 2/n) tr P² + tr²P] / [(N − 2/n) ‖P − μT‖²] (Chen et al. 2010)."""

    def shrinkage(self, fit: Fit) -> Array:
        error = (1 - 2 / fit.size) * (fit.gram**2).sum() + 1
        return _over_distance(
            error / jnp.maximum(fit.members - 2 / fit.size, 1).astype(error.dtype), fit
        )


@final
class FixedShrinkage(AbstractEstimator):
    """γ as given, or as tuned.

    Attributes:
        weight: γ, from 0 (the sample covariance) to 1 (the target).
    """

    weight: Array = eqx.field(converter=as_float)

    def __check_init__(self) -> None:
        if self.weight.ndim:
            raise ValueError("The shrinkage weight must be one number; use jax.vmap for several.")
        require_range("shrinkage weight", self.weight, 0, 1)

    def shrinkage(self, fit: Fit) -> Array:
        return self.weight
