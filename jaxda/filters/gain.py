"""Filters that move each member by the Kalman gain times a departure of its own."""

import abc
import math

import equinox as eqx
from jaxtyping import Array, Float, PRNGKeyArray

from ..covariance.points import Background, Transform
from ..covariance.tapered import TaperedCovariance
from ..covariance.tapered_solve import solve_tapered
from ..linalg.krylov import Estimate
from ..linalg.lowrank import AbstractSolver, Woodbury
from ..localization.localization import Localization
from ..observations.innovation import Innovation
from .localized import AbstractLocalizedFilter
from .streaming import Outcome


class AbstractGainFilter(AbstractLocalizedFilter):
    """Xᵃ = X + B Hᵀ(R + HBHᵀ)⁻¹D, with B = P, or ρ∘P if localized.

    Attributes:
        localization: a `Localization`, or None for a global analysis.
        solver: `Woodbury()` or `ShermanMorrison()`. A localized system is not of their form.
    """

    localization: Localization | None = None
    solver: AbstractSolver = eqx.field(default=Woodbury(), kw_only=True)

    @abc.abstractmethod
    def _departures(
        self, innovation: Innovation, key: PRNGKeyArray | None
    ) -> Float[Array, "members observed"]:
        """Give the departure D that the Kalman gain turns into each member's increment.

        The filters of this kind differ only here: the EnKF perturbs the observations, and the DEnKF
        halves the observed anomalies.

        Args:
            innovation: the forecast compared with the observations.
            key: the analysis's random key, or None if the caller gave none.

        Returns:
            A row for each member, whitened by the observation errors. The mean of the rows must be
            `innovation.departure`, so that the ensemble's mean gets the Kalman update.
        """

    def solve(
        self, background: Background, innovation: Innovation, key: PRNGKeyArray | None
    ) -> Outcome:
        departures = self._departures(innovation, key)
        if self.localization is not None:
            covariance = TaperedCovariance.of_ensemble(self.localization, departures.dtype)
            return Outcome(*solve_tapered(covariance, background, innovation, departures))
        solved = self.solver(innovation.anomalies, innovation.anomalies, departures)
        misfit = (solved.solution @ innovation.departure).mean()
        return Outcome(
            Transform(solved.weights / math.sqrt(len(departures) - 1)),
            Estimate(innovation.log_likelihood(misfit, solved.log_det)),
        )
