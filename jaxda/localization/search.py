"""Building tiles and blocks: once, in NumPy, outside any gradient.

Points arrive scaled by the largest radius, so that the reach is the same in every direction.
"""

from collections.abc import Sequence

import numpy as np

from ..foundation.arrays import round_up
from .tiles import Blocks

# Places in a tile.
TILE = 256
CHUNK, _ONE_CHUNK = 192, 384
_BLOCK, _STRIP = 64, 256


class Finder:
    """The observations within reach of a set of points."""

    def __init__(self, observed: np.ndarray, reach: float) -> None:
        from scipy.spatial import KDTree

        self.observed, self.reach = observed, reach * (1 + 1e-6)
        self._tree = KDTree(observed, balanced_tree=False)

    def near(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Their indices in order, and their squared distances from the box around the points."""
        low, high = points.min(0), points.max(0)
        margin = np.linalg.norm(points - (low + high) / 2, axis=1).max()
        found = self._tree.query_ball_point((low + high) / 2, self.reach + margin)
        found = np.sort(np.array(found, np.int32))
        gaps = self.observed[found] - self.observed[found].clip(low, high)
        squared = np.einsum("oe,oe->o", gaps, gaps)
        return found[squared <= self.reach**2], squared[squared <= self.reach**2]


def compact_order(points: np.ndarray, size: int) -> np.ndarray:
    """An order in which each run of `size` points is compact, by halving along the widest axis."""
    columns, order = np.ascontiguousarray(points.T), np.arange(len(points))
    spans = [(0, len(points))]
    while spans:
        start, end = spans.pop()
        if end - start > size:
            own = columns[:, order[start:end]]
            middle = -(-(end - start) // (2 * size)) * size
            split = np.argpartition(own[np.ptp(own, axis=1).argmax()], middle)
            order[start:end] = order[start:end][split]
            spans += [(start, start + middle), (start + middle, end)]
    return order


def cut_into_tiles(points: np.ndarray, size: int) -> np.ndarray:
    """(tiles, size) indices of the points. The last point repeats to fill the last tile."""
    order = compact_order(points, size)
    return np.pad(order, (0, -len(order) % size), "edge").reshape(-1, size)


def cut_into_patches(points: np.ndarray, most: int) -> np.ndarray:
    """(patches, size) indices: the points are halved until no patch has more than `most`."""
    count = len(points)
    patches = 1 << max(0, int(np.ceil(np.log2(count / most))))
    size = -(-count // patches)
    rows = (np.arange(patches * size) * count // (patches * size))[None]
    columns = np.ascontiguousarray(points.T)
    while len(rows) < patches:
        grouped = columns[:, rows]
        keys = grouped[np.ptp(grouped, axis=2).argmax(0), np.arange(len(rows))]
        order = np.argsort(keys, axis=1, kind="stable")
        rows = np.take_along_axis(rows, order, 1).reshape(2 * len(rows), -1)
    return rows


def group_by_place(points: np.ndarray) -> np.ndarray:
    """(places, values) indices of points that coincide, such as the levels of a column.

    A deep column is cut into several places where padding the others to its depth would cost more.
    """
    order = np.lexsort(points.T)
    firsts = np.flatnonzero(np.r_[True, (np.diff(points[order], axis=0) != 0).any(1)])
    counts = np.diff(firsts, append=len(points))
    sizes, repeats = np.unique(counts, return_counts=True)
    # A place costs about as much as 32 more values do.
    depth = min(sizes, key=lambda size: repeats @ -(-sizes // size) * (size + 32))
    pieces = -(-counts // depth)
    within = np.arange(pieces.sum()) - np.repeat(np.cumsum(pieces) - pieces, pieces)
    starts, lasts = np.repeat(firsts, pieces) + depth * within, np.repeat(firsts + counts, pieces)
    return order[np.minimum(starts[:, None] + np.arange(depth), lasts[:, None] - 1)]


def slots_of(rows: np.ndarray, count: int) -> np.ndarray:
    """Where each of `count` points is in the flattened rows; 0 if it is in none."""
    slots = np.zeros(count + 1, np.int32)
    slots[rows.ravel()] = np.arange(rows.size)
    return slots[:count]


def as_chunks(
    lists: Sequence[np.ndarray], count: int, chunks: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """A table of the lists, padded with `count`, and the chunks that each fills.

    With `chunks`, the table has so many or four times as many, and so on: few shapes are compiled.
    """
    lengths = np.array([len(found) for found in lists])
    width = round_up(lengths.max()) if chunks is None and lengths.max() <= _ONE_CHUNK else CHUNK
    filled = (-(-lengths // width)).astype(np.int32)
    room = chunks or round_up(filled.max(), 1)
    while room < filled.max():
        room *= 4
    table = np.full((len(lists), room * width), count, np.int32)
    table[np.arange(room * width) < lengths[:, None]] = np.concatenate(lists)
    return table.reshape(len(lists), room, width), filled


def find_blocks(observed: np.ndarray, reach: float, count: int | None = None) -> Blocks:
    """For these observations, and for as many more as make `count`, which are never present."""
    count = len(observed) if count is None else count
    order, end = compact_order(observed, _BLOCK), -(-count // _BLOCK) * _BLOCK
    finder = Finder(observed[order], reach)
    earlier = np.full((end // _BLOCK, 2 * _BLOCK), end, np.int32)
    strips = []
    for block, start in enumerate(range(0, len(order), _BLOCK)):
        near, squared = finder.near(finder.observed[start : start + _BLOCK])
        nearest = near[near < start][np.argsort(squared[near < start], kind="stable")[: 2 * _BLOCK]]
        earlier[block, : len(nearest)] = nearest
        strips.append(np.append(near, np.full(-len(near) % _STRIP, end)).reshape(-1, _STRIP))
    rows = np.repeat(np.arange(len(strips), dtype=np.int32), [len(own) for own in strips])
    order = np.r_[order, len(order) : count, np.full(end - count, count)].astype(np.int32)
    blocks = Blocks(
        order.reshape(-1, _BLOCK),
        slots_of(order, count),  # pyright: ignore[reportArgumentType]
        rows,  # pyright: ignore[reportArgumentType]
        np.concatenate(strips, dtype=np.int32),  # pyright: ignore[reportArgumentType]
        earlier,  # pyright: ignore[reportArgumentType]
    )
    return with_strips(blocks, round_up(len(rows)))


def with_strips(blocks: Blocks, strips: int) -> Blocks:
    """The same blocks, padded to so many strips."""
    extra, end = strips - len(blocks.strip_rows), blocks.order.size
    rows = np.pad(blocks.strip_rows, (0, extra), "edge")
    columns = np.pad(blocks.strip_columns, ((0, extra), (0, 0)), constant_values=end)
    return Blocks(blocks.order, blocks.slots, rows, columns, blocks.earlier)  # pyright: ignore[reportArgumentType]
