"""Where the entries of a state are.

Each geometry places them in a Euclidean space, so distance on a ring or a sphere is the chord.
With arc distance a taper matrix can be indefinite.
"""

import abc
from collections.abc import Sequence
from typing import ClassVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..foundation.arrays import Values, as_float, is_traced, require_count
from ..grids.sphere import in_space
from ..grids.wrapping import Wrapping, on_circles
from .layout import StateLayout


class AbstractGeometry(eqx.Module):
    """Where each value of the state is, so that a localization can measure distances.

    A subclass sets the two fields in its `__init__`. It defines `embed` too if the distance to
    taper by is not the straight line between coordinates.

    Attributes:
        coordinates: (state, axes).
        periods: each axis's period, or None.
    """

    coordinates: Array
    periods: tuple[float | None, ...] = eqx.field(static=True)
    # Whether one radius leaves the vertical untapered, and does not apply along it too.
    _radius_is_horizontal: ClassVar[bool] = False

    @abc.abstractmethod
    def __init__(self) -> None:
        """Set `coordinates` and `periods` from the subclass's own arguments.

        For example, `self.coordinates = jnp.asarray(xy)` and `self.periods = (None, None)`.
        """

    def __check_init__(self) -> None:
        if self.coordinates.ndim != 2 or self.coordinates.shape[1] != len(self.periods):
            raise ValueError(
                f"Coordinates on {len(self.periods)} axes must have shape (state, "
                f"{len(self.periods)}), but have shape {self.coordinates.shape}."
            )
        if not is_traced(self) and not np.isfinite(self.coordinates).all():
            raise ValueError("The coordinates of the state must be finite.")

    @property
    def axes(self) -> tuple[int, ...]:
        """For each embedded column, which entry of the radius applies."""
        if type(self).embed is not AbstractGeometry.embed:
            return (0,) * jax.eval_shape(self.embed, self.coordinates).shape[-1]
        return _axis_of_each_column(self.periods)

    @property
    def layout(self) -> StateLayout:
        """The state as fields. A flat array has one."""
        return StateLayout.single((len(self.coordinates),))

    def require_distances(self, vertical: bool) -> None:
        """Raise if a radius, and a vertical radius if there is one, has nothing to measure."""
        if vertical and not self._ends_in_vertical():
            raise ValueError(
                "A vertical radius needs a StateSpace with levels, or a Sphere with a vertical "
                "coordinate. On other geometries, give a radius for each axis."
            )

    def _ends_in_vertical(self) -> bool:
        """Whether the last coordinate is a height, depth or level."""
        return False

    def embed(self, coordinates: Float[Array, "... axes"]) -> Float[Array, "... columns"]:
        """Points of a space in which straight-line distance is the one to taper by."""
        return on_circles(jnp.asarray(coordinates), self.periods)


class AbstractRegularGeometry(AbstractGeometry):
    _shape: tuple[int, ...] = eqx.field(static=True)

    @property
    def layout(self) -> StateLayout:
        axes = zip(self._shape, self.periods, strict=True)
        return StateLayout.single(self._shape, tuple(n if period else None for n, period in axes))


@final
class Line(AbstractRegularGeometry):
    """`size` points, one unit apart, from 0."""

    def __init__(self, size: int) -> None:
        require_count("size", size, 1)
        self.coordinates, self.periods = as_float(np.arange(size)[:, None]), (None,)
        self._shape = (size,)


@final
class Ring(AbstractRegularGeometry):
    """`size` points, one unit apart around a circle."""

    def __init__(self, size: int) -> None:
        require_count("size", size, 1)
        self.coordinates, self.periods = as_float(np.arange(size)[:, None]), (float(size),)
        self._shape = (size,)


@final
class Grid(AbstractRegularGeometry):
    """A regular grid from 0, flattened with its last axis fastest.

    Args:
        shape: points along each axis.
        spacing: the distance between them; one number, or one for each axis.
        periodic: whether the ends join; one flag, or one for each axis.
    """

    def __init__(
        self,
        shape: Sequence[int],
        *,
        spacing: float | Sequence[float] = 1.0,
        periodic: bool | Sequence[bool] = False,
    ) -> None:
        steps, joined = np.broadcast_to(spacing, len(shape)), np.broadcast_to(periodic, len(shape))
        self.coordinates = as_float(np.indices(shape).reshape(len(shape), -1).T * steps)
        self._shape = tuple(int(size) for size in shape)
        lengths = zip(steps * np.array(shape), joined, strict=True)
        self.periods = tuple(float(length) if join else None for length, join in lengths)


