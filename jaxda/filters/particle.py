"""The regularised particle filter."""

import functools
import math
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, DTypeLike, Float, Int, PRNGKeyArray

from ..foundation.arrays import as_float, require_range, safe_reciprocal, safe_sqrt
from ..foundation.ensemble import CentredEnsemble
from ..foundation.random import normal, require_key
from ..inflation.base import Memory
from ..linalg.roots import root
from ..observations.innovation import Innovation
from .base import AbstractFilter
from .results import Update


@final
class ParticleFilter(AbstractFilter):
    """Weights by likelihood, systematic resampling, and a Gaussian jitter on the copies.

    It assumes no distribution, and needs members in a number that grows exponentially with the
    independent observations. Its gradient holds the choice of survivors fixed, so it is of no use
    for tuning.

    Attributes:
        jitter: the copies' noise has the weighted covariance, and a size of this times
            N^(−1/(n + 4)).
        resample_below: resample when the effective size is below this fraction of N. With less
            than 1, members have unequal weights, `memory["log_weights"]`, which the saved mean
            and spread of a run take into account.
    """

    jitter: Array = eqx.field(default=1.0, converter=as_float)
    resample_below: Array = eqx.field(default=1.0, converter=as_float)

    def __check_init__(self) -> None:
        require_range("jitter", self.jitter, 0, 100)
        require_range("fraction to resample below", self.resample_below, 0, 1)

    def update(
        self, forecast: CentredEnsemble, innovation: Innovation, key: PRNGKeyArray | None
    ) -> Update:
        members = forecast.members
        return self._update(forecast, innovation, key, self._start(members.shape, members.dtype))

    def _start(self, shape: tuple[int, ...], dtype: DTypeLike) -> Memory:
        return {"log_weights": jnp.full(shape[0], -math.log(shape[0]), dtype)}

    def _update(
        self,
        forecast: CentredEnsemble,
        innovation: Innovation,
        key: PRNGKeyArray | None,
        memory: Memory,
    ) -> Update:
        count, key = len(forecast.members), require_key(key)
        misses = innovation.departure - math.sqrt(count - 1) * innovation.anomalies
        log_weights = memory["log_weights"] - (misses**2).sum(1) / 2
        evidence = jax.nn.logsumexp(log_weights)
        weights = jnp.exp(log_weights - evidence)
        is_due = (self.resample_below >= 1) | (
            self.resample_below * count * (weights @ weights) > 1
        )

        def after(stream: int, members: Array) -> Array:
            draw = functools.partial(self._resampled, weights, key, stream)
            return jax.lax.cond(is_due, draw, lambda same: same, members)

        return Update(
            after(1, forecast.members),
            innovation.log_likelihood(-2 * evidence, 0 * evidence),
            smooth=functools.partial(after, 2),
            memory={"log_weights": jnp.where(is_due, -math.log(count), log_weights - evidence)},
        )

    def _resampled(self, weights: Array, key: PRNGKeyArray, stream: int, members: Array) -> Array:
        (count, size), parents = members.shape, _systematic(weights, key)
        anomalies = members - members[0]
        mean = weights @ anomalies
        # Equal weights keep a jitter when one or two members have nearly all. Otherwise their share
        # must vanish, since members of no weight have strayed far.
        share = (weights @ weights) ** 4 / 2
        kept = (1 - share) * weights + share / count
        factor = safe_sqrt(kept * safe_reciprocal(1 - kept @ kept))[:, None] * (anomalies - mean)
        factor = root(factor.T @ factor) if size < count else factor
        noise = (
            normal(jax.random.fold_in(key, stream), (count, len(factor)), members.dtype) @ factor
        )
        is_copy = jnp.append(False, parents[1:] == parents[:-1])[:, None]
        drawn = anomalies[parents] + is_copy * self.jitter * count ** (-1 / (size + 4)) * noise
        return members[0] + (drawn - drawn.mean(0) + mean)


def _systematic(weights: Float[Array, " members"], key: PRNGKeyArray) -> Int[Array, " members"]:
    count = len(weights)
    teeth = (
        jax.random.uniform(key, (), jnp.float32) + jnp.arange(count, dtype=weights.dtype)
    ) / count
    return jnp.minimum(jnp.searchsorted(jnp.cumsum(weights), teeth), count - 1)
