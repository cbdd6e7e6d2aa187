"""Where the entries of a state are.

Each geometry places them in a Euclidean space, so distance on a ring or a sphere is the chord.
With arc distance a taper matrix can be indefinite.
"""

import abc
import math
from collections.abc import Sequence
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..foundation.arrays import Values, as_float, is_traced, require_count

EARTH_RADIUS_KM = 6371.0


class AbstractGeometry(eqx.Module):
    """Where the state is. A subclass sets the two fields, and may define `embed`.

    Attributes:
        coordinates: (state, axes).
        periods: each axis's period, or None.
    """

    coordinates: Array
    periods: tuple[float | None, ...] = eqx.field(static=True)

    @abc.abstractmethod
    def __init__(self) -> None: ...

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
        return tuple(i for i, period in enumerate(self.periods) for _ in range(2 if period else 1))

    def embed(self, coordinates: Float[Array, "... axes"]) -> Float[Array, "... columns"]:
        """Points of a space in which straight-line distance is the one to taper by."""
        columns = []
        for position, period in zip(jnp.unstack(coordinates, axis=-1), self.periods, strict=True):
            if period:
                angle, radius = position * (2 * math.pi / period), period / (2 * math.pi)
                columns += [radius * jnp.cos(angle), radius * jnp.sin(angle)]
            else:
                columns.append(position)
        return jnp.stack(columns, -1)


class AbstractRegularGeometry(AbstractGeometry):
    _shape: tuple[int, ...] = eqx.field(static=True)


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

    def embed(self, coordinates: Array) -> Array:
        lat, lon = jnp.radians(coordinates[..., 0]), jnp.radians(coordinates[..., 1])
        unit = jnp.stack(
            [jnp.cos(lat) * jnp.cos(lon), jnp.cos(lat) * jnp.sin(lon), jnp.sin(lat)], -1
        )
        return jnp.concatenate([EARTH_RADIUS_KM * unit, coordinates[..., 2:]], -1)
