"""Points on the sphere."""

from typing import Any, TypeVar

import numpy as np
from jaxtyping import Array

EARTH_RADIUS_KM = 6371.0

Degrees = TypeVar("Degrees", np.ndarray, Array)


def unit_vectors(latitude: Degrees, longitude: Degrees) -> Degrees:
    """(..., 3), in JAX for JAX arrays, and else in NumPy's float64."""
    xp: Any = latitude.__array_namespace__() if isinstance(latitude, Array) else np
    dtype = None if isinstance(latitude, Array) else float
    lat = xp.radians(xp.asarray(latitude, dtype))
    lon = xp.radians(xp.asarray(longitude, dtype))
    return xp.stack([xp.cos(lat) * xp.cos(lon), xp.cos(lat) * xp.sin(lon), xp.sin(lat)], -1)


def in_space(latitude: Degrees, longitude: Degrees) -> Degrees:
    """Positions on the Earth as (..., 3) in km, between which a straight line is the chord."""
    return EARTH_RADIUS_KM * unit_vectors(latitude, longitude)


def degrees(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x))


def flattened(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """(centres, k, 3) points as (k, 2, centres), east and north on a map about each centre."""
    turn = np.arctan2(centres[:, 1], centres[:, 0])
    east = np.stack([-np.sin(turn), np.cos(turn), np.zeros_like(turn)], -1)
    frame = np.stack([east, np.cross(centres, east)], -1)
    return np.ascontiguousarray(np.moveaxis(points @ frame, 0, -1))


def rim(shape: tuple[int, ...], width: int) -> np.ndarray:
    """The flat indices within `width` of an edge, the innermost first."""
    rings = np.minimum.outer(
        *(np.minimum(np.arange(n), np.arange(n)[::-1]).clip(0, width).astype("i1") for n in shape)
    )
    return np.concatenate([np.flatnonzero(rings == ring) for ring in reversed(range(width))])
