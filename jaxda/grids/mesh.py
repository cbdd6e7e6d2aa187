"""Linear interpolation among scattered points on the sphere."""

import functools
import itertools

import numpy as np

from .sphere import flattened, unit_vectors
from .stencils import Stencil


class Mesh:
    """In the given triangles, or else in the Delaunay triangle of the nearest points."""

    def __init__(
        self, latitude: np.ndarray, longitude: np.ndarray, triangles: np.ndarray | None = None
    ) -> None:
        nodes = unit_vectors(latitude, longitude)
        self._nodes, self._triangles = nodes, triangles
        self._placed = np.flatnonzero(np.isfinite(nodes).all(1))

    @functools.cached_property
    def _trees(self) -> tuple:
        from scipy.spatial import KDTree

        centres = None if self._triangles is None else self._nodes[self._triangles].mean(1)
        return tuple(
            None if x is None else KDTree(x, balanced_tree=False, compact_nodes=False)
            for x in (self._nodes[self._placed], centres)
        )

    def __call__(self, latitude: np.ndarray, longitude: np.ndarray, snap: bool = True) -> Stencil:
        targets, (nodes, centres) = unit_vectors(latitude, longitude), self._trees
        distance, nearest = nodes.query(targets)
        gaps = nodes.query(nodes.data[nearest], [min(k, nodes.n) for k in (2, 7)])[0]
        found = Stencil(
            np.repeat(self._placed[nearest, None], 3, 1),
            np.tile([1.0, 0, 0], (len(targets), 1)),
            np.zeros(len(targets), bool),
        )
        # Farther than this from any point is a hole, such as a continent.
        left = np.flatnonzero((distance <= 1.5 * gaps[:, 1]) & (distance > 1e-9))
        for count in (6, 12, 24) if centres is None else (4, 32):
            count = min(count, (nodes if centres is None else centres).n)
            for rows in np.array_split(left, 1 + len(left) * count**3 // 2**21):
                if len(rows) and (centres is not None or count > 2):
                    self._solve(targets, rows, count, found)
            left = left[~found.inside[left]]
        # An outer cell reaches halfway to its neighbour. A mesh of nodes ends at them.
        reach = 0.5 if snap and centres is None else 0.01
        found.inside[distance <= np.maximum(reach * gaps[:, 0], 3e-7)] = True
        return found

    def _solve(self, targets: np.ndarray, rows: np.ndarray, count: int, found: Stencil) -> None:
        (nodes, centres), ranks = self._trees, np.arange(1, count + 1)
        if self._triangles is None:
            points = self._placed[nodes.query(targets[rows], ranks)[1]]
            triples = np.array(list(itertools.combinations(range(count), 3)))
        else:
            points = self._triangles[centres.query(targets[rows], ranks)[1]].reshape(len(rows), -1)
            triples = np.arange(3 * count).reshape(-1, 3)
        x, y = flattened(self._nodes[points], targets[rows]).transpose(1, 0, 2)
        angles = np.sort(np.arctan2(y, x), 0)
        around = np.diff(angles, axis=0, append=angles[:1] + 2 * np.pi).max(0) < np.pi + 1e-6
        rows, points, x, y = (
            rows[around],
            points[around],
            x[:, around][triples],
            y[:, around][triples],
        )
        areas = np.roll(x, -1, 1) * np.roll(y, -2, 1) - np.roll(x, -2, 1) * np.roll(y, -1, 1)
        with np.errstate(all="ignore"):
            weights = areas / areas.sum(1, keepdims=True)
            # Of the triangles that hold a point, Delaunay's has the least error for a paraboloid.
            cost = np.where((weights >= -1e-9).all(1), (weights * (x**2 + y**2)).sum(1), np.inf)
        best, each = cost.argmin(0), np.arange(len(rows))
        hit = np.isfinite(cost[best, each])
        found.indices[rows[hit]] = np.take_along_axis(points, triples[best], 1)[hit]
        found.weights[rows[hit]] = weights[best, :, each][hit].clip(0)
        found.inside[rows[hit]] = True
