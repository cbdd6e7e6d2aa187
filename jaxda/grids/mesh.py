"""Linear interpolation among scattered points, on the sphere or on a map."""

import dataclasses
import functools
import itertools
from typing import Any, TypeAlias

import numpy as np

from .sphere import flattened, unit_vectors
from .stencils import Stencil

# SciPy's KDTree, whose annotations do not allow a query by a list of ranks.
_Tree: TypeAlias = Any

# How many of the nearest points, or of the nearest given triangles, each round of a search tries.
_POINT_ROUNDS = 6, 12, 24
_TRIANGLE_ROUNDS = 4, 32
# A round tries about count³ triangles for a row. This bounds how many are in memory at once.
_TRIANGLES_AT_ONCE = 2**21
# A point's first ring of neighbours has about six points. An observation that is farther from the
# nearest point than this many of that ring's radii is in a hole, such as a continent.
_RING_POINTS = 6
_HOLE_IN_RING_RADII = 1.5
# Distances on the unit sphere: no distance at all (6 mm), and what float32 cannot resolve (2 m).
_COINCIDENT = 1e-9
_FLOAT32_RESOLUTION = 3e-7
# How far a mesh reaches past its outermost points, as a share of the way to their neighbours. The
# points may be the centres of cells, or else nodes at which the mesh ends.
_CELL_REACH = 0.5
_NODE_REACH = 0.01
# A target on a triangle's edge must not be lost to rounding, in an angle or in a weight.
_ANGLE_ROUNDING = 1e-6
_WEIGHT_ROUNDING = 1e-9
# Three points along an edge of the mesh are almost in line, and form a sliver that lies outside it.
# A triangle is one if it has an angle of more than 170°, whose cosine this is.
_SLIVER_COSINE = -0.985


