"""What the observations near each point say of the spread."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..covariance.points import StatePoints
from ..localization.localization import Localization
from ..localization.tiles import Network, Tile
from ..observations.operators import AbstractOperator
from .base import Evidence

# An observation is of one variable if all but this share of its weights lie on that variable.
_ROUNDING = 1e-3


class Terms(NamedTuple):
    """Each observation's terms of the sums in `Evidence`."""

    values: Float[Array, "observed 3"]
    counts_for: Bool[Array, "observed variables"] | None = None  # None: every point alike


def evidence_terms(
    departure: Array, forecast_variance: Array, error_variance: Array, present: Array
) -> Float[Array, "observed 3"]:
    """Each observation's terms of the sums in `Evidence`, from the forecast before inflation."""
    terms = jnp.stack([departure**2, forecast_variance, error_variance], 1)
    return jnp.where(present[:, None], terms / error_variance[:, None], 0)


def variables_taught(
    observes: Bool[Array, "observed variables"], present: Bool[Array, " observed"]
) -> Bool[Array, "observed variables"]:
    """An observed variable learns from its own observations, and any other from all."""
    return observes | ~(observes & present[:, None]).any(0)


def variables_observed(
    operator: AbstractOperator, variables: Int[Array, " state"], count: int
) -> Bool[Array, "observed variables"] | None:
    """Which variable each observation reads, if only one. None if the operator cannot tell."""
    # A variable's share of the weights is the mean "position" along an axis that is 1 on it alone.
    shares = operator.locate((variables[:, None] == jnp.arange(count)).astype(jnp.float32))
    return None if shares is None else shares > 1 - _ROUNDING


def evidence_at(
    points: StatePoints,
    terms: Terms,
    localization: Localization | None,
    network: Network | None,
    variables: Int[Array, " points"] | None = None,
) -> Evidence:
    """`variables` gives each point's column of `terms.counts_for`."""
    size = points.forecast.mean.size
    by_variable = terms.values[:, None]
    if terms.counts_for is None or variables is None:
        variables = jnp.zeros(size, jnp.int32)
    else:
        by_variable = jnp.where(terms.counts_for[..., None], by_variable, 0)
    if localization is None or network is None or points.tiles is None:
        return Evidence(*by_variable.sum(0)[variables].T)
    observed = network.places, by_variable.reshape(len(by_variable), -1)
    on_tile = eqx.Partial(_on_tile, localization, observed)
    return Evidence(*points.tiles.map(on_tile, variables, points.forecast.mesh).T)


def _on_tile(
    localization: Localization, observed: tuple, tile: Tile, variables: Int[Array, "places values"]
) -> Float[Array, "places values 3"]:
    sums = tile.sum(
        lambda near: localization.weights(tile.nodes, near[0], symmetric=False) @ near[1], observed
    )
    by_variable = tile.at_places(sums).reshape(len(variables), -1, 3)
    return jnp.take_along_axis(by_variable, variables[..., None], 1, mode="clip")
