"""The cost that 3D-Var and 4D-Var minimise: J(v) = ½‖v‖² + ½‖y − H M(x̄ + B^½v)‖²_R⁻¹."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..covariance.correlation_product import CorrelationProduct
from ..covariance.factors import evaluate_target, untapered_factors
from ..covariance.targets import AbstractTarget, correlation_radius_of, parts_of
from ..foundation.arrays import safe_reciprocal, safe_sqrt
from ..foundation.ensemble import CentredEnsemble
from ..linalg.least_squares import DENSE_UNKNOWNS, least_squares
from ..linalg.lowrank import Woodbury
from ..linalg.prior_least_squares import prior_least_squares
from ..localization.geometry import AbstractGeometry
from ..localization.localization import Localization
from ..localization.tapers import AbstractTaper
from ..observations.innovation import Innovation
from .results import Update

State = Float[Array, " state"]
# The whitened misses of the observations, for an increment to the background.
Residual = Callable[[State], Array]


class StaticCovariance(NamedTuple):
    """B = scale × T. A correlation function in T is this taper of distances in this geometry."""

    target: AbstractTarget
    scale: Array
    geometry: AbstractGeometry | None
    taper: AbstractTaper


def require_geometry(covariance: StaticCovariance) -> None:
    """Refuse a correlation function without a geometry, and a geometry that nothing would use."""
    radius = _correlation_radius(covariance.target)
    if radius is None:
        if covariance.geometry is not None:
            raise ValueError(
                "`geometry` places a CorrelationTarget, and this target has none. It does not "
                "localize other targets; EnOI does that."
            )
        return
    if covariance.geometry is None:
        raise ValueError(
            "A correlation target needs distances: pass `geometry=`, such as Ring(size) or "
            "Grid(shape)."
        )
    Localization(covariance.geometry, radius, taper=covariance.taper).check_radius(radius)


def _correlation_radius(target: AbstractTarget) -> Array | None:
    radii = [correlation_radius_of(part) for part in parts_of(target)]
    radii = [radius for radius in radii if radius is not None]
    if len(radii) > 1:
        raise ValueError("A variational method takes one correlation target.")
    return radii[0] if radii else None


def minimise_cost(
    background: CentredEnsemble,
    covariance: StaticCovariance,
    forward: Callable[[State], State],
    innovation: Innovation,
    iterations: int,
) -> Update:
    """The analysis for the model `forward`. Every member moves as the mean does."""
    observation = innovation.observation

    def residual(increment: State) -> Array:
        values = jnp.where(innovation.present, observation.values, 0)
        misses = values - observation.operator(forward(background.mean + increment))
        return innovation.whiten(jnp.where(innovation.present, misses, 0))

    minimise = _with_root if covariance.geometry is None else _with_correlation
    increment, converged, log_likelihood = minimise(
        background, covariance, residual, innovation, iterations
    )
    return Update(background.members + increment, log_likelihood, converged=converged)


def _with_root(
    background: CentredEnsemble,
    covariance: StaticCovariance,
    residual: Residual,
    innovation: Innovation,
    iterations: int,
) -> tuple[State, Array, Array]:
    """For patterns or a diagonal, whose root B^½ is at hand."""
    mean = background.mean
    factors = untapered_factors(covariance.target, background)
    has_patterns = factors.ndim == 2
    root = safe_sqrt(covariance.scale) * (factors if has_patterns else safe_sqrt(factors))

    def increment(control: Array) -> State:
        return control @ root if has_patterns else control * root

    def misses(control: Array) -> Array:
        return residual(increment(control))

    start = jnp.zeros(len(factors) if has_patterns else mean.size, mean.dtype)
    control, converged = least_squares(misses, start, iterations)
    log_likelihood = jnp.full((), jnp.nan, mean.dtype)
    if start.size <= DENSE_UNKNOWNS:
        # That of an ensemble with a member for each column of B^½.
        departure = misses(start)
        slopes = departure - jax.vmap(misses)(jnp.eye(start.size, dtype=mean.dtype))
        solution, _, log_det = Woodbury()(slopes, slopes, departure[None])
        log_likelihood = innovation.log_likelihood(solution[0] @ departure, log_det)
    return increment(control), converged, log_likelihood


def _with_correlation(
    background: CentredEnsemble,
    covariance: StaticCovariance,
    residual: Residual,
    innovation: Innovation,
    iterations: int,
) -> tuple[State, Array, Array]:
    """For σ C σ, and any patterns beside it. Only products with B are needed."""
    radius = _correlation_radius(covariance.target)
    assert radius is not None and covariance.geometry is not None
    zeros = jnp.zeros_like(background.mean)
    if len(covariance.geometry.coordinates) != zeros.size:
        raise ValueError(
            f"The geometry has {len(covariance.geometry.coordinates)} points, but the state has "
            f"{zeros.size} values."
        )
    target = evaluate_target(covariance.target, background, covariance.geometry.layout)
    factors = safe_sqrt(covariance.scale) * target.factors
    is_correlation = [
        correlation_radius_of(part) is not None for part in parts_of(covariance.target)
    ]
    is_deviation = np.repeat(is_correlation, target.ranks)
    patterns = factors[np.flatnonzero(~is_deviation)]
    deviations = factors[np.flatnonzero(is_deviation)]
    correlate = CorrelationProduct(
        Localization(covariance.geometry, radius, taper=covariance.taper)
    )

    def times_covariance(weights: State) -> State:
        correlated_term = (deviations * correlate(deviations * weights)).sum(0)
        return correlated_term + (patterns @ weights) @ patterns

    increment, converged = prior_least_squares(residual, times_covariance, zeros, iterations)
    log_likelihood = jnp.full((), jnp.nan, zeros.dtype)
    if zeros.size <= DENSE_UNKNOWNS:
        # The model's slope in each value is taken over one standard deviation of that value.
        spread = safe_sqrt((factors**2).sum(0))
        departure = residual(zeros)
        changes = departure - jax.vmap(residual)(jnp.diag(spread))
        slopes = changes * safe_reciprocal(spread)[:, None]
        matrix = jax.vmap(times_covariance)(jnp.eye(zeros.size, dtype=zeros.dtype))
        system = jnp.eye(zeros.size, dtype=zeros.dtype) + matrix @ (slopes @ slopes.T)
        pull = slopes @ departure
        misfit = departure @ departure - pull @ jnp.linalg.solve(system, matrix @ pull)
        log_likelihood = innovation.log_likelihood(misfit, jnp.linalg.slogdet(system)[1])
    return increment, converged, log_likelihood
