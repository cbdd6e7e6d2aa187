"""Standing in for members that were lost."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..foundation.arrays import Values, as_ensemble, full_precision, is_traced
from ..foundation.ensemble import CentredEnsemble
from ..foundation.random import require_key
from .estimators import AbstractEstimator, RaoBlackwellLedoitWolf, require_estimator
from .targets import DiagonalTarget


@full_precision
def lost_members(ensemble: Float[Array, "members state"]) -> Bool[Array, " members"]:
    # Half a mean is finite just when all its terms are, and needs no array of flags.
    size = ensemble.shape[1]
    return ~jnp.isfinite(ensemble @ jnp.full(size, 0.5 / size, ensemble.dtype))


def replace_failed(
    ensemble: Values, *, key: PRNGKeyArray, estimator: AbstractEstimator | None = None
) -> Float[Array, "members state"]:
    """Replace each member that holds NaN or infinity by a draw from the survivors' N(x̄, B).

    Args:
        ensemble: (members, state), with at least two finite members.
        key: a JAX random key.
        estimator: gives B. The default is Rao–Blackwell Ledoit–Wolf with a diagonal target.
    """
    ensemble, key = as_ensemble(ensemble), require_key(key)
    chosen = RaoBlackwellLedoitWolf(target=DiagonalTarget()) if estimator is None else estimator
    require_estimator(chosen)
    lost = lost_members(ensemble)
    survivors = (~lost).sum().astype(ensemble.dtype)
    if not is_traced(survivors) and survivors < 2:
        raise ValueError("Fewer than two members are finite, so no others can be drawn.")

    def draw() -> Array:
        mean = jnp.where(lost[:, None], 0, ensemble).sum(0) / survivors
        # A lost member placed at the mean adds nothing to the covariance.
        centred = CentredEnsemble(jnp.where(lost[:, None], mean, ensemble), count=survivors)
        synthetic = chosen.estimate(centred).sample(key, len(ensemble))
        return jnp.where(lost[:, None], synthetic, ensemble)

    return jax.lax.cond(lost.any() & (survivors >= 2), draw, lambda: ensemble)
