"""Methods whose covariance is given, and does not come from the members."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..covariance.factored import Factors, solve_factored
from ..covariance.points import Background, StatePoints
from ..covariance.targets import AbstractTarget, reads_spread, require_target
from ..foundation.arrays import require_range, safe_sqrt
from ..linalg.lowrank import Woodbury
from ..observations.innovation import Innovation
from .streaming import AbstractStreamingFilter, Outcome


class AbstractStaticFilter(AbstractStreamingFilter):
    """B = scale × T. Every member moves as their mean does, so one is enough."""

    target: eqx.AbstractVar[AbstractTarget]
    scale: eqx.AbstractVar[Array]

    def __check_init__(self) -> None:
        require_static(self.target, self.scale)

    def _fewest_members(self) -> int:
        return 1 + reads_spread(self.target)

    def sums(self, points: StatePoints) -> PyTree:
        return None

    def _globally(self, background: Background, innovation: Innovation) -> Outcome:
        points, zero = background.points, 0 * self.scale
        assert points.target is not None
        factors = Factors(zero, self.scale)
        if points.target.ndim == 2:
            factors = Factors(zero, None, _patterns, safe_sqrt(self.scale))
        departures = jnp.broadcast_to(innovation.departure, innovation.anomalies.shape)
        solved = solve_factored(
            factors, points, innovation, departures, solver=Woodbury(), kept=None, distinct=False
        )
        return Outcome(*solved)


def require_static(target: object, scale: Array) -> None:
    require_target(target)
    require_range("scale", scale, 0)
    if scale.ndim:
        raise ValueError("The scale must be one number; use jax.vmap for several.")


def _patterns(points: StatePoints) -> Array:
    assert points.target is not None
    return points.target
