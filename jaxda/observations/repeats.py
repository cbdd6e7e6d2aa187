"""Points of the state that a selection observes more than once."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ..foundation.arrays import safe_reciprocal
from ..foundation.devices import split_last_axis
from ..foundation.ensemble import CentredEnsemble
from .innovation import Innovation
from .noise import DiagonalNoise
from .observation import Observation
from .operators import Select


class Groups(NamedTuple):
    slots: Int[Array, " n"]  # the first observation of each point; m if it has none
    first: Int[Array, " m"]  # the first observation of each observation's point
    repeats: Bool[Array, ""]

    def sum(self, rows: Array) -> Array:
        """Each group's sum, in the column of its first observation."""
        return jax.ops.segment_sum(rows.T, self.first, len(self.first)).T


def find_groups(operator: Select, present: Array, forecast: CentredEnsemble) -> Groups:
    count, size = len(present), forecast.mean.size
    numbers = jnp.arange(count, dtype=jnp.int32)
    indices = jnp.where(present, operator.indices, size)
    slots = jnp.full(size, count, jnp.int32).at[indices].min(numbers, mode="drop")
    first = jnp.where(present, jnp.take(slots, indices, mode="clip"), numbers)
    return Groups(split_last_axis(slots, forecast.mesh), first, (first != numbers).any())


def merge_repeats(
    innovation: Innovation, forecast: CentredEnsemble
) -> tuple[Innovation, Array] | None:
    """Independent observations of one point, as one observation of their weighted mean.

    It also gives the log-likelihood of their scatter about that mean, which the state does not
    affect. It gives None for other operators and for correlated errors.
    """
    observation, present = innovation.observation, innovation.present
    operator = observation.operator
    if not isinstance(operator, Select) or not isinstance(observation.noise, DiagonalNoise):
        return None
    groups = find_groups(operator, present, forecast)
    precision = present / innovation.whiten.variance
    values = jnp.where(present, observation.values, 0)
    variance = safe_reciprocal(groups.sum(precision))
    offsets = values - values[groups.first]
    shift = groups.sum(precision * offsets) * variance
    kept = present & (groups.first == jnp.arange(len(present)))
    noise = DiagonalNoise(variance=variance)
    merged = Innovation(
        forecast, Observation(jnp.where(kept, values + shift, jnp.nan), operator, noise)
    )
    scatter = precision @ (offsets - shift[groups.first]) ** 2
    constant = math.log(2 * math.pi) * (present & ~kept).sum(dtype=scatter.dtype)
    return merged, -(scatter + innovation.whiten.log_det - merged.whiten.log_det + constant) / 2
