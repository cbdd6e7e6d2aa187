"""How good an ensemble or its mean is. Leading axes, such as cycles, are kept unless stated."""

from typing import Protocol, runtime_checkable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .foundation.arrays import LAYOUT, Values, as_float, full_precision

__all__ = [
    "crps",
    "crps_by_field",
    "error_norm",
    "rank_histogram",
    "rmse",
    "rmse_by_field",
    "spread",
    "spread_by_field",
    "spread_over_error",
]

# 2³² over the golden ratio. Its multiples, modulo 2³², fill their range evenly from the start.
_GOLDEN_STEP = np.uint32(2654435769)


@runtime_checkable
class Fields(Protocol):
    """What the scores by field read of a `StateSpace`."""

    @property
    def spans(self) -> dict[str, slice]:
        """Where each field is in the flat state."""
        ...

    @property
    def areas(self) -> np.ndarray:
        """The relative area that each value stands for, (state,)."""
        ...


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


def crps(ensemble: Values, truth: Values, *, fair: bool = False) -> Float[Array, "..."]:
    """The continuous ranked probability score E|X − truth| − ½E|X − X′|, averaged over the state.

    Args:
        ensemble: (..., members, state).
        truth: (..., state).
        fair: take X and X′ from different members (Ferro 2014). The expected score then does not
            depend on their number, so ensembles of different sizes can be compared.
    """
    return _crps_at_points(ensemble, truth, fair).mean(-1)


def _crps_at_points(ensemble: Values, truth: Values, fair: bool) -> Float[Array, "... state"]:
    errors = jnp.sort(_member_errors(ensemble, truth), -2)
    members = errors.shape[-2]
    partners = members - 1 if fair else members
    if partners < 1:
        raise ValueError(f"The fair CRPS needs at least 2 members; {LAYOUT}.")
    ranks = (2 * jnp.arange(members, dtype=errors.dtype)[:, None] + 1 - members) / partners
    return (abs(errors) - ranks * errors).mean(-2)


def rmse_by_field(mean: Values, truth: Values, space: Fields) -> dict[str, Float[Array, "..."]]:
    """`rmse` for each field of a `StateSpace`, weighted by area. Every level counts alike."""
    mean_squares = _area_means(_error(mean, truth) ** 2, space)
    return {name: _root(square) for name, square in mean_squares.items()}


def spread_by_field(ensemble: Values, space: Fields) -> dict[str, Float[Array, "..."]]:
    """`spread` for each field of a `StateSpace`, weighted by area."""
    variances = _area_means(as_float(ensemble).var(-2, ddof=1), space)
    return {name: _root(variance) for name, variance in variances.items()}


def crps_by_field(
    ensemble: Values, truth: Values, space: Fields, *, fair: bool = False
) -> dict[str, Float[Array, "..."]]:
    """`crps` for each field of a `StateSpace`, weighted by area."""
    return _area_means(_crps_at_points(ensemble, truth, fair), space)


@full_precision
def _area_means(values: Float[Array, "... state"], space: Fields) -> dict[str, Array]:
    areas = space.areas
    if values.shape[-1] != len(areas):
        raise ValueError(
            f"The fields have {len(areas)} values, but the scored states have {values.shape[-1]}; "
            f"{LAYOUT}."
        )
    means = {}
    for name, span in space.spans.items():
        weights = jnp.asarray(areas[span] / areas[span].max(initial=0), values.dtype)
        means[name] = values[..., span] @ weights / weights.sum()
    return means


def _root(square: Array) -> Array:
    """√square, whose derivative at 0 is 0. Unlike `safe_sqrt`, it keeps the NaN of a failed run."""
    is_zero = square == 0
    return jnp.where(is_zero, 0, jnp.sqrt(jnp.where(is_zero, 1, square)))


def rank_histogram(ensemble: Values, truth: Values) -> Int[Array, " members+1"]:
    """How often 0, 1, …, N members lie below the truth, over all points and leading axes.

    It is flat for a reliable ensemble, and U-shaped for one with too little spread. A point where
    the truth or a member is NaN is left out. Truths that equal some members, as on days with no
    rain, are dealt evenly among the ranks that they could have, in the same way at every call.
    """
    errors = _member_errors(ensemble, truth)
    is_known = ~jnp.isnan(errors).any(-2).ravel()
    below = (errors < 0).sum(-2).ravel()
    ties = (errors == 0).sum(-2).ravel()
    turn = jnp.cumsum(is_known & (ties > 0), dtype=jnp.uint32)
    fraction = (turn * _GOLDEN_STEP).astype(jnp.float32) / 2.0**32
    ranks = below + jnp.minimum((fraction * (ties + 1)).astype(ties.dtype), ties)
    return jnp.bincount(ranks, is_known.astype(ranks.dtype), length=errors.shape[-2] + 1)
