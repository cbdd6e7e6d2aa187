"""A tapered covariance, and how it acts from the observations to tiles of the state."""

import functools
import operator
from typing import NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, DTypeLike, Float

from ..localization.localization import Localization
from ..localization.tiles import Tile
from .diagonal_part import SparseMove
from .points import AbstractCorrection, StatePoints
from .targets import AbstractTarget, correlation_radius_of, parts_of


class Side(NamedTuple):
    """Observations as rows or columns of the covariance, in units of each one's error."""

    places: Float[Array, "m columns"]
    anomalies: Float[Array, "m members"]
    patterns: Float[Array, "m rank"] | None = None
    variances: Float[Array, "m 2"] | None = None  # of the ensemble and of μT, for local scaling


@final
class TaperedTerm(eqx.Module):
    """a² ρ∘(EEᵀ)."""

    weight: Array  # a²
    radius: Array | None = None  # None: the localization's own
    # Where E starts and stops among the points' patterns. None: E is the ensemble's own S.
    rows: tuple[int, int] | None = eqx.field(default=None, static=True)


def terms_of_target(
    target: AbstractTarget, ranks: tuple[int, ...], weight: Array, radius: Array | None = None
) -> list[TaperedTerm]:
    """A target of patterns as terms. Parts that follow one another under one taper are one."""
    terms: list[TaperedTerm] = []
    start = 0
    for part, rank in zip(parts_of(target), ranks, strict=True):
        correlation_radius = correlation_radius_of(part)
        part_radius = radius if correlation_radius is None else correlation_radius
        first = start
        if terms and terms[-1].radius is part_radius:
            first = (terms.pop().rows or (0, 0))[0]
        start += rank
        terms.append(TaperedTerm(weight, part_radius, (first, start)))
    return terms


class LocalScaling(NamedTuple):
    """Makes the patterns' variance follow the ensemble's from place to place."""

    power: Array
    target_scale: Array  # μ
    floor: Array | None = None  # takes the ratio of variances to 1 where nothing is observed


@final
class TaperedCovariance(eqx.Module):
    """B = Σₖ aₖ² ρₖ∘(EₖEₖᵀ), plus a diagonal. Every localized gain is a spelling of this.

    ρ is taken between the places of the state and of the observations. For a selection that is
    exactly H(ρ∘B)Hᵀ; for other operators it is the usual stand-in.
    """

    localization: Localization
    terms: tuple[TaperedTerm, ...]
    diagonal_weight: Array | None = None  # on the points' `diagonal`
    local_scaling: LocalScaling | None = None

    @classmethod
    def of_ensemble(cls, localization: Localization, dtype: DTypeLike) -> "TaperedCovariance":
        """ρ∘P."""
        return cls(localization, (TaperedTerm(jnp.ones((), dtype)),))

    @property
    def ensemble_terms(self) -> list[TaperedTerm]:
        return [term for term in self.terms if term.rows is None]

    @property
    def pattern_terms(self) -> list[tuple[TaperedTerm, slice]]:
        return [(term, slice(*term.rows)) for term in self.terms if term.rows is not None]

    def among(self, first: Side, second: Side) -> Float[Array, "a b"]:
        def tapered(term: TaperedTerm, left: Array, right: Array) -> Array:
            taper = self.localization.weights(first.places, second.places, term.radius)
            return taper * ((term.weight * left) @ right.T)

        parts = [tapered(term, first.anomalies, second.anomalies) for term in self.ensemble_terms]
        for term, rows in self.pattern_terms:
            assert first.patterns is not None and second.patterns is not None
            parts.append(tapered(term, first.patterns[:, rows], second.patterns[:, rows]))
        return _total(parts)

    def nearby_variances(self, places: Array, side: Side) -> Float[Array, "a 2"]:
        assert side.variances is not None
        return self.localization.weights(places, side.places) @ side.variances

    def pattern_scales(self, variances: Float[Array, "a 2"]) -> Float[Array, "a 1"]:
        """What the patterns are multiplied by, for their variance to follow the ensemble's."""
        assert self.local_scaling is not None and self.local_scaling.floor is not None
        sums = variances + self.local_scaling.floor
        return (sums[:, :1] / sums[:, 1:]) ** (self.local_scaling.power / 2)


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
        anomalies = forecast.anomalies.T if self.covariance.ensemble_terms else None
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
    across = functools.partial(_across, covariance.localization, tile)
    increments = []
    for term in covariance.ensemble_terms:
        assert anomalies is not None
        weight = term.weight * (anomalies.shape[-1] - 1) ** -0.5
        observed = side.places, side.anomalies, weights
        increments.append(weight * across(anomalies, observed, term.radius))
    if patterns is not None:
        # Patterns are read tile by tile, to spare a reordered copy of them all.
        assert side.patterns is not None
        on_tile = patterns[tile.rows]
        of_patterns = _total(
            [
                term.weight
                * across(
                    on_tile[..., rows], (side.places, side.patterns[:, rows], weights), term.radius
                )
                for term, rows in covariance.pattern_terms
            ]
        )
        if side.variances is not None:
            lean = Side(side.places, side.variances, None, side.variances)
            sums = tile.sum(lambda near: covariance.nearby_variances(tile.nodes, near), lean)
            of_patterns *= covariance.pattern_scales(tile.at_places(sums))[..., None]
        increments.append(of_patterns)
    if not increments:
        return jnp.zeros((*tile.rows.shape, weights.shape[1]), weights.dtype)
    return _total(increments)


def _total(parts: list[Array]) -> Array:
    return functools.reduce(operator.add, parts)


def _across(
    localization: Localization,
    tile: Tile,
    on_tile: Float[Array, "places values k"],
    observed: tuple,
    radius: Array | None,
) -> Float[Array, "places values r"]:
    """Σⱼ ρ(p, j) (e · yⱼ) wⱼ for `observed` = (places, y, w), in the cheaper of two orders."""
    (places, values, rank), width = on_tile.shape, observed[2].shape[1]

    def transforms(near: tuple[Array, Array, Array]) -> Array:
        outer = (near[1][:, :, None] * near[2][:, None]).reshape(len(near[0]), -1)
        return localization.weights(tile.nodes, near[0], radius) @ outer

    def pointwise(near: tuple[Array, Array, Array]) -> Array:
        taper = tile.at_places(localization.weights(tile.nodes, near[0], radius))
        products = (on_tile.reshape(-1, rank) @ near[1].T).reshape(places, values, -1)
        return (products * taper[:, None]).reshape(places * values, -1) @ near[2]

    if places * values * (rank + width + 16) > (len(tile.nodes) + 32) * rank * width:
        return on_tile @ tile.at_places(tile.sum(transforms, observed)).reshape(places, rank, width)
    return tile.sum(pointwise, observed).reshape(places, values, width)
