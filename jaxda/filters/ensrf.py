"""The ensemble square-root filter."""

from typing import final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from ..covariance.points import Background
from ..linalg.krylov import Estimate
from ..linalg.lowrank import AbstractSolver, Woodbury, plus_identity
from ..linalg.roots import root
from ..observations.innovation import Innovation
from .streaming import Outcome
from .transform import AbstractTransformFilter


@final
class EnSRF(AbstractTransformFilter):
    """The square-root filter in observation space. It gives the same members as `ETKF`.

        x̄ᵃ = x̄ + S Vᵀ(R + VVᵀ)⁻¹d;  Uᵃ = U [I − Vᵀ(R + VVᵀ)⁻¹V]^½

    Attributes:
        solver: `Woodbury()` or `ShermanMorrison()`.
    """

    solver: AbstractSolver = eqx.field(default=Woodbury(), kw_only=True)

    def solve(
        self, background: Background, innovation: Innovation, key: PRNGKeyArray | None
    ) -> Outcome:
        anomalies, departure = innovation.anomalies, innovation.departure
        solved = self.solver(anomalies, anomalies, jnp.vstack([departure, anomalies]))
        weights, explained = solved.weights[0], solved.weights[1:]
        transform = root(plus_identity(-(explained + explained.T) / 2))
        misfit = departure @ solved.solution[0]
        return Outcome(
            self._recombine(weights, transform, key),
            Estimate(innovation.log_likelihood(misfit, solved.log_det)),
        )
