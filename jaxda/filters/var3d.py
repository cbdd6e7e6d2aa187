"""Three-dimensional variational assimilation."""

from typing import final

import equinox as eqx
from jaxtyping import Array, PRNGKeyArray

from ..covariance.points import Background
from ..covariance.targets import AbstractTarget, factors_of
from ..foundation.arrays import as_float
from ..foundation.ensemble import CentredEnsemble
from ..observations.innovation import Innovation
from .results import Update
from .static import AbstractStaticFilter
from .streaming import Outcome
from .variational import minimise_cost

_MOST_ITERATIONS = 200


@final
class Var3D(AbstractStaticFilter):
    """The state that minimises ½‖v‖² + ½‖y − H(x̄ + B^½v)‖²_R⁻¹, for B = scale × T.

    With a linear operator that is one solve, and equals a global `EnOI`. One member is enough.

    Attributes:
        target: T, as for `EnOI`.
        scale: a factor on the variance.
    """

    target: AbstractTarget
    scale: Array = eqx.field(default=1.0, converter=as_float)

    def solve(
        self, background: Background, innovation: Innovation, key: PRNGKeyArray | None
    ) -> Outcome:
        return self._globally(background, innovation)

    def update(
        self, forecast: CentredEnsemble, innovation: Innovation, key: PRNGKeyArray | None
    ) -> Update:
        if innovation.observation.operator.linear:
            return super().update(forecast, innovation, key)
        covariance = self.scale, factors_of(self.target, forecast)
        return minimise_cost(forecast, covariance, lambda x: x, innovation, _MOST_ITERATIONS)
