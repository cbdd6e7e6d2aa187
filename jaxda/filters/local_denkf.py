"""The deterministic ensemble Kalman filter, place by place."""

from typing import final

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ..covariance.points import Background
from ..linalg.lowrank import plus_identity
from ..linalg.roots import inverses
from ..observations.innovation import Innovation
from .localized import AbstractLocalFilter
from .streaming import Outcome
from .transform import increment_weights


@final
class LocalDEnKF(AbstractLocalFilter):
    """A DEnKF for each place or patch (Sakov and Bertino 2011). It needs no matrix root.

        C = Σⱼ ρⱼ yⱼyⱼᵀ;  b = Σⱼ ρⱼ yⱼdⱼ;  x̄ᵃ = x̄ + S (I + C)⁻¹b;  Uᵃ = U [I − ½ (I + C)⁻¹C]

    Its log-likelihood is that of the covariance ρ∘P.

    Attributes:
        localization: a `Localization`.
        patch: as for `LETKF`.
    """

    def solve(
        self, background: Background, innovation: Innovation, key: PRNGKeyArray | None
    ) -> Outcome:
        return self._locally(jax.tree_util.Partial(_transforms), background, innovation)


def _transforms(grams: Array, pulls: Array) -> Array:
    inverse = inverses(grams)
    return increment_weights(jnp.matvec(inverse, pulls), plus_identity(inverse) / 2)
