"""The ensemble transform Kalman filter."""

from typing import final

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..covariance.points import Background
from ..linalg.krylov import Estimate
from ..linalg.lowrank import plus_identity, solve_positive
from ..linalg.roots import inverse_root
from ..observations.innovation import Innovation
from .streaming import Outcome
from .transform import AbstractTransformFilter


@final
class ETKF(AbstractTransformFilter):
    """The ensemble transform Kalman filter (Bishop et al. 2001), with the symmetric root.

    A = I + VᵀR⁻¹V;  x̄ᵃ = x̄ + S A⁻¹VᵀR⁻¹d;  Uᵃ = U A^−½.
    """

    def solve(
        self, background: Background, innovation: Innovation, key: PRNGKeyArray | None
    ) -> Outcome:
        anomalies = innovation.anomalies
        gram = anomalies @ anomalies.T
        weights, likelihood = ensemble_space_solve(innovation, gram)
        return Outcome(self._recombine(weights, inverse_root(gram, 1), key), likelihood)


def ensemble_space_solve(
    innovation: Innovation, gram: Float[Array, "members members"], scale: Array | float = 1.0
) -> tuple[Float[Array, " members"], Estimate]:
    """The mean's weights on S, and the log-likelihood, for the covariance scale · SSᵀ."""
    anomalies, departure = innovation.anomalies, innovation.departure
    weights, log_det = solve_positive(plus_identity(scale * gram), scale * (anomalies @ departure))
    # A sum of squares, where dᵀd − dᵀVw would cancel for accurate observations.
    misfit = jnp.sum((departure - weights @ anomalies) ** 2) + weights @ weights / scale
    return weights, Estimate(innovation.log_likelihood(misfit, log_det))
