"""What filters with a localization share: their neighbour tables, and the check of their radius."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..covariance.local import LocalSolve, LocalTransform
from ..covariance.points import Background
from ..covariance.tapered import TaperedCovariance
from ..covariance.tapered_solve import solve_tapered
from ..covariance.targets import correlation_radius_of, parts_of
from ..foundation.arrays import LAYOUT, require_count
from ..foundation.status import Cause, Status, fail_where, first_of
from ..linalg.krylov import Estimate
from ..localization.localization import Localization
from ..localization.prepared import PreparedObservation, prepare
from ..observations.innovation import Innovation
from ..observations.observation import Observation
from .streaming import AbstractStreamingFilter, Outcome, target_of


class AbstractLocalizedFilter(AbstractStreamingFilter):
    localization: eqx.AbstractVar[Localization | None]

    def __check_init__(self) -> None:
        if self.localization is not None:
            require_localization(self.localization)

    def prepare(self, observation: Observation) -> Observation:
        if self.localization is None:
            return observation
        return prepare(self.localization, observation, radii_of(self), getattr(self, "patch", 1))

    def _radii(self) -> list[Array | None]:
        """None stands for the localization's own."""
        target = target_of(self)
        parts = () if target is None else parts_of(target)
        radii = [correlation_radius_of(part) for part in parts]
        return [None, *(radius for radius in radii if radius is not None)]

    def _check(self, observation: Observation, size: int) -> Status:
        status = super()._check(observation, size)
        if self.localization is None:
            return status
        points = len(self.localization.geometry.coordinates)
        if points != size:
            raise ValueError(
                f"The geometry has {points} points, but the state has {size} values; {LAYOUT}."
            )
        limit = jnp.inf
        if isinstance(observation, PreparedObservation):
            limit = observation.neighbours.max_radius
            fits = observation.neighbours.fit(self.localization)
            status = first_of(status, fail_where(~fits, Cause.BAD_GEOMETRY))
        for radius in map(self.localization.per_axis, radii_of(self)):
            allowed = (radius > 0) & (radius <= limit * (1 + 1e-6))
            status = first_of(status, fail_where(~allowed.all(), Cause.BAD_RADIUS))
        return status


class AbstractLocalFilter(AbstractLocalizedFilter):
    """A filter that solves at each place, with the observations' weights tapered."""

    localization: Localization
    patch: int = eqx.field(default=1, static=True, kw_only=True)

    def __check_init__(self) -> None:
        require_localization(self.localization)
        require_count("patch", self.patch, 1)

    def _solves_among_observations(self) -> bool:
        return False

    def _locally(
        self, solve: LocalSolve, background: Background, innovation: Innovation
    ) -> Outcome:
        assert background.network is not None
        correction = LocalTransform(self.localization, solve, background.network.places, innovation)
        return Outcome(correction, tapered_likelihood(self.localization, background, innovation))


def tapered_likelihood(
    localization: Localization, background: Background, innovation: Innovation
) -> Estimate:
    """That of ρ∘P. Where nothing reads it, the compiler drops it."""
    covariance = TaperedCovariance.of_ensemble(localization, innovation.departure.dtype)
    return solve_tapered(covariance, background, innovation, innovation.departure[None])[1]


def radii_of(filter: AbstractLocalizedFilter) -> list[Array]:
    """Those of all its tapers, each with its vertical part."""
    assert filter.localization is not None
    return [filter.localization.full_radius(radius) for radius in filter._radii()]


def require_localization(localization: object) -> None:
    if not isinstance(localization, Localization):
        raise ValueError(
            "A radius needs coordinates: pass Localization(geometry, radius), with a geometry "
            "such as Ring(size) or Grid(shape)."
        )
