"""Which grid points surround an observation, and their multilinear weights. NumPy, run once."""

from typing import Any, NamedTuple

import numpy as np


class Stencil(NamedTuple):
    indices: np.ndarray  # (observed, corners), into the flattened grid
    weights: np.ndarray  # (observed, corners)
    inside: np.ndarray  # (observed,)

    def times(self, inner: "Stencil", inner_size: int) -> "Stencil":
        """The stencil on the product of two grids; `inner` varies fastest."""
        shape = len(self.inside), self.indices.shape[1] * inner.indices.shape[1]
        indices = self.indices[:, :, None] * inner_size + inner.indices[:, None]
        weights = self.weights[:, :, None] * inner.weights[:, None]
        return Stencil(indices.reshape(shape), weights.reshape(shape), self.inside & inner.inside)

    def over_water(self, wet: np.ndarray) -> tuple["Stencil", np.ndarray]:
        """Weights on wet corners only, and which observations lie nearest to a dry one."""
        weights = self.weights * wet[self.indices]
        on_land = weights.max(1) < self.weights.max(1) - 1e-9
        total = weights.sum(1, keepdims=True)
        return self._replace(weights=weights / np.where(total > 0, total, 1)), on_land


def axis_stencil(axis: np.ndarray, positions: np.ndarray, period: float | None = None) -> Stencil:
    """Linear interpolation on an axis in any order. With a period, its ends may join."""
    # Coordinates stored as float32 must still match the table's decimals at the grid's edge.
    slack = 2e-7 * np.abs(axis).max() if np.asarray(axis).dtype == np.float32 else 0
    axis, positions = np.asarray(axis, float), np.asarray(positions, float)
    slack += 1e-12 * np.abs(axis).max()
    if not np.isfinite(axis).all() or len(np.unique(axis)) < len(axis):
        raise ValueError("The coordinates along an axis must be finite and distinct.")
    order = np.argsort(axis if period is None else axis % period)
    nodes = axis[order] if period is None else axis[order] % period
    if period is not None:
        gaps = np.diff(nodes, append=nodes[0] + period)
        widest = gaps.argmax()
        closed = len(nodes) > 2 and gaps[widest] <= 1.5 * np.delete(gaps, widest).max()
        order, start = np.roll(order, -widest - 1), nodes[(widest + 1) % len(nodes)]
        nodes = (axis[order] - start + slack) % period - slack
        positions = (positions - start + slack) % period - slack
        if closed:
            order, nodes = np.append(order, order[0]), np.append(nodes, period)
    inside = (positions >= nodes[0] - slack) & (positions <= nodes[-1] + slack)
    place = np.interp(np.where(inside, positions, nodes[0]), nodes, np.arange(len(nodes)))
    below = np.minimum(place.astype(int), max(len(nodes) - 2, 0))
    corners = np.stack([below, np.minimum(below + 1, len(nodes) - 1)], 1)
    return Stencil(order[corners], np.stack([1 - (place - below), place - below], 1), inside)


def unit_vectors(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    lat, lon = np.radians(latitude), np.radians(longitude)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1)


def curvilinear_stencil(
    grid_latitude: np.ndarray,
    grid_longitude: np.ndarray,
    latitude: np.ndarray,
    longitude: np.ndarray,
) -> Stencil:
    """Bilinear interpolation on a two-dimensional grid of points on the sphere."""
    from scipy.spatial import KDTree

    nodes = unit_vectors(grid_latitude.astype(float), grid_longitude.astype(float))
    cells = _cells(nodes)
    nodes = nodes.reshape(-1, 3)
    cells = cells[np.isfinite(nodes[cells]).all((1, 2))]
    if not len(cells):
        raise ValueError("A curvilinear grid needs at least 2 by 2 points with coordinates.")
    unsolved = np.flatnonzero(
        np.isfinite(latitude) & (np.abs(latitude) <= 90) & np.isfinite(longitude)
    )
    targets = unit_vectors(latitude, longitude)
    found = Stencil(
        np.zeros((len(targets), 4), int),
        np.full((len(targets), 4), 0.25),
        np.zeros(len(targets), bool),
    )
    tries: Any = list(range(1, min(16, len(cells)) + 1))
    nearby = np.asarray(KDTree(nodes[cells].mean(1)).query(targets[unsolved], tries)[1])
    for attempt in range(len(tries)):
        corners = cells[nearby[:, attempt]]
        weights, hit = _bilinear_weights(nodes[corners], targets[unsolved])
        solved = unsolved[hit]
        found.indices[solved], found.weights[solved] = corners[hit], weights[hit]
        found.inside[solved] = True
        unsolved, nearby = unsolved[~hit], nearby[~hit]
    return found


def _cells(nodes: np.ndarray) -> np.ndarray:
    """The four corners of each cell, with cells across the seam where the grid goes round."""
    index = np.arange(nodes[..., 0].size).reshape(nodes.shape[:2])
    for axis in (0, 1):
        if index.shape[axis] > 3:
            first, second, last = (nodes.take(i, axis) for i in (0, 1, -1))
            seam, step = (np.nansum(np.linalg.norm(x - first, axis=-1)) for x in (last, second))
            if seam <= 1.5 * step:
                index = np.concatenate([index, index.take([0], axis)], axis)
    corners = index[:-1, :-1], index[:-1, 1:], index[1:, :-1], index[1:, 1:]
    return np.stack(corners, -1).reshape(-1, 4)


def _bilinear_weights(corners: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Invert the bilinear map by Newton's method, on a map centred on each target."""
    x, y, z = targets.T
    turn = np.arctan2(y, x)
    east = np.stack([-np.sin(turn), np.cos(turn), np.zeros_like(z)], -1)
    flat = np.einsum("oce,ope->cpo", corners, np.stack([east, np.cross(targets, east)], 1))
    origin, along, across = flat[0], flat[1] - flat[0], flat[2] - flat[0]
    twist = flat[3] - flat[1] - across
    s, t = np.full((2, len(targets)), 0.5)
    with np.errstate(all="ignore"):
        for _ in range(12):
            miss = origin + s * along + t * across + s * t * twist
            ds, dt = along + t * twist, across + s * twist
            determinant = ds[0] * dt[1] - ds[1] * dt[0]
            s = s - (miss[0] * dt[1] - miss[1] * dt[0]) / determinant
            t = t - (ds[0] * miss[1] - ds[1] * miss[0]) / determinant
        miss = np.hypot(*(origin + s * along + t * across + s * t * twist))
    # An edge along a parallel bows away from its chord, by up to a few hundredths of a cell.
    hit = (np.maximum(abs(s - 0.5), abs(t - 0.5)) <= 0.52) & (miss < 1e-9)
    hit &= np.einsum("oe,oe->o", corners[:, 0], targets) > 0
    s, t = s.clip(0, 1), t.clip(0, 1)
    return np.stack([(1 - s) * (1 - t), s * (1 - t), (1 - s) * t, s * t], 1), hit
