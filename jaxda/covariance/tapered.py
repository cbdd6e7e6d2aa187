"""A tapered covariance, and how it acts from the observations to tiles of the state."""

import functools
import operator
from typing import NamedTuple, final

import equinox as eqx
from jaxtyping import Array, Float

from ..localization.localization import Localization
from ..localization.tiles import Tile
from .diagonal_part import SparseMove
from .points import AbstractCorrection, StatePoints
from .targets import Correlated


class Side(NamedTuple):
    """Observations as rows or columns of the covariance, in units of each one's error."""

    places: Float[Array, "m columns"]
    anomalies: Float[Array, "m members"]
    patterns: Float[Array, "m rank"] | None = None
    variances: Float[Array, "m 2"] | None = None  # of the ensemble and of μT, for local scaling


@final
class TaperedCovariance(eqx.Module):
    """B = δ ρ∘SSᵀ + φ ρ′∘AAᵀ, for patterns A with a radius of their own.

    ρ is taken between the places of the state and of the observations. For a selection that is
    exactly H(ρ∘B)Hᵀ; for other operators it is the usual stand-in.
    """

    localization: Localization
    sample_weight: Array | None  # δ; None leaves the term out
    target_weight: Array | None = None  # φ
    target_radius: Array | None = None
    local_scaling: Array | None = None
    floor: Array | None = None  # takes the ratio of variances to 1 where nothing is observed
    correlated: Correlated | None = None

    def groups(self, rank: int) -> list[tuple[slice, Array | None]]:
        """The patterns that share a radius."""
        count, radius = self.correlated or (0, None)
        both = (slice(0, rank - count), self.target_radius), (slice(rank - count, rank), radius)
        return [(own, radius) for own, radius in both if own.stop > own.start]

    def among(self, first: Side, second: Side) -> Float[Array, "a b"]:
        taper, terms = self.localization.weights(first.places, second.places), []
        if self.sample_weight is not None:
            terms.append(taper * ((self.sample_weight * first.anomalies) @ second.anomalies.T))
        if first.patterns is not None and second.patterns is not None:
            assert self.target_weight is not None
            for own, radius in self.groups(first.patterns.shape[1]):
                products = (self.target_weight * first.patterns[:, own]) @ second.patterns[:, own].T
                terms.append(
                    self.localization.weights(first.places, second.places, radius) * products
                )
        return functools.reduce(operator.add, terms)

    def nearby_variances(self, places: Array, side: Side) -> Float[Array, "a 2"]:
        assert side.variances is not None
        return self.localization.weights(places, side.places) @ side.variances

    def pattern_scales(self, variances: Float[Array, "a 2"]) -> Float[Array, "a 1"]:
        """What the patterns are multiplied by, for their variance to follow the ensemble's."""
        assert self.local_scaling is not None and self.floor is not None
        sums = variances + self.floor
        return (sums[:, :1] / sums[:, 1:]) ** (self.local_scaling / 2)


@final
class TaperedGain(AbstractCorrection):
    """Moves each member by B Hᵀ times its own weights."""

    covariance: TaperedCovariance
    side: Side
    weights: Float[Array, "m members"]
    diagonal: SparseMove | None

    def apply(self, points: StatePoints) -> Array:
        forecast, has_patterns = points.forecast, self.side.patterns is not None
        assert points.tiles is not None
        anomalies = None if self.covariance.sample_weight is None else forecast.anomalies.T
        patterns = points.target.T if has_patterns and points.target is not None else None
        on_tile = eqx.Partial(_increments, self.covariance, self.side, self.weights, patterns)
        members = forecast.members + points.tiles.map(on_tile, anomalies, forecast.mesh).T
        return members if self.diagonal is None else self.diagonal.added(members, points)


def _increments(
    covariance: TaperedCovariance,
    side: Side,
    weights: Array,
    patterns: Array | None,
    tile: Tile,
    anomalies: Array | None,
) -> Float[Array, "places values members"]:
    across, terms = functools.partial(_across, covariance.localization, tile), []
    if anomalies is not None and covariance.sample_weight is not None:
        weight = covariance.sample_weight * (anomalies.shape[-1] - 1) ** -0.5
        terms.append(weight * across(anomalies, (side.places, side.anomalies, weights), None))
    if patterns is not None and covariance.target_weight is not None:
        # Patterns are read tile by tile, to spare a reordered copy of them all.
        assert side.patterns is not None
        rows = patterns[tile.rows]
        each = (
            across(rows[..., own], (side.places, side.patterns[:, own], weights), radius)
            for own, radius in covariance.groups(rows.shape[-1])
        )
        term = covariance.target_weight * functools.reduce(operator.add, each)
        if side.variances is not None:
            lean = Side(side.places, side.variances, None, side.variances)
            sums = tile.sum(lambda near: covariance.nearby_variances(tile.nodes, near), lean)
            term *= covariance.pattern_scales(tile.at_places(sums))[..., None]
        terms.append(term)
    return functools.reduce(operator.add, terms)


def _across(
    localization: Localization,
    tile: Tile,
    own: Float[Array, "places values k"],
    observed: tuple,
    radius: Array | None,
) -> Float[Array, "places values r"]:
    """Σⱼ ρ(p, j) (own · yⱼ) wⱼ for `observed` = (places, y, w), in the cheaper of two orders."""
    (places, values, rank), width = own.shape, observed[2].shape[1]

    def transforms(near: tuple[Array, Array, Array]) -> Array:
        outer = (near[1][:, :, None] * near[2][:, None]).reshape(len(near[0]), -1)
        return localization.weights(tile.nodes, near[0], radius) @ outer

    def pointwise(near: tuple[Array, Array, Array]) -> Array:
        taper = tile.at_places(localization.weights(tile.nodes, near[0], radius))
        products = (own.reshape(-1, rank) @ near[1].T).reshape(places, values, -1)
        return (products * taper[:, None]).reshape(places * values, -1) @ near[2]

    if places * values * (rank + width + 16) > (len(tile.nodes) + 32) * rank * width:
        return own @ tile.at_places(tile.sum(transforms, observed)).reshape(places, rank, width)
    return tile.sum(pointwise, observed).reshape(places, values, width)
