"""The local ensemble transform Kalman filter."""

from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ..covariance.points import Background
from ..linalg.factorize import orthogonalize
from ..linalg.roots import inverse_roots
from ..observations.innovation import Innovation
from .localized import AbstractLocalFilter
from .streaming import Outcome
from .transform import AbstractTransformFilter, increment_weights


@final
class LETKF(AbstractLocalFilter, AbstractTransformFilter):
    """An ETKF for each place or patch, with R⁻¹ tapered to ρ^½ R⁻¹ ρ^½ (Hunt et al. 2007).

        C = Σⱼ ρⱼ yⱼyⱼᵀ;  b = Σⱼ ρⱼ yⱼdⱼ;  x̄ᵃ = x̄ + S (I + C)⁻¹b;  Uᵃ = U (I + C)^−½

    Its log-likelihood is that of the covariance ρ∘P.

    Attributes:
        localization: a `Localization`.
        patch: the most points that share one analysis, made at their centre. The cost falls in
            proportion; keep a patch well within the radius.
    """

    def solve(
        self, background: Background, innovation: Innovation, key: PRNGKeyArray | None
    ) -> Outcome:
        turn = self._rotation(innovation.anomalies, key)
        members, count = innovation.anomalies.shape
        # With few observations, every C lies in the small space that their anomalies span.
        is_few = count <= 0.7 * members
        basis = orthogonalize(jax.lax.stop_gradient(innovation.anomalies)) if is_few else None
        return self._locally(eqx.Partial(_transforms, turn, basis), background, innovation)


def _transforms(turn: Array | None, basis: Array | None, grams: Array, pulls: Array) -> Array:
    roots = inverse_roots(grams, basis)
    return increment_weights(jnp.matvec(roots, jnp.matvec(roots, pulls)), roots, turn)
