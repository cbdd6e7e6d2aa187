"""Strong-constraint four-dimensional variational assimilation."""

import dataclasses
from typing import final

import equinox as eqx
from jaxtyping import Array, PRNGKeyArray

from ..covariance.targets import AbstractTarget, reads_spread
from ..filters.results import Update
from ..filters.static import require_static
from ..filters.variational import StaticCovariance, minimise_cost, require_geometry
from ..foundation.arrays import as_float, require_count
from ..localization.geometry import AbstractGeometry
from ..localization.tapers import AbstractTaper, GaspariCohn
from .base import AbstractWindowMethod, Window


@final
class Var4D(AbstractWindowMethod):
    """The start of the window that minimises ½‖v‖² + ½‖y − H M(x̄ + B^½v)‖²_R⁻¹, B = scale × T.

    The tangent and adjoint of the model M are JAX's own. One member is enough.

    Attributes:
        target: T, as for `EnOI`.
        scale: a factor on the variance.
        iterations: the most Gauss–Newton steps, or outer loops. The gradient of a run is that of
            the minimum, so it is right only if they are enough to reach it.
        geometry: where the state is, if the target is or holds a `CorrelationTarget`.
        taper: the shape of that correlation.
    """

    target: AbstractTarget
    scale: Array = eqx.field(default=1.0, converter=as_float, kw_only=True)
    iterations: int = eqx.field(default=30, static=True, kw_only=True)
    geometry: AbstractGeometry | None = eqx.field(default=None, kw_only=True)
    taper: AbstractTaper = eqx.field(default=GaspariCohn(), kw_only=True)

    def __check_init__(self) -> None:
        require_static(self.target, self.scale)
        require_count("iterations", self.iterations, 1)
        require_geometry(self._covariance)

    @property
    def _covariance(self) -> StaticCovariance:
        return StaticCovariance(self.target, self.scale, self.geometry, self.taper)

    def _fewest_members(self) -> int:
        return 1 + reads_spread(self.target)

    def fit(self, window: Window, key: PRNGKeyArray | None) -> Update:
        start, to_end, innovation = window
        update = minimise_cost(
            start,
            self._covariance,
            lambda state: to_end(state[None])[0],
            innovation,
            self.iterations,
        )
        return dataclasses.replace(update, converged=True)
