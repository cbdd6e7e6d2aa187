"""What the distances between a grid's points show: its periodic edges, and its cells' areas."""

import numpy as np

from .sphere import unit_vectors

# Models repeat at most so many columns at a periodic edge, as a halo.
_WIDEST_OVERLAP = 8
# Ends are joined if the gap between them is at most so many ordinary steps.
_JOINED_GAP = 1.5
# Two columns are the same if they are within this share of a step.
_SAME_PLACE = 0.01
_MESH_NEIGHBOURS = 4


def period_along(latitude: np.ndarray, longitude: np.ndarray, axis: int) -> int | None:
    """After how many cells a grid of rows and columns comes back to its start, if it does."""
    size = latitude.shape[axis]
    if size < 3:
        return None

    def gap(one: int, other: int) -> float:
        ends = [unit_vectors(latitude.take(i, axis), longitude.take(i, axis)) for i in (one, other)]
        distances = np.linalg.norm(ends[0] - ends[1], axis=-1)
        known = distances[np.isfinite(distances)]
        return float(np.median(known)) if known.size else np.nan

    step = max(gap(0, 1), gap(size - 2, size - 1))
    if not step > 0:
        return None
    for period in range(size - 1, max(size - 1 - _WIDEST_OVERLAP, 2), -1):
        if gap(0, period) < _SAME_PLACE * step:
            return period
    return size if gap(0, size - 1) <= _JOINED_GAP * step else None


def cell_areas(places: np.ndarray, shape: tuple[int, ...] | None) -> np.ndarray:
    """From (columns, coordinates) places, on a grid of this shape or, with None, on a mesh."""
    if not places.shape[1]:
        return np.ones(len(places))
    areas = _areas_on_mesh(places) if shape is None else _areas_on_grid(places, shape)
    known = np.isfinite(areas)
    return np.where(known, areas, np.median(areas[known]) if known.any() else 1.0)


def _areas_on_grid(places: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    gridded = places.reshape(*shape, -1)
    areas = np.ones(shape)
    for axis in np.flatnonzero(np.array(shape) > 1):
        steps = np.moveaxis(np.linalg.norm(np.diff(gridded, axis=axis), axis=-1), axis, 0)
        padded = np.concatenate([steps[:1], steps, steps[-1:]])
        areas *= np.moveaxis((padded[1:] + padded[:-1]) / 2, 0, axis)
    return areas.ravel()


def _areas_on_mesh(places: np.ndarray) -> np.ndarray:
    """The squared distance to a point's neighbours stands in for the area of its cell."""
    from scipy.spatial import KDTree

    placed = np.isfinite(places).all(1)
    areas = np.full(len(places), np.nan)
    if placed.sum() > _MESH_NEIGHBOURS:
        distances = KDTree(places[placed]).query(places[placed], _MESH_NEIGHBOURS + 1)[0]
        areas[placed] = np.mean(distances, 1) ** 2
    return areas
