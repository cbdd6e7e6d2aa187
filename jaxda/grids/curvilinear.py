"""Bilinear interpolation on a two-dimensional grid of points on the sphere."""

import functools

import numpy as np

from .mesh import Mesh
from .sphere import flattened, rim, unit_vectors
from .stencils import Stencil


class Curvilinear:
    def __init__(self, latitude: np.ndarray, longitude: np.ndarray) -> None:
        self._positions = latitude, longitude

    @functools.cached_property
    def _search(self) -> tuple:
        from scipy.spatial import KDTree

        nodes = unit_vectors(*self._positions)
        cells, nodes = _cells(nodes), nodes.reshape(-1, 3)
        centres = np.asarray(sum(nodes[corner] for corner in cells.T)) / 4
        whole = np.isfinite(centres).all(1)
        if not whole.any():
            raise ValueError("A curvilinear grid needs at least 2 by 2 points with coordinates.")
        tree = KDTree(centres[whole], balanced_tree=False, compact_nodes=False)
        return nodes, cells[whole], tree

    def __call__(self, latitude: np.ndarray, longitude: np.ndarray) -> Stencil:
        (nodes, cells, tree), count = self._search, len(latitude)
        targets, left = unit_vectors(latitude, longitude), np.arange(count)
        found = Stencil(np.zeros((count, 4), int), np.full((count, 4), 0.25), np.zeros(count, bool))
        for ranks in [1], range(2, 7), range(7, 33):
            ranks = [rank for rank in ranks if rank <= tree.n]
            if not ranks or not len(left):
                break
            distances, nearby = tree.query(targets[left], ranks)
            for distance, cell in zip(distances.T, nearby.T, strict=True):
                corners = nodes[cells[cell]]
                size = np.linalg.norm(corners[:, :2] - corners[:, :1:-1], axis=-1).max(1)
                tried = np.flatnonzero(~found.inside[left] & (distance <= size))
                weights, hit = _bilinear_weights(corners[tried], targets[left[tried]])
                rows = left[tried[hit]]
                found.indices[rows], found.weights[rows] = cells[cell[tried[hit]]], weights[hit]
                found.inside[rows] = True
            left = left[~found.inside[left] & (distance <= 20 * size)]  # pyright: ignore[reportPossiblyUnboundVariable]
        if len(left):
            self._across_fold(latitude, longitude, left, found)
        return found

    def _across_fold(
        self, latitude: np.ndarray, longitude: np.ndarray, rows: np.ndarray, found: Stencil
    ) -> None:
        """Where an edge meets itself, as at a fold or round a pole, triangles close the gap."""
        edge = rim(self._positions[0].shape, 2)
        lat, lon = (x.ravel()[edge] for x in self._positions)
        if np.isfinite(lat).sum() > 2:
            own = Mesh(lat, lon)(latitude[rows], longitude[rows], snap=False)
            corners = np.unravel_index(edge[own.indices], self._positions[0].shape)
            apart = np.maximum(*(np.ptp(x, axis=1) for x in corners)) > 1
            hit = own.inside & apart
            found.indices[rows[hit]] = edge[own.indices[hit][:, [0, 1, 2, 0]]]
            found.weights[rows[hit]] = np.pad(own.weights[hit], ((0, 0), (0, 1)))
            found.inside[rows[hit]] = True


def _cells(nodes: np.ndarray) -> np.ndarray:
    """The four corners of each cell, with cells across the seam where the grid goes round."""
    index = np.arange(nodes[..., 0].size, dtype=np.int32).reshape(nodes.shape[:2])
    for axis in (0, 1):
        if index.shape[axis] > 3:
            first, second, last = (nodes.take(i, axis) for i in (0, 1, -1))
            seam, step = (np.linalg.norm(x - first, axis=-1) for x in (last, second))
            known = np.isfinite(seam + step)
            if known.any() and seam[known].sum() <= 1.5 * step[known].sum():
                index = np.concatenate([index, index.take([0], axis)], axis)
    corners = index[:-1, :-1], index[:-1, 1:], index[1:, :-1], index[1:, 1:]
    return np.stack(corners, -1).reshape(-1, 4)


def _bilinear_weights(corners: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Invert the bilinear map by Newton's method, on a map centred on each target."""
    flat = flattened(corners, targets)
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
