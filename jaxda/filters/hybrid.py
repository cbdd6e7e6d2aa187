"""A filter whose covariance is any sum of terms."""

import dataclasses
from typing import final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from ..covariance.online import EnsemblePatterns
from ..covariance.points import Background, StatePoints
from ..covariance.sums import Joined, Term
from ..covariance.tapered import TaperedCovariance, TaperedTerm
from ..covariance.tapered_solve import solve_tapered
from ..covariance.targets import (
    AbstractTarget,
    DiagonalTarget,
    correlation_radius_of,
    start_memory,
    streams,
)
from ..localization.localization import Localization
from ..observations.innovation import Innovation
from .denkf import half_departures
from .localized import AbstractLocalizedFilter, require_localization
from .streaming import Outcome


@final
class HybridEnKF(AbstractLocalizedFilter):
    """A deterministic EnKF whose covariance is a sum of terms, each with its amplitude and radii.

        B = Σₖ aₖ² ρₖ∘(EₖEₖᵀ);  G = B Hᵀ(R + HBHᵀ)⁻¹;  x̄ᵃ = x̄ + G d;  Uᵃ = U − ½ G Y

    Patterns are taken at their own size, in the units of each variable.

    Attributes:
        localization: a `Localization`, which gives the taper and the radii of terms that have none.
        terms: each a `Term`. By default the ensemble's alone, which makes this a tapered `DEnKF`.
    """

    localization: Localization
    terms: tuple[Term, ...] = eqx.field(
        default_factory=lambda: (Term(EnsemblePatterns()),), converter=tuple
    )

    def __check_init__(self) -> None:
        require_localization(self.localization)
        if not all(isinstance(term, Term) for term in self.terms):
            raise ValueError("The terms must each be a Term(patterns, amplitude).")
        if all(_is_diagonal(term) for term in self.terms):
            raise ValueError("A covariance needs at least one term that is not diagonal.")
        for term in self.terms:
            if not _is_diagonal(term):
                self.localization.check_radius(
                    self._horizontal_radius(term),
                    term.vertical_radius,
                    each_point=term.radius is None,
                )
            elif not streams(term.patterns) or (term.radius, term.vertical_radius) != (None, None):
                raise ValueError("A diagonal term takes DiagonalTarget() alone, with no radius.")
        if self.target is not None:
            start_memory(self.target, (2, 1), float)

    @property
    def target(self) -> AbstractTarget | None:
        """The patterns of the terms that are neither the ensemble's nor diagonal."""
        patterns = [term.patterns for term in self.terms if _has_patterns(term)]
        return Joined(tuple(patterns)) if patterns else None

    def describe(
        self, points: StatePoints, numbers: Array, size: int, key: PRNGKeyArray | None
    ) -> StatePoints:
        if not any(_is_diagonal(term) for term in self.terms):
            return points
        return dataclasses.replace(points, variances=points.forecast.variance())

    def sums(self, points: StatePoints) -> PyTree:
        return None

    def solve(
        self, background: Background, innovation: Innovation, key: PRNGKeyArray | None
    ) -> Outcome:
        covariance = self._covariance(background.points.ranks)
        departures = half_departures(innovation)
        return Outcome(*solve_tapered(covariance, background, innovation, departures))

    def _covariance(self, ranks: tuple[int, ...]) -> TaperedCovariance:
        tapered, diagonal_weights = [], []
        remaining_ranks, start = list(ranks), 0
        for term in self.terms:
            if _is_diagonal(term):
                diagonal_weights.append(term.amplitude**2)
                continue
            rows = None
            if _has_patterns(term):
                rows = start, start + remaining_ranks.pop(0)
                start = rows[1]
            tapered.append(TaperedTerm(term.amplitude**2, self._radius(term), rows))
        diagonal_weight = jnp.stack(diagonal_weights).sum() if diagonal_weights else None
        return TaperedCovariance(self.localization, tuple(tapered), diagonal_weight)

    def _radii(self) -> list[Array | None]:
        return [None, *(self._radius(term) for term in self.terms if not _is_diagonal(term))]

    def _horizontal_radius(self, term: Term) -> Array:
        candidates = term.radius, correlation_radius_of(term.patterns), self.localization.radius
        return next(radius for radius in candidates if radius is not None)

    def _radius(self, term: Term) -> Array | None:
        """None where it is the localization's own, which may differ from point to point."""
        horizontal = self._horizontal_radius(term)
        if horizontal is self.localization.radius and term.vertical_radius is None:
            return None
        if horizontal is self.localization.radius and self.localization.varies:
            raise ValueError(
                "Beside a radius for each point, a term's vertical radius needs its own radius too."
            )
        return self.localization.full_radius(horizontal, term.vertical_radius)


def _is_diagonal(term: Term) -> bool:
    return isinstance(term.patterns, DiagonalTarget)


def _has_patterns(term: Term) -> bool:
    return not isinstance(term.patterns, DiagonalTarget | EnsemblePatterns)
