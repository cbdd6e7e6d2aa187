"""Where a file that one processor wrote lies in its model's grid, as NEMO and FMS state it."""

import re
from typing import NamedTuple

import numpy as np

from .source import Source


class Extent(NamedTuple):
    """Where a tile lies along one dimension of the whole grid, counted from 0."""

    whole_size: int
    stored: range  # with the halos, which may reach past the grid's edge
    interior: range  # the cells that this tile's processor computes


class RestartTile(NamedTuple):
    """One processor's file."""

    source: Source
    extents: dict[str, Extent]  # by dimension
    set_size: int | None  # how many files the whole set has, if the file says

    @property
    def place(self) -> tuple[tuple[str, int, int], ...]:
        """What is equal for the same tile of two members, and differs within a member."""
        return tuple(
            (dim, extent.interior.start, extent.interior.stop)
            for dim, extent in sorted(self.extents.items())
        )


def tile_of(source: Source) -> RestartTile | None:
    """The file as a tile, or None if it holds a whole grid."""
    if "DOMAIN_position_first" in source.attrs:
        extents = _nemo_extents(source)
        set_size = source.attrs.get("DOMAIN_number_total")
    else:
        extents = _fms_extents(source)
        set_size = source.attrs.get("NumFilesInSet")
    if all(extent.stored == range(extent.whole_size) for extent in extents.values()):
        return None
    for dim, extent in extents.items():
        is_inside = 0 <= extent.interior.start < extent.interior.stop <= extent.whole_size
        if not is_inside or len(extent.stored) != source.sizes[dim]:
            raise ValueError(
                f"{source.label} says that it is one processor's tile, at points "
                f"{extent.stored.start + 1} to {extent.stored.stop} of {extent.whole_size} along "
                f"{dim}, but that does not fit its {source.sizes[dim]} points. If it is no longer "
                "a tile, remove its DOMAIN_ or domain_decomposition attributes."
            )
    return RestartTile(source, extents, None if set_size is None else int(np.ravel(set_size)[0]))


def _fms_extents(source: Source) -> dict[str, Extent]:
    """Each split axis states the first and last index of the grid, and then of the tile."""
    extents = {}
    for dim, stored in source.stored.items():
        indices = np.ravel(stored.attrs.get("domain_decomposition", []))
        if indices.size != 4 or list(stored.sizes) != [dim]:
            continue
        grid_first, grid_last, first, last = map(int, indices)
        whole_size = grid_last - grid_first + 1
        cells = range(first - grid_first, last - grid_first + 1)
        # A program that joins tiles may leave the first one's attributes on the whole grid.
        if stored.sizes[dim] == whole_size:
            cells = range(whole_size)
        extents[dim] = Extent(whole_size, cells, cells)
    return extents


def _nemo_extents(source: Source) -> dict[str, Extent]:
    """Each DOMAIN_ attribute is a pair for x and y. Positions count from 1, and include halos."""
    if np.ravel(source.attrs.get("DOMAIN_number_total", 2))[0] <= 1:
        return {}
    whole_sizes = _nemo_pair(source, "size_global")
    axes = _nemo_dimensions(source)
    # As for FMS, a joined file may have kept a tile's attributes.
    if [source.sizes[dims[0]] for dims in axes] == whole_sizes:
        return {}
    firsts = _nemo_pair(source, "position_first")
    lasts = _nemo_pair(source, "position_last")
    halos_before = _nemo_pair(source, "halo_size_start", default=(0, 0))
    halos_after = _nemo_pair(source, "halo_size_end", default=(0, 0))
    extents = {}
    for axis, dims in enumerate(axes):
        stored = range(firsts[axis] - 1, lasts[axis])
        start = stored.start + halos_before[axis]
        stop = stored.stop - halos_after[axis]
        # A halo that is the grid's own edge belongs to no neighbour, so it is this tile's.
        if stored.start == 0:
            start = 0
        if stored.stop == whole_sizes[axis]:
            stop = stored.stop
        extents |= dict.fromkeys(dims, Extent(whole_sizes[axis], stored, range(start, stop)))
    return extents


def _nemo_pair(source: Source, name: str, default: tuple[int, ...] = ()) -> list[int]:
    pair = np.ravel(source.attrs.get(f"DOMAIN_{name}", default))
    if pair.size != 2 or pair.dtype.kind not in "fiu":
        raise ValueError(
            f"{source.label} is one processor's tile, but its DOMAIN_{name} is not a pair of "
            "numbers for x and y. Join the tiles first."
        )
    return [int(number) for number in pair]


def _nemo_dimensions(source: Source) -> list[list[str]]:
    """The dimensions along x, and those along y.

    DOMAIN_dimensions_ids is not used, because a program that copies a file may renumber them.
    """
    axes = [
        [dim for dim in source.sizes if re.fullmatch(rf"{axis}(_grid_\w+)?", dim)] for axis in "xy"
    ]
    if all(axes):
        return axes
    dims = max((list(stored.sizes) for stored in source.stored.values()), key=len, default=[])
    if len(dims) < 2:
        raise ValueError(f"{source.label} is one processor's tile, but has no dimensions x and y.")
    return [[dims[-1]], [dims[-2]]]
