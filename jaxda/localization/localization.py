"""A geometry, a taper and a radius."""

import functools
import math
import operator
import warnings
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..foundation.arrays import (
    Values,
    as_float,
    as_optional_float,
    is_traced,
    require_range,
    safe_sqrt,
)
from ..observations.observation import Observation
from .geometry import AbstractGeometry
from .tapers import AbstractTaper, GaspariCohn

# Stands for no taper where each point has a radius, whose logarithm must be finite.
_BOUNDLESS = 1e15


def _as_limit(value: Values | None) -> tuple[float, ...] | None:
    return None if value is None else tuple(np.atleast_1d(value).astype(float).tolist())


@final
class Localization(eqx.Module):
    """Weights that fall with distance: ρ = taper(distance / radius).

    Attributes:
        geometry: a `StateSpace`; `Line`, `Ring`, `Grid`, `Points` or `Sphere`; or an
            `AbstractGeometry` of your own.
        radius: L, in the geometry's units: one number or one for each axis, which may be infinite;
            or one for each point, (state,) or (state, axes). On a `StateSpace`, one number is the
            horizontal radius in km.
        vertical_radius: in the units of a `StateSpace`'s or a `Sphere`'s vertical coordinate.
            Without it, a `StateSpace` is not tapered in the vertical.
        taper: `GaspariCohn()`, `Gaussian()`, or an `AbstractTaper` of your own.
        max_radius: neighbours are found out to this radius, and a larger one is refused. State it
            to tune, batch or change the radius of a large problem in one compiled kernel. On a
            `StateSpace` it is horizontal, or (horizontal, vertical).
        arc: measure along a periodic axis by the arc, as DAPPER does, and not by the chord. A taper
            that is wide for its ring then still reaches 0. It suits the local and serial filters;
            in the others, the tapered covariance can be indefinite.
    """

    geometry: AbstractGeometry
    radius: Array = eqx.field(converter=as_float)
    taper: AbstractTaper = eqx.field(default=GaspariCohn(), kw_only=True)
    max_radius: tuple[float, ...] | None = eqx.field(
        default=None, converter=_as_limit, static=True, kw_only=True
    )
    arc: bool = eqx.field(default=False, static=True, kw_only=True)
    vertical_radius: Array | None = eqx.field(
        default=None, converter=as_optional_float, kw_only=True
    )

    def __check_init__(self) -> None:
        if not isinstance(self.geometry, AbstractGeometry):
            raise ValueError(
                "A radius needs coordinates: give Localization a geometry (StateSpace, Line, "
                "Ring, Grid, Points or Sphere)."
            )
        if not isinstance(self.taper, AbstractTaper):
            raise ValueError(
                "The taper must be GaspariCohn(), Gaussian() or a subclass of AbstractTaper."
            )
        is_plain = type(self.geometry).embed is AbstractGeometry.embed
        if self.arc and not (is_plain and any(self.geometry.periods)):
            raise ValueError("Distance by the arc is for a Ring, or a grid with a periodic axis.")
        self.geometry.require_distances(vertical=False)
        if self.max_radius is not None:
            self._require_shape(self.limit.shape, each_point=False)
        self.check_radius(self.radius, self.vertical_radius, each_point=True)
        self._warn_of_shared_radius()

    @property
    def varies(self) -> bool:
        """Whether each point has a radius of its own."""
        return self._is_per_point(self.radius.shape)

    @property
    def limit(self) -> np.ndarray:
        """`max_radius`, as one number or one for each axis."""
        limit = np.array(np.inf if self.max_radius is None else self.max_radius)
        if self._leaves_vertical and limit.size in (1, 2) and limit.size != self._axis_count:
            vertical = limit[-1] if limit.size == 2 else np.inf
            return np.append(np.full(self._axis_count - 1, limit.flat[0]), vertical)
        return limit

    def full_radius(self, radius: Array | None = None, vertical: Array | None = None) -> Array:
        """A radius with its vertical part, if that is apart. None stands for this one's own."""
        radius = self.radius if radius is None else radius
        if self._has_every_axis(radius) or not self.geometry._ends_in_vertical():
            return radius
        if vertical is None and not self._leaves_vertical:
            return radius
        vertical = self.vertical_radius if vertical is None else vertical
        if vertical is None and self.radius.ndim == 1 and self._has_every_axis(self.radius):
            with jax.ensure_compile_time_eval():
                vertical = self.radius[-1]
        is_per_point = self._is_per_point(radius.shape)
        if vertical is None:
            vertical = as_float(_BOUNDLESS if is_per_point else np.inf)
        with jax.ensure_compile_time_eval():
            horizontal = radius if is_per_point else radius.reshape(())
            upward = jnp.broadcast_to(vertical.astype(radius.dtype), horizontal.shape)
            return jnp.stack([horizontal] * (self._axis_count - 1) + [upward], -1)

    def check_radius(
        self, radius: Array, vertical: Array | None = None, *, each_point: bool = False
    ) -> None:
        self._require_shape(radius.shape, each_point)
        require_range("radius", radius, 0)
        if vertical is not None:
            self.geometry.require_distances(vertical=True)
            require_range("vertical radius", vertical, 0)
            if vertical.ndim or self._has_every_axis(radius):
                raise ValueError(
                    "Give one vertical radius, beside a radius that is horizontal alone."
                )
        radius = self.full_radius(radius, vertical)
        if is_traced(radius):
            return
        if self._is_per_point(radius.shape) and not np.isfinite(radius).all():
            raise ValueError("A radius for each point must be finite.")
        largest = np.max(self.per_axis(np.asarray(radius)), 0)
        if (largest > self.limit.astype(radius.dtype)).any():
            raise ValueError(
                f"The radius {np.squeeze(largest)} is past max_radius "
                f"{np.squeeze(self.limit)}, out to which neighbours are found; raise "
                "`max_radius`."
            )

    def per_axis(self, radius: Array | np.ndarray) -> Float[Array, "1_or_state axes"]:
        """Of a radius that `full_radius` gave."""
        rows = len(radius) if self._is_per_point(radius.shape) else 1
        return radius.reshape(rows, -1) * np.ones(self._axis_count, np.int8)  # pyright: ignore[reportReturnType]

    def per_column(self, radius: Array) -> Float[Array, "1_or_state columns"]:
        return self.per_axis(radius)[:, np.array(self.geometry.axes)]

    def embedded(self, observation: Observation) -> tuple[Array, Array]:
        """The points of the state and of the observations, in the space of straight distances."""
        points, locations = self.geometry.embed(self.geometry.coordinates), observation.locations
        if locations is None:
            return points, _located(observation, points)
        if locations.shape[-1] != len(self.geometry.periods):
            raise ValueError(
                f"The locations have {locations.shape[-1]} coordinates each, but the geometry has "
                f"{len(self.geometry.periods)}."
            )
        return points, self.geometry.embed(jnp.where(jnp.isfinite(locations), locations, 0))

    def places(
        self, observation: Observation, nearest: Int[Array, " observed"] | None
    ) -> tuple[Array, Array]:
        """What `weights` takes: embedded points, then the logarithms of their own radii if any.

        An observation has the radius of the points that it reads, or of the one `nearest` to it.
        """
        points, observed = self.embedded(observation)
        if not self.varies:
            return points, observed
        log_radii = jnp.log(self.per_column(self.full_radius()))
        if observation.locations is None:
            observed_radii = _located(observation, log_radii)
        else:
            if nearest is None:
                nearest = ((observed[:, None] - points) ** 2).sum(-1).argmin(1)
            observed_radii = log_radii[nearest]
        return jnp.hstack([points, log_radii]), jnp.hstack([observed, observed_radii])

    def weights(
        self,
        first: Float[Array, "a columns"],
        second: Float[Array, "b columns"],
        radius: Array | None = None,
        *,
        symmetric: bool = True,
    ) -> Float[Array, "a b"]:
        """ρ between two sets of places, by another `radius` if one is given.

        With a radius for each point, it is that of the first places. Where ρ must be `symmetric`,
        it is the form of Paciorek and Schervish (2006), which keeps a covariance positive.
        """
        columns = len(self.geometry.axes)
        squares = [(first[:, None, i] - second[:, i]) ** 2 for i in range(columns)]
        squares = self._along_arcs(squares) if self.arc else squares
        if radius is None and self.varies:
            ours, theirs = (jnp.exp(2 * x[:, columns:].T) for x in (first, second))
            if not symmetric:
                return self.taper(
                    _total([s / r[:, None] for s, r in zip(squares, ours, strict=True)])
                )
            ours, theirs = ours[:, :, None], theirs[:, None]
            means = (ours + theirs) / 2
            overlap = jnp.sqrt(jnp.prod(jnp.sqrt(ours) * jnp.sqrt(theirs) / means, 0))
            return overlap * self.taper((jnp.stack(squares) / means).sum(0))
        radius = self.full_radius(radius)
        if radius.size == 1:
            return self.taper(_total(squares) * (1 / radius.reshape(())) ** 2)
        radii = self.per_column(radius)[0]
        return self.taper(_total([s * (1 / r) ** 2 for s, r in zip(squares, radii, strict=True)]))

    def _along_arcs(self, squares: list[Array]) -> list[Array]:
        arcs, chords = [], iter(squares)
        for period in self.geometry.periods:
            own = next(chords)
            if not period:
                arcs.append(own)
                continue
            half = safe_sqrt(own + next(chords)) * (math.pi / period)
            angle = jnp.arctan2(half, safe_sqrt(1 - half**2))
            arcs += [(angle * (period / math.pi)) ** 2 / 2] * 2
        return arcs

    def _warn_of_shared_radius(self) -> None:
        is_shared = self.geometry._ends_in_vertical() and self.full_radius().size == 1
        if is_shared and (is_traced(self.radius) or np.isfinite(self.radius).all()):
            warnings.warn(
                "This Sphere has a vertical coordinate, so its one radius applies both in km and "
                "in the vertical's units. Give `vertical_radius` too; it may be inf.",
                stacklevel=1,
            )

    @property
    def _leaves_vertical(self) -> bool:
        """Whether one radius is horizontal alone."""
        if not self.geometry._ends_in_vertical():
            return False
        return self.geometry._radius_is_horizontal or self.vertical_radius is not None

    @property
    def _axis_count(self) -> int:
        return max(self.geometry.axes) + 1

    def _has_every_axis(self, radius: Array) -> bool:
        return radius.ndim == 2 or 1 < radius.size == self._axis_count

    def _is_per_point(self, shape: tuple[int, ...]) -> bool:
        return shape not in ((), (1,), (self._axis_count,))

    def _require_shape(self, shape: tuple[int, ...], each_point: bool) -> None:
        size, axes = len(self.geometry.coordinates), self._axis_count
        if self._is_per_point(shape) and not (each_point and shape in ((size,), (size, axes))):
            also = f" or its {size} points" if each_point else ""
            raise ValueError(
                f"A radius must be one number, or one for each of the geometry's {axes} axes"
                f"{also}, but has shape {shape}."
            )


def _total(terms: list[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def _located(observation: Observation, table: Array) -> Array:
    observed = observation.operator.locate(table)
    if observed is None:
        raise ValueError(
            "A radius needs coordinates for the observations: with this operator, pass "
            "Observation(..., locations=...)."
        )
    return observed
