"""Filters that take the observations one at a time."""

import abc
import math

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..covariance.points import AbstractCorrection, Background, Transform
from ..covariance.serial import SerialRegression, solve_globally, solve_locally
from ..linalg.krylov import Estimate
from ..linalg.lowrank import plus_identity
from ..localization.localization import Localization
from ..observations.innovation import Innovation
from ..observations.whitening import BlockWhitener
from .localized import AbstractLocalizedFilter
from .streaming import Outcome
from .transform import AbstractTransformFilter


class AbstractSerialFilter(AbstractLocalizedFilter, AbstractTransformFilter):
    """A scalar update δ for each observation z, regressed on the state and the later observations.

        x ← x + ρ δ cov(x, z) / var(z)

    Its log-likelihood is the sum of the scalar Gaussian ones.

    Attributes:
        localization: a `Localization`, or None for a global analysis.
    """

    localization: Localization | None = None

    @abc.abstractmethod
    def _increments(self, misses: Float[Array, " members"]) -> Float[Array, " members"]:
        """Update the members' values of one observed quantity, given its observation.

        The serial filters differ only in this scalar step. The base class then regresses the
        increments onto the state and onto the observations that are still to come.

        Args:
            misses: (H(xᵢ) − y) / σₒ for each member. In these units the observation is 0, and its
                error has variance 1.

        Returns:
            The increment δ of each member, in the same units. It must be finite even where all the
            members are equal.
        """

    def solve(
        self, background: Background, innovation: Innovation, key: PRNGKeyArray | None
    ) -> Outcome:
        turn, network = self._rotation(innovation.anomalies, key), background.network
        anomalies = math.sqrt(len(innovation.anomalies) - 1) * innovation.anomalies.T
        correction: AbstractCorrection
        if self.localization is None or network is None:
            transform, steps = solve_globally(self._increments, anomalies, innovation.departure)
            correction = Transform(
                -plus_identity(-transform if turn is None else -turn @ transform)
            )
        elif isinstance(innovation.whiten, BlockWhitener):
            raise ValueError(
                f"A localized {type(self).__name__} needs independent errors, DiagonalNoise; "
                "LETKF takes correlated ones."
            )
        else:
            misses = anomalies - innovation.departure[:, None]
            steps, turns = solve_locally(self._increments, misses, self.localization, network)
            correction = SerialRegression(self.localization, network.places, steps, turns, turn)
        sums = jnp.sum(steps.misfits), jnp.sum(steps.log_variances)
        return Outcome(correction, Estimate(innovation.log_likelihood(*sums)))
