"""Cutting a block into tiles of one shape, so that one compiled kernel serves them all."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..foundation.devices import batch_size
from ..localization import search
from ..state.reader import Block

# A tile of a strided grid has about so many steps along each side.
_SIDE = 16


class TileBatch(NamedTuple):
    values: np.ndarray | slice  # which of the block's
    columns: np.ndarray  # (tiles, places)
    nodes: np.ndarray | None = None  # (tiles, nodes, columns of a place)
    blend: np.ndarray | None = None  # (tiles, places, nodes)


def side_of(stride: int) -> int:
    return _SIDE if stride == 1 else stride * max(2, -(-_SIDE // stride))


def _rounded(count: int, most: int) -> int:
    return most if count > most / 4 else max(most // 4, 1) if count > 64 else min(64, most)


def flat_batches(block: Block) -> Iterator[TileBatch]:
    """For work that treats every place alike."""
    columns = np.flatnonzero(block.wet.any(0))
    width = _rounded(block.wet.shape[1], max(64, 2**13 * batch_size(2**16) // len(block.wet)))
    for start in range(0, len(columns), width):
        own = columns[start : start + width]
        yield TileBatch(slice(None), np.pad(own, (0, width - len(own)), "edge")[None])


def tile_batches(block: Block, stride: int, scale: np.ndarray) -> Iterator[TileBatch]:
    """`scale` makes distances comparable in every direction."""
    for values, heights in _layers(block):
        wet = np.asarray(block.wet[values].any(0))
        places = (
            block.places
            if heights is None
            else np.c_[block.places, np.broadcast_to(heights, len(wet))]
        )
        size = len(block.wet[values])
        if stride > 1 and block.origin is not None:
            yield from _batched(values, size, _strided(block, places, wet, stride))
        if len(columns := np.flatnonzero(wet)):
            width = _rounded(len(wet), search.TILE)
            tiles = columns[search.cut_into_tiles(places[columns] * scale, width)]
            yield from _batched(values, size, [(own, places[own], None) for own in tiles])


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


def _batched(values: np.ndarray | slice, size: int, tiles: list[tuple]) -> Iterator[TileBatch]:
    count = min(64, batch_size(2**16)) * (
        4 if size < 8 and tiles and len(tiles[0][0]) >= search.TILE else 1
    )
    for start in range(0, len(tiles), count):
        own = tiles[start : start + count]
        parts = zip(*own, *own[-1:] * (count - len(own)), strict=True)
        yield TileBatch._make(
            [values, *(None if part[0] is None else np.stack(part) for part in parts)]
        )


def _strided(block: Block, places: np.ndarray, wet: np.ndarray, stride: int) -> list[tuple]:
    """Squares of columns, with nodes at every `stride`-th of the whole plane and at its last.

    A node needs a position but no water. The columns that are taken are cleared in `wet`.
    """
    assert block.origin is not None
    (plane, window), side, tiles = block.origin, side_of(stride), []
    each = []
    for part, size in zip(window, plane.shape, strict=True):
        own = []
        for start in range(part.start, part.stop, side):
            index = np.minimum(start + np.arange(side), size - 1)
            nodes = np.minimum(start + np.arange(0, side + 1, stride), size - 1)
            lower = (index - start) // stride
            share = (index - nodes[lower]) / np.maximum(nodes[lower + 1] - nodes[lower], 1)
            unit = np.eye(len(nodes))
            own.append(
                (
                    index - part.start,
                    nodes,
                    unit[lower] * (1 - share[:, None]) + unit[lower + 1] * share[:, None],
                )
            )
        each.append(own)
    for rows, row_nodes, down in each[0]:
        for across, nodes, along in each[1]:
            columns = (rows[:, None] * (window[1].stop - window[1].start) + across).ravel()
            if not wet[columns].any():
                continue
            where = plane.embedded(
                plane.points((row_nodes[:, None] * plane.shape[1] + nodes).ravel())
            )
            if not np.isfinite(where).all():
                continue
            blend = np.kron(down, along)
            if block.heights is not None:
                # A node's height is the mean of those of the wet columns that it serves.
                heights, shares = (
                    np.where(wet[columns], places[columns, -1], 0),
                    blend.T * wet[columns] + 1e-9 * wet[columns],
                )
                where = np.c_[where, shares @ heights / shares.sum(1)]
            tiles.append((columns, where, blend))
    for columns, _, _ in tiles:
        wet[columns] = False
    return tiles
