"""Three-dimensional variational assimilation."""

from typing import final

import equinox as eqx
from jaxtyping import Array, PRNGKeyArray

from ..covariance.points import Background
from ..covariance.targets import AbstractTarget
from ..foundation.arrays import as_float
from ..foundation.ensemble import CentredEnsemble
from ..localization.geometry import AbstractGeometry
from ..localization.tapers import AbstractTaper, GaspariCohn
from ..observations.innovation import Innovation
from .results import Update
from .static import AbstractStaticFilter
from .streaming import Outcome
from .variational import StaticCovariance, minimise_cost, require_geometry

_MOST_ITERATIONS = 200


@final
class Var3D(AbstractStaticFilter):
    """The state that minimises ½‖v‖² + ½‖y − H(x̄ + B^½v)‖²_R⁻¹, for B = scale × T.

    With a linear operator that is one solve, and equals a global `EnOI`. One member is enough.

    Attributes:
        target: T, as for `EnOI`.
        scale: a factor on the variance.
        geometry: where the state is, if the target is or holds a `CorrelationTarget`.
        taper: the shape of that correlation.
    """

    target: AbstractTarget
    scale: Array = eqx.field(default=1.0, converter=as_float)
    geometry: AbstractGeometry | None = eqx.field(default=None, kw_only=True)
    taper: AbstractTaper = eqx.field(default=GaspariCohn(), kw_only=True)

    def __check_init__(self) -> None:
        require_geometry(self._covariance)

    @property
    def _covariance(self) -> StaticCovariance:
        return StaticCovariance(self.target, self.scale, self.geometry, self.taper)

    def solve(
        self, background: Background, innovation: Innovation, key: PRNGKeyArray | None
    ) -> Outcome:
        return self._globally(background, innovation)

    def update(
        self, forecast: CentredEnsemble, innovation: Innovation, key: PRNGKeyArray | None
    ) -> Update:
        if innovation.observation.operator.linear and self.geometry is None:
            return super().update(forecast, innovation, key)
        return minimise_cost(forecast, self._covariance, lambda x: x, innovation, _MOST_ITERATIONS)
