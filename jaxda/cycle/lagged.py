"""The ensemble Kalman smoother: each correction is made to the last few analyses too."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..filters.results import Analysis
from ..inflation.base import Memory


def begin(ensemble: Float[Array, "members state"], lag: int) -> Memory:
    return {"lagged": jnp.broadcast_to(ensemble, (lag, *ensemble.shape))} if lag else {}


def smoothed(
    analysis: Analysis, smooth: Callable[[Array], Array] | None
) -> tuple[Analysis, Float[Array, "lag state"]]:
    """The analysis with itself in its memory, and the earlier means, oldest first."""
    earlier = analysis.memory["lagged"]
    is_weighted = "log_weights" in analysis.memory
    if smooth is None or is_weighted or analysis.ensemble.shape != earlier.shape[1:]:
        raise ValueError(
            "`lag` needs a Kalman-type filter that keeps no synthetic members; a filter of your "
            "own gives it Update(..., smooth=...)."
        )
    earlier = jnp.where(analysis.used > 0, jax.vmap(smooth)(earlier), earlier)
    memory = analysis.memory | {"lagged": jnp.concatenate([earlier[1:], analysis.ensemble[None]])}
    return dataclasses.replace(analysis, memory=memory), earlier.mean(1)
