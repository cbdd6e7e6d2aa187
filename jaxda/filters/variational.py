"""The cost that 3D-Var and 4D-Var minimise: J(v) = ½‖v‖² + ½‖y − H M(x̄ + B^½v)‖²_R⁻¹."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..foundation.arrays import safe_sqrt
from ..foundation.ensemble import CentredEnsemble
from ..linalg.least_squares import DENSE_UNKNOWNS, least_squares
from ..linalg.lowrank import Woodbury
from ..observations.innovation import Innovation
from .results import Update

State = Float[Array, " state"]


def minimise_cost(
    background: CentredEnsemble,
    covariance: tuple[Array, Array],
    forward: Callable[[State], State],
    innovation: Innovation,
    iterations: int,
) -> Update:
    """For B = scale × T, given as (scale, T's factors). Every member moves as the mean does."""
    (scale, factors), observation = covariance, innovation.observation
    mean, has_patterns = background.mean, factors.ndim == 2
    root = safe_sqrt(scale) * (factors if has_patterns else safe_sqrt(factors))

    def increment(control: Array) -> State:
        return control @ root if has_patterns else control * root

    def residual(control: Array) -> Array:
        values = jnp.where(innovation.present, observation.values, 0)
        misses = values - observation.operator(forward(mean + increment(control)))
        return innovation.whiten(jnp.where(innovation.present, misses, 0))

    start = jnp.zeros(len(factors) if has_patterns else mean.size, mean.dtype)
    control, converged = least_squares(residual, start, iterations)
    log_likelihood = jnp.full((), jnp.nan, mean.dtype)
    if start.size <= DENSE_UNKNOWNS:
        # That of an ensemble with a member for each column of B^½.
        departure = residual(start)
        slopes = departure - jax.vmap(residual)(jnp.eye(start.size, dtype=mean.dtype))
        solution, _, log_det = Woodbury()(slopes, slopes, departure[None])
        log_likelihood = innovation.log_likelihood(solution[0] @ departure, log_det)
    return Update(background.members + increment(control), log_likelihood, converged=converged)
