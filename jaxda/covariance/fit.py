"""A target set against an ensemble, from sums that can be taken over the state in parts."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..foundation.arrays import safe_reciprocal, safe_sqrt
from ..foundation.ensemble import CentredEnsemble


class Fit(NamedTuple):
    """What an estimator sees. P is scaled to trace 1, after division by a diagonal target.

    Attributes:
        gram: UUᵀ/(N − 1), which has P's eigenvalues, (members, members).
        distance: ‖P − μT‖².
        size: n.
        members: N.
        scale: μ, for P before it was scaled.
    """

    gram: Float[Array, "members members"]
    distance: Array
    size: Array
    members: Array | int
    scale: Array


class Sums(NamedTuple):
    gram: Float[Array, "members members"]
    size: Array
    # The traces stand apart, so that a fixed γ lets the compiler drop the products.
    trace: Array
    target_trace: Array
    overlap: Float[Array, "members rank"] | None = None
    target_gram: Float[Array, "rank rank"] | None = None


def sum_over(ensemble: CentredEnsemble, target: Array, standardise: Array | None = None) -> Sums:
    """For a target's factors. Patterns and members are both multiplied by `standardise`."""
    size = jnp.asarray(ensemble.mean.size, target.dtype)
    if target.ndim == 2:
        anomalies, variance = ensemble.anomalies, ensemble.variance()
        if standardise is not None:
            anomalies, target = anomalies * standardise, target * standardise
            variance = variance * standardise**2
        overlap = anomalies @ target.T * (ensemble.count - 1) ** -0.5
        traces = variance.sum(), (target**2).sum()
        return Sums(ensemble.gram(standardise), size, *traces, overlap, target @ target.T)
    if target.ndim:
        gram = ensemble.gram(safe_reciprocal(safe_sqrt(target)))
        size = (target > 0).sum().astype(target.dtype)
    else:
        gram = ensemble.gram() / target
    return Sums(gram, size, jnp.trace(gram), size)


def fit_from(sums: Sums, members: Array | int) -> Fit:
    per_trace, per_target = safe_reciprocal(sums.trace), safe_reciprocal(sums.target_trace)
    gram, size = sums.gram * per_trace, jnp.maximum(sums.size, 1)
    if sums.overlap is None or sums.target_gram is None:
        cross = -1 / size
    else:
        overlap = (sums.overlap**2).sum() * per_trace * per_target
        cross = ((sums.target_gram * per_target) ** 2).sum() - 2 * overlap
    return Fit(gram, (gram**2).sum() + cross, size, members, sums.trace * per_target)
