"""Bilinear interpolation on a two-dimensional grid of points on the sphere."""

import functools
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .mesh import Mesh
from .sphere import flattened, rim, unit_vectors
from .stencils import Stencil

# SciPy's KDTree, whose annotations do not allow a query by a list of ranks.
_Tree: TypeAlias = Any

# Cells are tried in the order of their centres' distance. The nearest usually holds the
# observation; the later rounds are for long or sheared cells.
_SEARCH_ROUNDS = range(1, 2), range(2, 7), range(7, 33)
# An observation is given up once it is this many diagonals from the last cell that was tried.
_FARTHEST_IN_DIAGONALS = 20
# How many rows and columns at each edge are searched for the triangles across a fold.
_FOLD_WIDTH = 2
# A grid goes round if its two ends are no farther apart than this many ordinary steps.
_WIDEST_SEAM_IN_STEPS = 1.5
_NEWTON_STEPS = 12
# On the unit sphere; about 6 mm on the Earth.
_NEWTON_TOLERANCE = 1e-9
# How far a point may be from a cell's middle, in cell widths. It is above a half because an edge
# along a parallel bows away from its chord, by up to a few hundredths of a cell.
_HALF_CELL = 0.52


class _CellSearch(NamedTuple):
    nodes: np.ndarray  # (points, 3), unit vectors
    cells: np.ndarray  # (cells, 4), the corners of each cell that has all its positions
    centres: _Tree


class Curvilinear:
    """Finds the cell that holds each observation, and the weights of its four corners."""

    def __init__(self, latitude: np.ndarray, longitude: np.ndarray) -> None:
        self._latitude = latitude
        self._longitude = longitude

    @functools.cached_property
    def _search(self) -> _CellSearch:
        from scipy.spatial import KDTree

        nodes = unit_vectors(self._latitude, self._longitude)
        cells = _cells(nodes)
        nodes = nodes.reshape(-1, 3)
        centres = np.asarray(sum(nodes[corner] for corner in cells.T)) / 4
        complete = np.isfinite(centres).all(1)
        if not complete.any():
            raise ValueError("A curvilinear grid needs at least 2 by 2 points with coordinates.")
        tree = KDTree(centres[complete], balanced_tree=False, compact_nodes=False)
        return _CellSearch(nodes, cells[complete], tree)

    def __call__(self, latitude: np.ndarray, longitude: np.ndarray) -> Stencil:
        count = len(latitude)
        cell_count = len(self._search.cells)
        targets = unit_vectors(latitude, longitude)
        stencil = Stencil(
            np.zeros((count, 4), int), np.full((count, 4), 0.25), np.zeros(count, bool)
        )
        pending = np.arange(count)
        for search_round in _SEARCH_ROUNDS:
            ranks = [rank for rank in search_round if rank <= cell_count]
            if not ranks or not len(pending):
                break
            pending = self._try_cells(targets, pending, ranks, stencil)
        if len(pending):
            self._across_fold(latitude, longitude, pending, stencil)
        return stencil

    def _try_cells(
        self, targets: np.ndarray, rows: np.ndarray, ranks: list[int], stencil: Stencil
    ) -> np.ndarray:
        """Fill in the stencil of those rows that lie in their nearest cells of these ranks.

        Returns:
            The rows that are still unplaced, and near enough to the grid to try again.
        """
        nodes, cells, centres = self._search
        distances, nearby_cells = centres.query(targets[rows], ranks)
        within_reach = np.ones(len(rows), bool)
        for distance, cell in zip(distances.T, nearby_cells.T, strict=True):
            corners = nodes[cells[cell]]
            diagonal = np.linalg.norm(corners[:, [0, 1]] - corners[:, [3, 2]], axis=-1).max(1)
            tried = np.flatnonzero(~stencil.inside[rows] & (distance <= diagonal))
            weights, hit = _bilinear_weights(corners[tried], targets[rows[tried]])
            placed = rows[tried[hit]]
            stencil.indices[placed] = cells[cell[tried[hit]]]
            stencil.weights[placed] = weights[hit]
            stencil.inside[placed] = True
            within_reach = distance <= _FARTHEST_IN_DIAGONALS * diagonal
        return rows[~stencil.inside[rows] & within_reach]

    def _across_fold(
        self, latitude: np.ndarray, longitude: np.ndarray, rows: np.ndarray, stencil: Stencil
    ) -> None:
        """Place rows in triangles where an edge meets itself, as at a fold or round a pole."""
        shape = self._latitude.shape
        edge = rim(shape, _FOLD_WIDTH)
        edge_latitude = self._latitude.ravel()[edge]
        edge_longitude = self._longitude.ravel()[edge]
        if np.isfinite(edge_latitude).sum() < 3:
            return
        triangles = Mesh(edge_latitude, edge_longitude)(latitude[rows], longitude[rows], snap=False)
        corners = edge[triangles.indices]
        # A triangle of one cell's corners crosses no fold.
        corner_rows, corner_columns = np.unravel_index(corners, shape)
        crosses = (np.ptp(corner_rows, axis=1) > 1) | (np.ptp(corner_columns, axis=1) > 1)
        hit = triangles.inside & crosses
        # The fourth corner repeats the first, with no weight.
        stencil.indices[rows[hit]] = corners[hit][:, [0, 1, 2, 0]]
        stencil.weights[rows[hit]] = np.pad(triangles.weights[hit], ((0, 0), (0, 1)))
        stencil.inside[rows[hit]] = True


