"""Writing a member's analysis back into its tiles."""

from collections.abc import Iterator, Mapping
from typing import IO, Any, NamedTuple

import numpy as np

from .decomposition import RestartTile
from .packing import EXTREMES
from .source import Source
from .tiles import TiledSource, overlap


class _Piece(NamedTuple):
    name: str
    part: dict[str, int | slice]
    shape: tuple[int, ...]
    dtype: np.dtype
    offset: int  # in the scratch file


class JoinedDraft:
    """Takes values on the whole grid, as a `Draft` does, and then gives each tile its share.

    The values wait in a scratch file, so that only one tile need be open at a time.
    """

    def __init__(self, source: TiledSource, scratch: IO[bytes]) -> None:
        self._source = source
        self._scratch = scratch
        self._pieces: list[_Piece] = []
        self._marks: list[tuple[str | None, Mapping[str, Any]]] = []

    def put(self, name: str, selection: tuple, raw: np.ndarray) -> None:
        index = dict(zip(self._source.stored[name].sizes, selection, strict=True))
        self._pieces.append(_Piece(name, index, raw.shape, raw.dtype, self._scratch.tell()))
        self._scratch.write(np.ascontiguousarray(raw).data)
        self._scratch.flush()

    def mark(self, name: str | None, attrs: Mapping[str, Any]) -> None:
        # The extremes of the whole grid are not those of a tile, so they are removed.
        self._marks.append((name, {k: None if k in EXTREMES else v for k, v in attrs.items()}))

    def marks_of(self, tile: Source) -> Iterator[tuple[str | None, dict[str, Any]]]:
        """The changes of attributes, less the removal of any that this tile lacks."""
        for name, attrs in self._marks:
            present = tile.attrs if name is None else tile.stored[name].attrs
            yield name, {k: v for k, v in attrs.items() if v is not None or k in present}

    def pieces_of(
        self, tile: RestartTile, fills: Mapping[str, float]
    ) -> Iterator[tuple[str, tuple, np.ndarray]]:
        """The arguments of `Draft.put` for one tile.

        A halo gets the analysis of the neighbour that computes it. Where there is no such
        neighbour, it keeps its values. `fills` has the fill of each variable that is unpacked.
        """
        region = {dim: extent.stored for dim, extent in tile.extents.items()}
        for name, index, shape, dtype, offset in self._pieces:
            sizes = self._source.stored[name].sizes
            shared = overlap(tile, region, sizes, index)
            if shared is None:
                continue
            whole = np.memmap(self._scratch, dtype, "r", offset, shape or (1,)).reshape(shape)
            values = np.array(whole[shared.in_part])
            is_computed = self._source.is_computed(name, index)[shared.in_part]
            if not is_computed.all():
                if name in fills:
                    kept = np.nan_to_num(tile.source.read(name, shared.in_tile), nan=fills[name])
                else:
                    kept = tile.source.raw(name, shared.in_tile)
                np.copyto(values, kept, "unsafe", ~is_computed)
            yield name, tile.source.selection(name, shared.in_tile), values
