"""Coordinates in which bounded values can take any step."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .arrays import is_traced

Limits = tuple[Array, Array]  # low and high for each column; infinite where there is none

# Subtracting a bound that is farther than this from 0 would cost values near 0 their digits.
_FAR = 100.0


def unbounded(values: Array, limits: Limits) -> Array:
    """log(x − low) − log(high − x), less the term of a bound that is absent.

    Where both bounds are far from 0, on either side, it is shifted and scaled to equal x near 0.
    """
    (has_low, low), (has_high, high) = _finite(limits, values)
    above = jnp.log(jnp.where(has_low, _inside(values - low, low), 1))
    below = jnp.log(jnp.where(has_high, _inside(high - values, high), 1))
    from_bounds = jnp.where(has_low | has_high, above - below, values)

    is_far, over_low, over_high = _far_bounds(limits, values)
    least = jnp.finfo(values.dtype).eps - 1
    above = jnp.log1p(jnp.maximum(values * over_low, least))
    below = jnp.log1p(jnp.maximum(-values * over_high, least))
    return jnp.where(is_far, (above - below) / (over_low + over_high), from_bounds)


def bounded(free: Array, limits: Limits) -> Array:
    """The inverse of `unbounded`."""
    (has_low, low), (has_high, high) = _finite(limits, free)
    is_far, over_low, over_high = _far_bounds(limits, free)
    is_one_sided = (has_low ^ has_high) & ~is_far
    gap = jnp.exp(jnp.where(is_one_sided, jnp.where(has_low, free, -free), 0))
    one_sided = jnp.where(has_low, low + gap, jnp.where(has_high, high - gap, free))
    # Measuring from the nearer bound keeps the digits that the farther one would swamp.
    above_low = low + (high - low) * jax.nn.sigmoid(free)
    below_high = high - (high - low) * jax.nn.sigmoid(-free)
    between = jnp.where(free < 0, above_low, below_high)
    from_bounds = jnp.where(has_low & has_high, between, one_sided)

    exponent = jnp.where(is_far, free, 0) * (over_low + over_high)
    # Only exponentials of negative numbers are taken, which cannot overflow.
    is_negative = exponent < 0
    falling = jnp.where(is_negative, exponent, 0)
    rising = jnp.where(is_negative, 0, exponent)
    denominator = over_low * jnp.exp(-rising) + over_high * jnp.exp(falling)
    from_zero = (jnp.expm1(falling) - jnp.expm1(-rising)) / denominator
    values = jnp.where(is_far, from_zero, from_bounds)
    return jnp.clip(values, limits[0].astype(free.dtype), limits[1].astype(free.dtype))


def _inside(distance: Array, bound: Array) -> Array:
    """Put what has rounded onto a bound just inside it."""
    precision = jnp.finfo(distance.dtype)
    return jnp.maximum(distance, precision.eps * abs(bound) + precision.tiny)


def _far_bounds(limits: Limits, like: Array) -> tuple[Array, Array, Array]:
    """Which columns have all their bounds far from 0; and there 1/|low| and 1/high, 0 if absent."""
    (has_low, low), (has_high, high) = _finite(limits, like)
    is_far = (has_low | has_high) & (~has_low | (low < -_FAR)) & (~has_high | (high > _FAR))
    over_low = 1 / jnp.where(has_low, -low, jnp.inf)
    over_high = 1 / jnp.where(has_high, high, jnp.inf)
    return is_far, jnp.where(is_far, over_low, 1), jnp.where(is_far, over_high, 1)


def require_inside(name: str, values: Array, limits: Limits) -> None:
    if is_traced(values, limits):
        return
    known, low, high = np.broadcast_arrays(values, *limits)
    if (outside := ~((low < known) & (known < high))).any():
        first = np.unravel_index(outside.argmax(), outside.shape)
        raise ValueError(
            f"{name} must be strictly between {low[first]:g} and {high[first]:g}, but member "
            f"{first[0]} has {known[first]:g}."
        )


def _finite(limits: Limits, like: Array) -> list[tuple[Array, Array]]:
    """For each end, where it has a bound, and that bound or 0."""
    # A value beyond this has no finite variance, so such a bound is as good as none.
    largest = float(jnp.finfo(like.dtype).max) ** 0.5
    ends = [end.astype(like.dtype) for end in limits]
    return [(abs(end) < largest, jnp.where(abs(end) < largest, end, 0)) for end in ends]
