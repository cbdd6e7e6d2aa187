"""Cutting a block into tiles of one shape, so that one compiled kernel serves them all."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..foundation.devices import batch_size
from ..localization import search
from ..state.reader import Block

# A tile of a strided grid has about so many steps along each side.
_SIDE = 16
# The most places that a tile may have. The memory budget chooses the first that fits.
TILE_SIZES = 4096, 1024, 256, 64, 16
# Narrower batches would save little work, and each width is compiled anew.
_LEAST_WIDTH = 64
# These bound the memory of one call of a kernel.
_ITEM_SIZE = 2**16
_FLAT_CELLS_PER_ITEM = 2**13
_MOST_TILES = 64
# Full tiles with few values in a column are cheap, so more of them go in a batch.
_FEW_VALUES = 8
_SHALLOW_BATCH_FACTOR = 4
# Gives a node that serves no wet column the mean height of its tile.
_LEAST_SHARE = 1e-9


class _Tile(NamedTuple):
    columns: np.ndarray
    nodes: np.ndarray  # the places at which weights are solved for
    blend: np.ndarray | None  # (columns, nodes); None if every column is a node


class _Side(NamedTuple):
    """A strided tile's extent along one axis."""

    indices: np.ndarray  # in the window
    nodes: np.ndarray  # in the whole plane
    blend: np.ndarray  # (indices, nodes), the weights of linear interpolation


class TileBatch(NamedTuple):
    values: np.ndarray | slice  # which of the block's
    columns: np.ndarray  # (tiles, places)
    nodes: np.ndarray | None = None  # (tiles, nodes, columns of a place)
    blend: np.ndarray | None = None  # (tiles, places, nodes)


def side_of(stride: int, tile_size: int) -> int:
    """Of a strided tile: whole strides, unless it would then have more than `tile_size` places."""
    whole_strides = stride * max(2, math.ceil(_SIDE / stride))
    return min(whole_strides, math.isqrt(tile_size))


def places_in_tile(stride: int, tile_size: int) -> int:
    return min(search.TILE, tile_size) if stride == 1 else side_of(stride, tile_size) ** 2


def _rounded(count: int, most: int) -> int:
    """One of three widths, so that few shapes are compiled."""
    if count > most / 4:
        return most
    if count > _LEAST_WIDTH:
        return max(most // 4, 1)
    return min(_LEAST_WIDTH, most)


def flat_batches(block: Block) -> Iterator[TileBatch]:
    """For work that treats every place alike."""
    columns = np.flatnonzero(block.wet.any(0))
    most_cells = _FLAT_CELLS_PER_ITEM * batch_size(_ITEM_SIZE)
    width = _rounded(block.wet.shape[1], max(_LEAST_WIDTH, most_cells // len(block.wet)))
    for start in range(0, len(columns), width):
        batch = columns[start : start + width]
        yield TileBatch(slice(None), np.pad(batch, (0, width - len(batch)), "edge")[None])


def tile_batches(
    block: Block, stride: int, scale: np.ndarray, tile_size: int
) -> Iterator[TileBatch]:
    """`scale` makes distances comparable in every direction."""
    side = side_of(stride, tile_size)
    for values, heights in _layers(block):
        wet = np.asarray(block.wet[values].any(0))
        places = (
            block.places
            if heights is None
            else np.c_[block.places, np.broadcast_to(heights, len(wet))]
        )
        size = len(block.wet[values])
        if stride > 1 and block.origin is not None:
            yield from _batched(values, size, _strided(block, places, wet, stride, side))
        if len(columns := np.flatnonzero(wet)):
            width = _rounded(len(wet), min(search.TILE, tile_size))
            tiles = columns[search.cut_into_tiles(places[columns] * scale, width)]
            yield from _batched(values, size, [_Tile(tile, places[tile], None) for tile in tiles])


def _layers(block: Block) -> Iterator[tuple[np.ndarray | slice, np.ndarray | None]]:
    """The values that share a place."""
    if block.heights is None:
        yield slice(None), None
        return
    layers: dict[bytes, list[int]] = {}
    for value, row in enumerate(block.heights):
        layers.setdefault(row.tobytes(), []).append(value)
    for values in layers.values():
        yield np.array(values), block.heights[values[0]]


def _batched(values: np.ndarray | slice, size: int, tiles: list[_Tile]) -> Iterator[TileBatch]:
    """Batches of one length. The last is filled up with repeats of its last tile."""
    count = min(_MOST_TILES, batch_size(_ITEM_SIZE))
    if size < _FEW_VALUES and tiles and len(tiles[0].columns) >= search.TILE:
        count *= _SHALLOW_BATCH_FACTOR
    for start in range(0, len(tiles), count):
        batch = tiles[start : start + count]
        batch += [batch[-1]] * (count - len(batch))
        columns, nodes, blends = zip(*batch, strict=True)
        blend = None if blends[0] is None else np.stack(blends)
        yield TileBatch(values, np.stack(columns), np.stack(nodes), blend)


def _strided(
    block: Block, places: np.ndarray, wet: np.ndarray, stride: int, side: int
) -> list[_Tile]:
    """Squares of columns, with nodes at every `stride`-th of the whole plane and at its last.

    A node needs a position but no water. The columns that are taken are cleared in `wet`.
    """
    assert block.origin is not None
    plane, window = block.origin
    window_width = window[1].stop - window[1].start
    sides = [_sides(*axis, stride, side) for axis in zip(window, plane.shape, strict=True)]
    tiles = []
    for down, across in itertools.product(sides[0], sides[1]):
        columns = (down.indices[:, None] * window_width + across.indices).ravel()
        is_wet = wet[columns]
        if not is_wet.any():
            continue
        node_columns = (down.nodes[:, None] * plane.shape[1] + across.nodes).ravel()
        nodes = plane.embedded(plane.points(node_columns))
        if not np.isfinite(nodes).all():
            continue
        blend = np.kron(down.blend, across.blend)
        if block.heights is not None:
            # A node's height is the mean of those of the wet columns that it serves.
            heights = np.where(is_wet, places[columns, -1], 0)
            shares = np.where(is_wet, blend.T + _LEAST_SHARE, 0)
            nodes = np.c_[nodes, shares @ heights / shares.sum(1)]
        tiles.append(_Tile(columns, nodes, blend))
    for tile in tiles:
        wet[tile.columns] = False
    return tiles


def _sides(part: slice, size: int, stride: int, length: int) -> list[_Side]:
    """Cut a window's `part` of an axis of `size` points into the sides of tiles."""
    # A side that is not of whole strides may start between two nodes, and then needs one more.
    steps = math.ceil(length / stride) + bool(length % stride)
    sides = []
    for start in range(part.start, part.stop, length):
        indices = np.minimum(start + np.arange(length), size - 1)
        first_node = start - start % stride
        nodes = np.minimum(first_node + stride * np.arange(steps + 1), size - 1)
        lower = (indices - first_node) // stride
        share = (indices - nodes[lower]) / np.maximum(nodes[lower + 1] - nodes[lower], 1)
        unit = np.eye(len(nodes))
        blend = unit[lower] * (1 - share[:, None]) + unit[lower + 1] * share[:, None]
        sides.append(_Side(indices - part.start, nodes, blend))
    return sides
