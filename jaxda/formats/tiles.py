"""The files of a restart that is split by processor, read as one grid."""

import collections
import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..grids.header import Index
from .decomposition import RestartTile
from .netcdf import LOCK
from .source import Source, Stored

_ALL = slice(None)
# An ensemble may have more tiles than a process may open, and each open file takes memory.
_MOST_OPEN_TILES = 128
_open_tiles: collections.OrderedDict[int, Source] = collections.OrderedDict()


class Overlap(NamedTuple):
    """The cells that a tile shares with a part of the whole grid."""

    in_tile: dict[str, int | slice]
    in_part: tuple[slice, ...]


class TiledSource(Source):
    """One member's tiles. Halos are not read, and cells that no tile holds are missing."""

    def __init__(self, tiles: Sequence[RestartTile], label: str) -> None:
        self.tiles = list(tiles)
        self.label = label
        self.path = tiles[0].source.path
        self._computed_cells: dict[tuple[str, ...], np.ndarray] = {}

    @property
    def files(self) -> list[Source]:
        return [tile.source for tile in self.tiles]

    def view_of(self, copies: Sequence[Source]) -> "TiledSource":
        tiles = [
            tile._replace(source=tile.source.view_of([copy]))
            for tile, copy in zip(self.tiles, copies, strict=True)
        ]
        return TiledSource(tiles, self.label)

    @property
    def inherited(self) -> set[str]:
        return self.files[0].inherited

    def location(self, name: str) -> str:
        return self.files[0].location(name)

    def close(self) -> None:
        with LOCK:
            for file in self.files:
                _open_tiles.pop(id(file), None)
                file.close()

    def _contents(self) -> tuple[dict[str, Stored], dict[str, Any]]:
        first = self.tiles[0]
        contents = {}
        for name, stored in first.source.stored.items():
            sizes = {
                dim: first.extents[dim].whole_size if dim in first.extents else size
                for dim, size in stored.sizes.items()
            }
            # Reading a level visits every tile. Calling it a chunk makes a streamed analysis
            # join each variable once, and not again for each window.
            chunks = stored.chunks or dict.fromkeys(sizes, 1)
            chunks = chunks | {dim: sizes[dim] for dim in sizes if dim in first.extents}
            contents[name] = stored._replace(sizes=sizes, chunks=chunks)
        return contents, dict(first.source.attrs)

    def raw(self, name: str, index: Index) -> np.ndarray:
        stored = self.stored[name]
        split_dims = stored.sizes.keys() & self.tiles[0].extents.keys()
        if not split_dims:
            return _read(self.tiles[0], name, index)
        if list(stored.sizes) == [name]:
            return np.asarray(self._axis(name)[self.selection(name, index)])
        if any(_has_step(index.get(dim, 0)) for dim in split_dims):
            whole = self.raw(name, {d: at for d, at in index.items() if d not in split_dims})
            kept = [d for d in stored.sizes if d in split_dims or _is_kept(index, d)]
            return whole[tuple(index.get(d, _ALL) if d in split_dims else _ALL for d in kept)]
        return self._joined(name, index)

    def computed_cells(self, dims: Sequence[str]) -> np.ndarray:
        """Which cells, along these split dimensions, lie in the interior of some tile."""
        is_computed = np.zeros([self.sizes[dim] for dim in dims], bool)
        for tile in self.tiles:
            interiors = [tile.extents[dim].interior for dim in dims]
            is_computed[tuple(slice(cells.start, cells.stop) for cells in interiors)] = True
        return is_computed

    def is_computed(self, name: str, index: Index) -> np.ndarray:
        """For each cell of a part of a variable, whether it lies in some tile's interior."""
        sizes = self.stored[name].sizes
        dims = tuple(dim for dim in sizes if dim in self.tiles[0].extents)
        if dims not in self._computed_cells:
            self._computed_cells[dims] = self.computed_cells(dims)
        shape = [size if dim in dims else 1 for dim, size in sizes.items()]
        everywhere = np.broadcast_to(self._computed_cells[dims].reshape(shape), [*sizes.values()])
        return everywhere[*self.selection(name, index), ...]

    def rounds(self, name: str) -> bool:
        with _visiting(self.tiles[0]) as file:
            return file.rounds(name)

    def read_as_user(self, name: str, index: Index) -> np.ndarray:
        """It reads the halos too, and raises ValueError if one is not a copy of its neighbour."""
        sizes = self.stored[name].sizes
        is_computed = self.is_computed(name, index)
        values = np.full(is_computed.shape, np.nan, self.stored[name].packing.unpacked)
        is_read = np.zeros(is_computed.shape, bool)
        for tile in self.tiles:
            region = {dim: extent.stored for dim, extent in tile.extents.items()}
            shared = overlap(tile, region, sizes, index)
            if shared is None:
                continue
            with _visiting(tile) as file:
                tile_values = file.read_as_user(name, shared.in_tile).astype(values.dtype)
            part = *shared.in_part, ...
            repeated = is_read[part]
            if not np.array_equal(values[part][repeated], tile_values[repeated], equal_nan=True):
                raise ValueError(f"{name} differs between two tiles in a halo that they share.")
            np.copyto(values[part], tile_values, where=is_computed[part])
            is_read[part] = is_computed[part]
        return values

    def _joined(self, name: str, index: Index) -> np.ndarray:
        stored = self.stored[name]
        shape = [
            len(_cells(index, dim, size))
            for dim, size in stored.sizes.items()
            if _is_kept(index, dim)
        ]
        values = np.full(shape, _absent_value(stored), stored.packing.stored)
        for tile in self.tiles:
            interior = {dim: extent.interior for dim, extent in tile.extents.items()}
            shared = overlap(tile, interior, stored.sizes, index)
            if shared is not None:
                values[shared.in_part] = _read(tile, name, shared.in_tile)
        return values

    def _axis(self, dim: str) -> np.ndarray:
        """A coordinate must have no gap, so it is continued over a row of absent tiles."""
        values = self._joined(dim, {})
        is_known = self.computed_cells([dim])
        known = np.flatnonzero(is_known)
        if is_known.all() or len(known) < 2:
            return values
        cells = np.arange(len(values))
        continued = np.interp(cells, known, values[known])
        for end, neighbour, beyond in (
            (known[0], known[1], cells < known[0]),
            (known[-1], known[-2], cells > known[-1]),
        ):
            step = (continued[end] - continued[neighbour]) / (end - neighbour)
            continued[beyond] = continued[end] + step * (cells[beyond] - end)
        return np.where(is_known, values, continued.astype(values.dtype))


