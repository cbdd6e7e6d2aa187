"""Coordinates in which bounded values can take any step."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .arrays import is_traced

Limits = tuple[Array, Array]  # low and high for each column; infinite where there is none


def unbounded(values: Array, limits: Limits) -> Array:
    """log(x − low) − log(high − x), less the term of a bound that is absent."""
    (has_low, low), (has_high, high) = _finite(limits, values)
    # What has rounded onto a bound is put just inside it.
    least = jnp.finfo(values.dtype).eps * (abs(low) + abs(high)) + jnp.finfo(values.dtype).tiny
    above = jnp.log(jnp.where(has_low, jnp.maximum(values - low, least), 1))
    below = jnp.log(jnp.where(has_high, jnp.maximum(high - values, least), 1))
    return jnp.where(has_low | has_high, above - below, values)


def bounded(free: Array, limits: Limits) -> Array:
    """The inverse of `unbounded`."""
    (has_low, low), (has_high, high) = _finite(limits, free)
    gap = jnp.exp(jnp.where(has_low ^ has_high, jnp.where(has_low, free, -free), 0))
    one_sided = jnp.where(has_low, low + gap, jnp.where(has_high, high - gap, free))
    between = jnp.clip(low + (high - low) * jax.nn.sigmoid(free), low, high)
    return jnp.where(has_low & has_high, between, one_sided)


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
    limits = limits[0].astype(like.dtype), limits[1].astype(like.dtype)
    return [(jnp.isfinite(x), jnp.where(jnp.isfinite(x), x, 0)) for x in limits]