def _cells(nodes: np.ndarray) -> np.ndarray:
    """Index the four corners of each cell, with cells across the seam if the grid goes round."""
    index = np.arange(nodes[..., 0].size, dtype=np.int32).reshape(nodes.shape[:2])
    for axis in (0, 1):
        if _goes_round(nodes, axis):
            index = np.concatenate([index, index.take([0], axis)], axis)
    corners = index[:-1, :-1], index[:-1, 1:], index[1:, :-1], index[1:, 1:]
    return np.stack(corners, -1).reshape(-1, 4)


def _goes_round(nodes: np.ndarray, axis: int) -> bool:
    """Whether the last points along an axis are neighbours of the first."""
    if nodes.shape[axis] <= 3:
        return False
    first = nodes.take(0, axis)
    seam = np.linalg.norm(nodes.take(-1, axis) - first, axis=-1)
    step = np.linalg.norm(nodes.take(1, axis) - first, axis=-1)
    known = np.isfinite(seam + step)
    return bool(known.any() and seam[known].sum() <= _WIDEST_SEAM_IN_STEPS * step[known].sum())


def _bilinear_weights(corners: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the weights of each cell's corners, and whether the cell holds its target.

    On a flat map centred on the target, Newton's method finds the cell's own coordinates (s, t) at
    which origin + s·along + t·across + s·t·twist is zero.
    """
    flat = flattened(corners, targets)
    origin = flat[0]
    along = flat[1] - flat[0]
    across = flat[2] - flat[0]
    twist = flat[3] - flat[1] - across
    s, t = np.full((2, len(targets)), 0.5)
    with np.errstate(all="ignore"):
        for _ in range(_NEWTON_STEPS):
            miss = origin + s * along + t * across + s * t * twist
            by_s = along + t * twist
            by_t = across + s * twist
            determinant = by_s[0] * by_t[1] - by_s[1] * by_t[0]
            s = s - (miss[0] * by_t[1] - miss[1] * by_t[0]) / determinant
            t = t - (by_s[0] * miss[1] - by_s[1] * miss[0]) / determinant
        miss = np.hypot(*(origin + s * along + t * across + s * t * twist))
    in_cell = np.maximum(abs(s - 0.5), abs(t - 0.5)) <= _HALF_CELL
    # The flat map shows the far side of the sphere too.
    on_near_side = np.einsum("oe,oe->o", corners[:, 0], targets) > 0
    hit = in_cell & (miss < _NEWTON_TOLERANCE) & on_near_side
    s = s.clip(0, 1)
    t = t.clip(0, 1)
    return np.stack([(1 - s) * (1 - t), s * (1 - t), (1 - s) * t, s * t], 1), hit
