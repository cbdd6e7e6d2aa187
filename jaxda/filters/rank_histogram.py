"""The rank histogram filter."""

from statistics import NormalDist
from typing import final

import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr, ndtri
from jaxtyping import Array

from ..foundation.arrays import safe_reciprocal, safe_sqrt
from .serial import AbstractSerialFilter


@final
class RankHistogramFilter(AbstractSerialFilter):
    """A serial filter whose scalar prior need not be Gaussian (Anderson 2010).

    The prior has mass 1/(N + 1) between neighbouring members, and in each Gaussian tail. The
    likelihood is linear between members, so the error should not be far below their spacing.
    The members move to the posterior's quantiles i/(N + 1), and keep their order.
    """

    def _increments(self, misses: Array) -> Array:
        count, order = len(misses), jnp.argsort(misses)
        sorted_, spread = misses[order], safe_sqrt(misses.var(ddof=1))
        # The upper tail is the lower one of the mirrored members.
        sides = jnp.array([1, -1], misses.dtype)
        centres = sides * sorted_[jnp.array([0, -1])] - spread * _edge(count)
        shrink = jax.lax.rsqrt(1 + spread**2)
        edges = _edge(count) / shrink + centres * spread * shrink
        log_tails = jnp.log((count + 1) * shrink) - (centres * shrink) ** 2 / 2 + log_ndtr(edges)
        log_heights = -(sorted_**2) / 2
        top = jax.lax.stop_gradient(jnp.maximum(log_heights.max(), log_tails.max()))
        heights, tails = jnp.exp(log_heights - top), jnp.exp(log_tails - top)

        below = jnp.cumsum(jnp.append(tails[0], (heights[:-1] + heights[1:]) / 2))
        wanted = jnp.arange(1, count + 1, dtype=misses.dtype) / (count + 1) * (below[-1] + tails[1])
        passed = (wanted[:, None] >= below).sum(1)
        left = jnp.clip(passed - 1, 0, count - 2)
        low, high, rest = heights[left], heights[left + 1], wanted - below[left]
        share = 2 * rest * safe_reciprocal(low + safe_sqrt(low**2 + 2 * (high - low) * rest))
        between = sorted_[left] + share * (sorted_[left + 1] - sorted_[left])

        side, in_tail = passed // count, (passed == 0) | (passed == count)
        mass = jnp.where(side == 0, wanted, wanted[::-1]) / jnp.where(in_tail, tails[side], 1)
        level = jnp.where(in_tail, mass * jnp.exp(log_ndtr(edges))[side], 0.5)
        quantile = ndtri(jnp.maximum(level, jnp.finfo(level.dtype).tiny))
        outside = sides[side] * shrink * (centres[side] * shrink + spread * quantile)
        increments = jnp.where(in_tail, outside, between) - sorted_
        return jnp.zeros_like(misses).at[order].set(increments)


def _edge(count: int) -> float:
    """How many standard deviations below a Gaussian's centre its lowest 1/(N + 1) ends."""
    return NormalDist().inv_cdf(1 / (count + 1))
