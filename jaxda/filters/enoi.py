"""Ensemble optimal interpolation."""

from typing import final

import equinox as eqx
from jaxtyping import Array, PRNGKeyArray

from ..covariance.points import Background
from ..covariance.tapered import TaperedCovariance, terms_of_target
from ..covariance.tapered_solve import solve_tapered
from ..covariance.targets import AbstractTarget
from ..foundation.arrays import as_float
from ..localization.localization import Localization
from ..observations.innovation import Innovation
from .localized import AbstractLocalizedFilter
from .static import AbstractStaticFilter
from .streaming import Outcome


@final
class EnOI(AbstractStaticFilter, AbstractLocalizedFilter):
    """Optimal interpolation with a static covariance (Evensen 2003). One member is enough.

        B = scale × ρ∘T;  x̄ᵃ = x̄ + B Hᵀ(R + HBHᵀ)⁻¹d

    Attributes:
        target: T, whose size counts here, such as `LowRankTarget.from_climatology(snapshots)`.
        localization: a `Localization`, or None for a global analysis.
        scale: a factor on the variance.
    """

    target: AbstractTarget
    localization: Localization | None = None
    scale: Array = eqx.field(default=1.0, converter=as_float)

    def solve(
        self, background: Background, innovation: Innovation, key: PRNGKeyArray | None
    ) -> Outcome:
        ranks = background.points.ranks
        if self.localization is None or not ranks:
            return self._globally(background, innovation)
        terms = terms_of_target(self.target, ranks, self.scale)
        covariance = TaperedCovariance(self.localization, tuple(terms))
        departure = innovation.departure[None]
        return Outcome(*solve_tapered(covariance, background, innovation, departure))
