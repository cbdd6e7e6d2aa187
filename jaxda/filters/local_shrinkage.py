"""Shrinkage and localization together."""

from typing import final

import equinox as eqx
from jaxtyping import Array, PRNGKeyArray

from ..covariance.estimators import AbstractEstimator, RaoBlackwellLedoitWolf, require_estimator
from ..covariance.points import Background
from ..covariance.shrunk import ShrunkCovariance
from ..covariance.tapered import LocalScaling, TaperedCovariance, TaperedTerm, terms_of_target
from ..covariance.tapered_solve import solve_tapered
from ..covariance.targets import DiagonalTarget, IdentityTarget
from ..foundation.arrays import as_optional_float, require_range
from ..localization.localization import Localization
from ..observations.innovation import Innovation
from .denkf import half_departures
from .localized import AbstractLocalizedFilter, require_localization
from .streaming import Outcome


class AbstractLocalShrinkageFilter(AbstractLocalizedFilter):
    localization: Localization
    estimator: AbstractEstimator = eqx.field(default=RaoBlackwellLedoitWolf(), kw_only=True)
    target_radius: Array | None = eqx.field(default=None, converter=as_optional_float, kw_only=True)
    local_scaling: Array | None = eqx.field(default=None, converter=as_optional_float, kw_only=True)

    def __check_init__(self) -> None:
        require_localization(self.localization)
        require_estimator(self.estimator)
        for name in "target_radius", "local_scaling":
            if getattr(self, name) is not None and isinstance(
                self.estimator.target, IdentityTarget | DiagonalTarget
            ):
                raise ValueError(f"`{name}` is for a target made from snapshots or patterns.")
        if self.target_radius is not None:
            self.localization.check_radius(self.target_radius)
        if self.local_scaling is not None:
            require_range("local scaling", self.local_scaling, 0, 1)

    def _radii(self) -> list[Array | None]:
        return [*super()._radii(), *([] if self.target_radius is None else [self.target_radius])]

    def solve(
        self, background: Background, innovation: Innovation, key: PRNGKeyArray | None
    ) -> Outcome:
        shrunk = self.estimator.combine(background)
        covariance = self._as_terms(shrunk, background.points.ranks)
        solved = solve_tapered(covariance, background, innovation, half_departures(innovation))
        return Outcome(*solved, shrunk.shrinkage)

    def _as_terms(self, shrunk: ShrunkCovariance, ranks: tuple[int, ...]) -> TaperedCovariance:
        """The ensemble with a² = 1 − γ, and each part of the target with a² = γμ."""
        ensemble = TaperedTerm(1 - shrunk.shrinkage)
        if shrunk.factors.ndim < 2:
            return TaperedCovariance(self.localization, (ensemble,), shrunk.target_weight)
        terms = terms_of_target(
            self.estimator.target, ranks, shrunk.target_weight, self.target_radius
        )
        scaling = None
        if self.local_scaling is not None:
            scaling = LocalScaling(self.local_scaling, shrunk.scale)
        return TaperedCovariance(self.localization, (ensemble, *terms), None, scaling)


@final
class LocalShrinkageEnKF(AbstractLocalShrinkageFilter):
    """A deterministic EnKF whose covariance is shrunk toward a target, then localized.

        B = ρ∘[(1 − γ) P + γμT];  G = B Hᵀ(R + HBHᵀ)⁻¹;  x̄ᵃ = x̄ + G d;  Uᵃ = U − ½ G Y

    Attributes:
        localization: a `Localization`.
        estimator: gives γ and holds the target T. Use `FixedShrinkage` to set or tune γ.
        target_radius: a radius of its own for a target of patterns.
        local_scaling: from 0 to 1, how far such a target's variance follows the ensemble's from
            place to place. μ is multiplied by their ratio to this power, each summed over the
            observations nearby with the weights ρ.
    """
