"""Points on the unit sphere."""

import numpy as np


def unit_vectors(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    lat, lon = (np.radians(np.asarray(x, float)) for x in (latitude, longitude))
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1)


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