class Mesh:
    """Finds the triangle that holds each observation, and the weights of its corners.

    With no triangles given, it uses the Delaunay triangle of the nearest points.
    """

    def __init__(
        self, latitude: np.ndarray, longitude: np.ndarray, triangles: np.ndarray | None = None
    ) -> None:
        self._nodes = self._embedded(latitude, longitude)
        self._triangles = triangles
        self._nodes_with_position = np.flatnonzero(np.isfinite(self._nodes).all(1))

    def _embedded(self, north: np.ndarray, east: np.ndarray) -> np.ndarray:
        """Give places in which the nearest points can be sought, in radii of the Earth."""
        return unit_vectors(north, east)

    def _offsets(self, points: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """From (targets, k, ...) embedded points to (k, 2, targets) on a map about each target."""
        return flattened(points, targets)

    @functools.cached_property
    def _node_tree(self) -> _Tree:
        return _tree(self._nodes[self._nodes_with_position])

    @functools.cached_property
    def _triangle_tree(self) -> _Tree:
        return _tree(self._nodes[self._triangles].mean(1))

    def __call__(self, latitude: np.ndarray, longitude: np.ndarray, snap: bool = True) -> Stencil:
        """Place observations. With `snap`, one in an outer cell takes that cell's value."""
        targets = self._embedded(latitude, longitude)
        tree = self._node_tree
        distance, nearest = tree.query(targets)
        # The point of rank 1 is the nearest point itself.
        ranks = [min(2, tree.n), min(1 + _RING_POINTS, tree.n)]
        spacing, ring_radius = tree.query(tree.data[nearest], ranks)[0].T
        # Until a triangle is found, the nearest point has all the weight.
        stencil = Stencil(
            np.repeat(self._nodes_with_position[nearest, None], 3, 1),
            np.tile([1.0, 0, 0], (len(targets), 1)),
            np.zeros(len(targets), bool),
        )
        outside_holes = distance <= _HOLE_IN_RING_RADII * ring_radius
        pending = np.flatnonzero(outside_holes & (distance > _COINCIDENT))
        for count in self._search_rounds():
            batch_count = 1 + len(pending) * count**3 // _TRIANGLES_AT_ONCE
            for rows in np.array_split(pending, batch_count):
                if len(rows):
                    self._try_triangles(targets, rows, count, stencil, snap)
            pending = pending[~stencil.inside[pending]]
        reach = _CELL_REACH if snap and self._triangles is None else _NODE_REACH
        stencil.inside[distance <= np.maximum(reach * spacing, _FLOAT32_RESOLUTION)] = True
        return stencil

    def _search_rounds(self) -> list[int]:
        if self._triangles is not None:
            return [min(count, self._triangle_tree.n) for count in _TRIANGLE_ROUNDS]
        if self._node_tree.n < 3:
            return []
        return [min(count, self._node_tree.n) for count in _POINT_ROUNDS]

    def _candidates(self, targets: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """List the points near each target, and the triples of them that form triangles.

        Returns:
            Node numbers (targets, points), and (triangles, 3) positions in a row of those.
        """
        ranks = np.arange(1, count + 1)
        if self._triangles is None:
            _, nearest = self._node_tree.query(targets, ranks)
            triples = np.array(list(itertools.combinations(range(count), 3)))
            return self._nodes_with_position[nearest], triples
        _, nearest = self._triangle_tree.query(targets, ranks)
        points = self._triangles[nearest].reshape(len(targets), -1)
        return points, np.arange(3 * count).reshape(-1, 3)

    def _try_triangles(
        self, targets: np.ndarray, rows: np.ndarray, count: int, stencil: Stencil, snap: bool
    ) -> None:
        """Fill in the stencil of those rows that lie in one of their candidate triangles."""
        points, triples = self._candidates(targets[rows], count)
        x, y = self._offsets(self._nodes[points], targets[rows]).transpose(1, 0, 2)
        surrounded = _surround_the_origin(x, y)
        rows = rows[surrounded]
        points = points[surrounded]
        # From here on they are (triangles, corners, rows).
        x = x[:, surrounded][triples]
        y = y[:, surrounded][triples]
        # Twice the area between the target and the side that is opposite each corner.
        areas = np.roll(x, -1, 1) * np.roll(y, -2, 1) - np.roll(x, -2, 1) * np.roll(y, -1, 1)
        with np.errstate(all="ignore"):
            weights = areas / areas.sum(1, keepdims=True)
            holds_target = (weights >= -_WEIGHT_ROUNDING).all(1)
            # Of the triangles that hold a point, Delaunay's has the least error for a paraboloid.
            error = np.where(holds_target, (weights * (x**2 + y**2)).sum(1), np.inf)
        best = error.argmin(0)
        every_row = np.arange(len(rows))
        hit = np.isfinite(error[best, every_row])
        if snap and self._triangles is None:
            hit &= ~_spans_a_sliver(*(part[best, :, every_row] for part in (x, y, weights)))
        stencil.indices[rows[hit]] = np.take_along_axis(points, triples[best], 1)[hit]
        stencil.weights[rows[hit]] = weights[best, :, every_row][hit].clip(0)
        stencil.inside[rows[hit]] = True


class FlatMesh(Mesh):
    """The same on a map. It takes y and x in place of latitude and longitude, in any one unit."""

    def __init__(self, y: np.ndarray, x: np.ndarray, triangles: np.ndarray | None = None) -> None:
        # Tolerances are then shares of the largest coordinate, as float32's rounding is.
        self._scale = float(np.nanmax(np.hypot(x, y)))
        super().__init__(y, x, triangles)

    def _embedded(self, north: np.ndarray, east: np.ndarray) -> np.ndarray:
        return np.stack([east, north], -1).astype(float) / self._scale

    def _offsets(self, points: np.ndarray, targets: np.ndarray) -> np.ndarray:
        return np.moveaxis(points - targets[:, None], 0, -1)


@dataclasses.dataclass(frozen=True)
class Outlined:
    """Interpolates among the centres of faces or edges, within the triangles of the mesh's nodes.

    The centres alone would bridge a headland, and stop short of the shore.
    """

    centres: Mesh
    nodes: Mesh

    def __call__(self, north: np.ndarray, east: np.ndarray) -> Stencil:
        return self.centres(north, east)._replace(inside=self.nodes(north, east).inside)


def _spans_a_sliver(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Whether each of (rows, corners) triangles is a sliver whose two far ends both have weight."""
    corners = x + 1j * y
    to_next = np.roll(corners, -1, 1) - corners
    to_previous = np.roll(corners, 1, 1) - corners
    is_flat = np.cos(np.angle(to_next * to_previous.conj())) < _SLIVER_COSINE
    # A target on a short side lies in the sound triangle beyond that side too.
    ends_count = np.minimum(np.roll(weights, -1, 1), np.roll(weights, 1, 1)) > _WEIGHT_ROUNDING
    return np.asarray((is_flat & ends_count).any(1))


def _tree(points: np.ndarray) -> _Tree:
    from scipy.spatial import KDTree

    return KDTree(points, balanced_tree=False, compact_nodes=False)


def _surround_the_origin(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Whether each column's points leave no gap of more than half a turn about the origin."""
    angles = np.sort(np.arctan2(y, x), 0)
    gaps = np.diff(angles, axis=0, append=angles[:1] + 2 * np.pi)
    return gaps.max(0) < np.pi + _ANGLE_ROUNDING
