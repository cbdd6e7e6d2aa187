"""The finite-size filter, by its one-dimensional dual problem."""

from typing import final

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..covariance.points import Background
from ..foundation.arrays import full_precision, safe_reciprocal
from ..linalg.lowrank import solve_positive
from ..linalg.roots import Spectrum, above_rounding, inverse_root, spectrum
from ..linalg.search import differentiable_root, minimise_scalar
from ..observations.innovation import Innovation
from .etkf import ensemble_space_solve
from .streaming import Outcome
from .transform import AbstractTransformFilter


@final
class DualEnKF(AbstractTransformFilter):
    """The dual EnKF-N (Bocquet and Sakov 2012): an ETKF that finds its own inflation.

    With ε = 1 + 1/N, it minimises over ζ in (0, N/ε]

        𝒟(ζ) = dᵀ(R + YYᵀ/ζ)⁻¹d + εζ + N log(N/ζ) − N

    and then, with A = YᵀR⁻¹Y + ζI, takes x̄ᵃ = x̄ + U A⁻¹YᵀR⁻¹d and Uᵃ = U [(N − 1) A⁻¹]^½.
    The analysis reports `implied_inflation`, √((N − 1)/ζ).
    """

    def solve(
        self, background: Background, innovation: Innovation, key: PRNGKeyArray | None
    ) -> Outcome:
        anomalies, members = innovation.anomalies, len(innovation.anomalies)
        gram, pull = anomalies @ anomalies.T, anomalies @ innovation.departure
        eigen = spectrum(gram)

        @full_precision
        def stationary(shift: Array) -> Array:
            weights = solve_positive(gram + shift * jnp.eye(members, dtype=gram.dtype), pull)[0]
            return (
                shift * (members + 1) * (members - 1) / members
                + shift * weights @ weights
                - members
            )

        shift = differentiable_root(stationary, best_shift(eigen, pull))
        weights, likelihood = ensemble_space_solve(innovation, gram, 1 / shift)
        transform = inverse_root(gram, shift, eigen)
        correction = self._recombine(weights, transform, key)
        return Outcome(correction, likelihood, implied_inflation=jax.lax.rsqrt(shift))


def best_shift(eigen: Spectrum, pull: Float[Array, " members"]) -> Float[Array, ""]:
    """ζ/(N − 1) at the lowest 𝒟, from the spectrum of VᵀV and from Vᵀd. Not differentiable."""
    (values, vectors), pull = jax.lax.stop_gradient((eigen, pull))
    members = len(values)
    slope = (members + 1) * (members - 1) / members
    inverse = safe_reciprocal(jnp.where(above_rounding(values), values, 0))
    energy = (pull @ vectors * inverse) ** 2

    def dual(log_shift: Array) -> Array:
        # 𝒟 less its constants, which would swamp the rest in float32.
        shift = jnp.exp(log_shift)
        return (
            shift * (energy * values / (values + shift)).sum() + slope * shift - members * log_shift
        )

    # At a minimum ζ = N / (ε + ‖w‖²), and ‖w‖ is largest with no prior at all.
    low, high = jnp.log(members / (slope + jnp.stack([energy.sum(), jnp.zeros_like(energy[0])])))
    return jnp.exp(minimise_scalar(dual, low, high))
