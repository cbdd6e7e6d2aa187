"""How good an ensemble or its mean is. Leading axes, such as cycles, are kept unless stated."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .foundation.arrays import LAYOUT, Values, as_float

__all__ = ["crps", "error_norm", "rank_histogram", "rmse", "spread", "spread_over_error"]


def _error(mean: Values, truth: Values) -> Array:
    mean, truth = as_float(mean), as_float(truth)
    if mean.shape[-1:] != truth.shape[-1:]:
        raise ValueError(
            f"A state of shape {mean.shape} cannot be scored on {truth.shape}; {LAYOUT}."
        )
    return mean - truth


def _member_errors(ensemble: Values, truth: Values) -> Array:
    return _error(ensemble, as_float(truth)[..., None, :])


def rmse(mean: Values, truth: Values) -> Float[Array, "..."]:
    """√(mean over the state of (mean − truth)²), for arrays (..., state)."""
    return jnp.sqrt(jnp.mean(_error(mean, truth) ** 2, -1))


def error_norm(mean: Values, truth: Values) -> Float[Array, "..."]:
    """√(mean over cycles of ‖mean − truth‖²), for arrays (..., cycles, state)."""
    return jnp.sqrt(jnp.sum(_error(mean, truth) ** 2, -1).mean(-1))


def spread(ensemble: Values) -> Float[Array, "..."]:
    """√(mean over the state of the sample variance), for an array (..., members, state)."""
    return jnp.sqrt(as_float(ensemble).var(-2, ddof=1).mean(-1))


def spread_over_error(ensemble: Values, truth: Values) -> Float[Array, "..."]:
    """√((N + 1)/N) · spread / rmse, which is near 1 if the truth is like any member."""
    ensemble = as_float(ensemble)
    return (1 + 1 / ensemble.shape[-2]) ** 0.5 * spread(ensemble) / rmse(ensemble.mean(-2), truth)


def crps(ensemble: Values, truth: Values) -> Float[Array, "..."]:
    """The continuous ranked probability score E|X − truth| − ½E|X − X′|, averaged over the state.

    `ensemble` is (..., members, state) and `truth` is (..., state).
    """
    errors = jnp.sort(_member_errors(ensemble, truth), -2)
    members = errors.shape[-2]
    ranks = (2 * jnp.arange(members, dtype=errors.dtype)[:, None] + 1 - members) / members
    return (abs(errors) - ranks * errors).mean((-2, -1))


def rank_histogram(ensemble: Values, truth: Values) -> Int[Array, " members+1"]:
    """How often 0, 1, …, N members lie below the truth, over all points and leading axes.

    It is flat for a reliable ensemble, and U-shaped for one with too little spread.
    """
    errors = _member_errors(ensemble, truth)
    return jnp.bincount((errors < 0).sum(-2).ravel(), length=errors.shape[-2] + 1)