def overlap(
    tile: RestartTile, region: Mapping[str, range], sizes: Mapping[str, int], index: Index
) -> Overlap | None:
    """Where a region of a tile meets the part `index` of a variable; None if it does not.

    Args:
        tile: the tile.
        region: cells of the whole grid that the tile stores, along each split dimension.
        sizes: of the variable on the whole grid.
        index: positions, or slices without a step along the split dimensions.
    """
    in_tile: dict[str, int | slice] = {}
    in_part = []
    for dim, size in sizes.items():
        if dim not in region:
            in_tile[dim] = index.get(dim, _ALL)
            if _is_kept(index, dim):
                in_part.append(_ALL)
            continue
        wanted = _cells(index, dim, size)
        start = max(wanted.start, region[dim].start)
        stop = min(wanted.stop, region[dim].stop)
        if start >= stop:
            return None
        origin = tile.extents[dim].stored.start
        if _is_kept(index, dim):
            in_tile[dim] = slice(start - origin, stop - origin)
            in_part.append(slice(start - wanted.start, stop - wanted.start))
        else:
            in_tile[dim] = start - origin
    return Overlap(in_tile, tuple(in_part))


def _is_kept(index: Index, dim: str) -> bool:
    return isinstance(index.get(dim, _ALL), slice)


def _has_step(position: int | slice) -> bool:
    return isinstance(position, slice) and position.step not in (None, 1)


def _cells(index: Index, dim: str, size: int) -> range:
    cells = range(size)[index.get(dim, _ALL)]
    return cells if isinstance(cells, range) else range(cells, cells + 1)


def _absent_value(stored: Stored) -> object:
    """What stands where there is no tile. It reads as missing, or in a mask of bytes as land."""
    if stored.packing.stored.kind == "f":
        return np.nan
    return stored.packing.fills[0] if stored.packing.fills else 0


def _read(tile: RestartTile, name: str, index: Index) -> np.ndarray:
    with _visiting(tile) as file:
        return file.raw(name, index)


@contextlib.contextmanager
def _visiting(tile: RestartTile) -> Iterator[Source]:
    """The tile's file, which may stay open until so many others have been read."""
    with LOCK:
        _open_tiles[id(tile.source)] = tile.source
        _open_tiles.move_to_end(id(tile.source))
        if len(_open_tiles) > _MOST_OPEN_TILES:
            _open_tiles.popitem(last=False)[1].close()
        yield tile.source
