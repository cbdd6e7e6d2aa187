"""What the observations near each point say of the spread."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..covariance.points import StatePoints
from ..localization.localization import Localization
from ..localization.tiles import Network, Tile
from .base import Evidence


def evidence_terms(
    departure: Array, forecast_variance: Array, error_variance: Array, present: Array
) -> Float[Array, "observed 3"]:
    """Each observation's terms of the sums in `Evidence`, from the forecast before inflation."""
    terms = jnp.stack([departure**2, forecast_variance, error_variance], 1)
    return jnp.where(present[:, None], terms / error_variance[:, None], 0)


def evidence_at(
    points: StatePoints, terms: Array, localization: Localization | None, network: Network | None
) -> Evidence:
    if localization is None or network is None or points.tiles is None:
        return Evidence(*jnp.broadcast_to(terms.sum(0)[:, None], (3, points.forecast.mean.size)))
    on_tile = eqx.Partial(_on_tile, localization, (network.places, terms))
    return Evidence(*points.tiles.map(on_tile, None, points.forecast.mesh).T)


def _on_tile(localization: Localization, observed: tuple, tile: Tile, _: None) -> Array:
    sums = tile.sum(
        lambda near: localization.weights(tile.nodes, near[0], symmetric=False) @ near[1], observed
    )
    return jnp.broadcast_to(tile.at_places(sums)[:, None], (*tile.rows.shape, 3))
