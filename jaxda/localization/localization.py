"""A geometry, a taper and a radius."""

import functools
import math
import operator
from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..foundation.arrays import Values, as_float, is_traced, require_range, safe_sqrt
from ..observations.observation import Observation
from .geometry import AbstractGeometry
from .tapers import AbstractTaper, GaspariCohn


def _as_limit(value: Values | None) -> tuple[float, ...] | None:
    return None if value is None else tuple(np.atleast_1d(value).astype(float).tolist())


@final
class Localization(eqx.Module):
    """Weights that fall with distance: ρ = taper(distance / radius).

    Attributes:
        geometry: `Line`, `Ring`, `Grid`, `Points`, `Sphere`, or an `AbstractGeometry` of your own.
        radius: L, in the geometry's units: one number or one for each axis, which may be infinite;
            or one for each point, (state,) or (state, axes).
        taper: `GaspariCohn()`, `Gaussian()`, or an `AbstractTaper` of your own.
        max_radius: neighbours are found out to this radius, and a larger one is refused. State it
            to tune, batch or change the radius of a large problem in one compiled kernel.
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

    def __check_init__(self) -> None:
        if not isinstance(self.geometry, AbstractGeometry):
            raise ValueError(
                "A radius needs coordinates: give Localization a geometry (Line, Ring, Grid, "
                "Points or Sphere)."
            )
        if not isinstance(self.taper, AbstractTaper):
            raise ValueError(
                "The taper must be GaspariCohn(), Gaussian() or a subclass of AbstractTaper."
            )
        is_plain = type(self.geometry).embed is AbstractGeometry.embed
        if self.arc and not (is_plain and any(self.geometry.periods)):
            raise ValueError("Distance by the arc is for a Ring, or a grid with a periodic axis.")
        if self.max_radius is not None:
            self._require_shape(np.shape(self.max_radius), each_point=False)
        self.check_radius(self.radius, each_point=True)

    @property
    def varies(self) -> bool:
        """Whether each point has a radius of its own."""
        return self._is_per_point(self.radius.shape)

    def check_radius(self, radius: Array, *, each_point: bool = False) -> None:
        self._require_shape(radius.shape, each_point)
        require_range("radius", radius, 0)
        if is_traced(radius):
            return
        if self._is_per_point(radius.shape) and not np.isfinite(radius).all():
            raise ValueError("A radius for each point must be finite.")
        largest = np.max(self.per_axis(np.asarray(radius)), 0)
        if self.max_radius and (largest > np.asarray(self.max_radius, radius.dtype)).any():
            raise ValueError(
                f"The radius {np.squeeze(largest)} is past max_radius "
                f"{np.squeeze(self.max_radius)}, out to which neighbours are found; raise "
                "`max_radius`."
            )

    def per_axis(self, radius: Array | np.ndarray) -> Float[Array, "1_or_state axes"]:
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
        own = jnp.log(self.per_column(self.radius))
        if observation.locations is None:
            theirs = _located(observation, own)
        else:
            squares = ((observed[:, None] - points) ** 2).sum(-1) if nearest is None else None
            theirs = own[nearest if squares is None else squares.argmin(1)]
        return jnp.hstack([points, own]), jnp.hstack([observed, theirs])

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
        radius = self.radius if radius is None else radius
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

    @property
    def _axis_count(self) -> int:
        return max(self.geometry.axes) + 1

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
