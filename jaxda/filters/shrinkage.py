"""What the paper's two shrinkage filters share."""

import abc
import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..covariance.estimators import AbstractEstimator, RaoBlackwellLedoitWolf, require_estimator
from ..covariance.factored import Factors, solve_factored
from ..covariance.points import Background, StatePoints
from ..covariance.shrunk import ShrunkCovariance
from ..foundation.arrays import require_count, safe_sqrt
from ..foundation.ensemble import CentredEnsemble
from ..foundation.random import normal, normal_columns, require_key
from ..linalg.lowrank import AbstractSolver, Woodbury
from ..observations.innovation import Innovation
from ..observations.repeats import merge_repeats
from .streaming import AbstractStreamingFilter, Outcome


class AbstractShrinkageFilter(AbstractStreamingFilter):
    """A stochastic EnKF with the covariance a² SSᵀ + EEᵀ + C, for a diagonal C.

    Attributes:
        estimator: gives γ and holds the target.
        keep: this many synthetic members are updated too, and returned after the real ones.
            `analyse` so grows the ensemble; in `assimilate` they replace the oldest members.
        solver: `Woodbury()` or `ShermanMorrison()`.
    """

    estimator: AbstractEstimator = RaoBlackwellLedoitWolf()
    keep: int = eqx.field(default=0, static=True, kw_only=True)
    solver: AbstractSolver = eqx.field(default=Woodbury(), kw_only=True)

    def __check_init__(self) -> None:
        require_estimator(self.estimator)
        require_count("keep", self.keep, 0)

    @abc.abstractmethod
    def _factors(
        self, shrunk: ShrunkCovariance, background: Background, key: PRNGKeyArray | None
    ) -> Factors:
        """Write the filter's covariance as a² SSᵀ + EEᵀ + C, the form that `solve_factored` takes.

        The full-space and the reduced-space filter differ in how they do this.

        Args:
            shrunk: the estimated covariance, with its shrinkage γ and its target's weight.
            background: the forecast at the observed points, and sums over the whole state.
            key: the analysis's random key, or None if the caller gave none.

        Returns:
            The amplitude a of the real anomalies S, the diagonal C, and the means to build the
            extra directions E at any state points.
        """

    def _shrunk(self, background: Background) -> ShrunkCovariance:
        return self.estimator.combine(background)

    def describe(
        self, points: StatePoints, numbers: Array, size: int, key: PRNGKeyArray | None
    ) -> StatePoints:
        count, target = self._synthetic_count(len(points.forecast.members), size), points.target
        if not count or target is None or target.ndim == 2:
            return points
        noise = normal_columns(
            jax.random.split(synthetic_key(key))[0], count, numbers, target.dtype
        )
        return dataclasses.replace(points, noise=noise * (numbers >= 0))

    def solve(
        self, background: Background, innovation: Innovation, key: PRNGKeyArray | None
    ) -> Outcome:
        points, shrunk = background.points, self._shrunk(background)
        merged = merge_repeats(innovation, points.forecast)
        innovation, scatter = merged or (innovation, 0)
        departures, kept = innovation.perturbed(key), None
        if self.keep:
            # Row i of a draw does not depend on the count: the kept are the first synthetic ones.
            kept = shrunk.sample(synthetic_key(key), self.keep)
            misses = innovation.observation.values - jax.vmap(innovation.observation.operator)(kept)
            noise = normal(jax.random.fold_in(require_key(key), 2), misses.shape, misses.dtype)
            misses = innovation.whiten(jnp.where(innovation.present, misses, 0))
            departures = jnp.concatenate([departures, misses + noise * innovation.present])
        correction, likelihood, converged = solve_factored(
            self._factors(shrunk, background, key),
            points,
            innovation,
            departures,
            solver=self.solver,
            kept=kept,
            distinct=merged is not None,
        )
        likelihood = likelihood._replace(value=likelihood.value + scatter)
        return Outcome(correction, likelihood, converged, shrunk.shrinkage)

    def _unobserved(self, forecast: CentredEnsemble, key: PRNGKeyArray | None) -> Array:
        if not self.keep:
            return forecast.members
        kept = self.estimator.estimate(forecast).sample(synthetic_key(key), self.keep)
        return jnp.concatenate([forecast.members, kept])


def synthetic_key(key: PRNGKeyArray | None) -> PRNGKeyArray:
    return jax.random.fold_in(require_key(key), 1)


def target_noise(points: StatePoints) -> Float[Array, "synthetic points"]:
    """T^½ ξ₁, for a diagonal target."""
    assert points.noise is not None and points.target is not None
    return points.noise * safe_sqrt(points.target)