@final
class Points(AbstractGeometry):
    """Free coordinates.

    Args:
        coordinates: (state, axes), or (state,) on one axis.
        periods: each axis's period, or None.
    """

    def __init__(
        self, coordinates: Values, *, periods: Sequence[float | None] | None = None
    ) -> None:
        coordinates = as_float(coordinates)
        with jax.ensure_compile_time_eval():
            self.coordinates = coordinates[:, None] if coordinates.ndim < 2 else coordinates
        self.periods = (None,) * self.coordinates.shape[1] if periods is None else tuple(periods)


@final
class Sphere(AbstractGeometry):
    """Points on the Earth. The radius is in km; with `vertical` it is (km, vertical units).

    Args:
        latitude: degrees north, (state,).
        longitude: degrees east, (state,).
        vertical: depth, height or level, (state,).
    """

    def __init__(self, latitude: Values, longitude: Values, vertical: Values | None = None) -> None:
        columns = [as_float(x) for x in (latitude, longitude, vertical) if x is not None]
        if len({column.shape for column in columns}) > 1 or columns[0].ndim != 1:
            raise ValueError("Sphere takes flat coordinates, one for each entry of the state.")
        if not is_traced(columns) and (np.abs(columns[0]) > 90.001).any():
            raise ValueError("A latitude is past ±90: Sphere takes (latitude, longitude).")
        with jax.ensure_compile_time_eval():
            self.coordinates = jnp.stack(columns, 1)
        self.periods = (None,) * len(columns)

    @property
    def axes(self) -> tuple[int, ...]:
        return (0, 0, 0, 1)[: len(self.periods) + 1]

    def _ends_in_vertical(self) -> bool:
        return len(self.periods) == 3

    def embed(self, coordinates: Array) -> Array:
        return _embed_on_earth(coordinates)


class FieldPositions(AbstractGeometry):
    """Where the values of named fields are: on the Earth or on axes of their own, then vertically.

    A `StateSpace` is one of these. An analysis of files uses one with no points, since the
    positions of a window's values come with the window.
    """

    _on_earth: bool = eqx.field(static=True)
    _has_vertical: bool = eqx.field(static=True)
    _wrapping: Wrapping | None = eqx.field(static=True)
    _radius_is_horizontal: ClassVar[bool] = True

    def __init__(
        self,
        coordinates: Values,
        on_earth: bool,
        has_vertical: bool,
        wrapping: Wrapping | None = None,
    ) -> None:
        self.coordinates = as_float(coordinates)
        periods = () if wrapping is None else wrapping.periods
        self.periods = periods + (None,) * (self.coordinates.shape[1] - len(periods))
        self._wrapping = wrapping
        self._on_earth = on_earth
        self._has_vertical = has_vertical

    @property
    def on_earth(self) -> bool:
        """Whether the first two coordinates are latitude and longitude."""
        return self._on_earth

    @property
    def axes(self) -> tuple[int, ...]:
        if self._on_earth:
            return (0, 0, 0, 1)[: len(self.periods) + 1]
        return _axis_of_each_column(self.periods)

    @property
    def layout(self) -> StateLayout:
        return StateLayout(StateLayout.single((len(self.coordinates),)).fields, is_named=True)

    def _ends_in_vertical(self) -> bool:
        return self._has_vertical

    def embed(self, coordinates: Array) -> Array:
        if self._wrapping is None:
            return _embed_on_earth(coordinates) if self._on_earth else coordinates
        coordinates = jnp.asarray(coordinates)
        horizontal_axes = len(self._wrapping.periods)
        horizontal = self._wrapping.embed(coordinates[..., :horizontal_axes])
        return jnp.concatenate([horizontal, coordinates[..., horizontal_axes:]], -1)


def _axis_of_each_column(periods: Sequence[float | None]) -> tuple[int, ...]:
    """A periodic axis is embedded as a circle, in two columns."""
    return tuple(i for i, period in enumerate(periods) for _ in range(2 if period else 1))


def _embed_on_earth(coordinates: Array) -> Array:
    coordinates = jnp.asarray(coordinates)
    horizontal = in_space(coordinates[..., 0], coordinates[..., 1])
    return jnp.concatenate([horizontal, coordinates[..., 2:]], -1)
