"""Sorting a list of files into whole grids: a file that is one already, or a set of tiles."""

import os
import re
from collections.abc import Iterable, Sequence

import numpy as np

from .decomposition import RestartTile, tile_of
from .source import Source
from .tiles import TiledSource

# Variables that say which step of the model a restart is of.
_CLOCKS = r"time(_counter|_centered|_instant)?|kt|ndastp"


def joined(sources: Iterable[Source], absent_tiles: int = 0) -> list[Source]:
    """The sources, with each set of tiles as one source in the place of its first file.

    Args:
        sources: in the user's order.
        absent_tiles: how many tiles of each set the files count, but the model did not write.
    """
    files = []
    tiles = []
    for source in sources:
        files.append(source)
        # A dataset in memory is taken as it is.
        tile = tile_of(source) if source.path else None
        if tile is not None:
            tiles.append(tile)
            source.close()
    _refuse_cube_faces(files)
    if not tiles:
        return files
    sets = _sets_by_name(tiles, absent_tiles)
    for tile_set in sets:
        _require_complete(tile_set, absent_tiles)
        _require_alike(tile_set)
    _require_same_cover(sets)
    whole_of = {file: file for file in files}
    for tile_set in sets:
        whole_of |= dict.fromkeys(tile_set.files, tile_set)
    return list(dict.fromkeys(whole_of.values()))


def _sets_by_name(tiles: Sequence[RestartTile], absent_tiles: int) -> list[TiledSource]:
    """The tiles of a set have paths that differ in one number, which is usually the last."""
    most_numbers = max(len(re.findall(r"\d+", _full_name(tile))) for tile in tiles)
    sortings = []
    for from_end in range(1, most_numbers + 1):
        by_name: dict[str, list[RestartTile]] = {}
        for tile in tiles:
            by_name.setdefault(_starred(_full_name(tile), from_end), []).append(tile)
        sets = [
            TiledSource(
                sorted(named, key=lambda tile: tile.place),
                _starred(named[0].source.label, from_end),
            )
            for named in by_name.values()
        ]
        if any(len({tile.place for tile in s.tiles}) < len(s.tiles) for s in sets):
            continue
        if not any(_missing_count(tile_set, absent_tiles) for tile_set in sets):
            return sets
        sortings.append(sets)
    if not sortings:
        raise ValueError(
            f"{tiles[0].source.label} is one processor's tile, but the files' names do not show "
            "which tiles make a member. Name a member's tiles alike but for one number, as in "
            "member1_0000.nc and member1_0001.nc."
        )
    return min(sortings, key=len)


def _full_name(tile: RestartTile) -> str:
    return os.path.normpath(str(tile.source.path))


def _starred(name: str, from_end: int) -> str:
    """The name with a star in place of one of its numbers."""
    numbers = list(re.finditer(r"\d+", name))
    if from_end > len(numbers):
        return name
    number = numbers[-from_end]
    return f"{name[: number.start()]}*{name[number.end() :]}"


def _missing_count(tile_set: TiledSource, absent_tiles: int) -> int:
    """How many more tiles the set should have. It is negative if there are too many."""
    set_size = tile_set.tiles[0].set_size
    if set_size is not None:
        missing = set_size - len(tile_set.tiles)
    elif _covered_share(tile_set) == 1:
        missing = 0
    else:
        # The files do not say how many there are, so only the user can vouch for a gap.
        missing = max(absent_tiles, 1)
    return 0 if missing in (0, absent_tiles) else missing


def _cover(tile_set: TiledSource) -> np.ndarray:
    """Which cells of the largest split variable some tile computes."""
    extents = tile_set.tiles[0].extents
    split_dims = [
        [dim for dim in stored.sizes if dim in extents] for stored in tile_set.stored.values()
    ]
    return tile_set.computed_cells(max(split_dims, key=len))


def _covered_share(tile_set: TiledSource) -> float:
    return float(_cover(tile_set).mean())


def _require_complete(tile_set: TiledSource, absent_tiles: int) -> None:
    missing = _missing_count(tile_set, absent_tiles)
    if missing == 0:
        return
    given_count = len(tile_set.tiles)
    set_size = tile_set.tiles[0].set_size
    if missing < 0:
        raise ValueError(
            f"{tile_set.label} is split by processor into {set_size} tiles, but {given_count} "
            "files have such names. Leave out those of an earlier run."
        )
    stated = "tiles" if set_size is None else f"{set_size} tiles"
    names = ", ".join(file.label for file in tile_set.files[:4])
    raise ValueError(
        f"A tile is missing: {tile_set.label} is split by processor into {stated}, and the "
        f"{given_count} given ({names}{', …' if given_count > 4 else ''}) cover "
        f"{_covered_share(tile_set):.0%} of the grid. Give every tile of every member, named alike "
        "but for the tile's number. If the model wrote no file for tiles that are all land, say "
        "how many with --absent-tiles."
    )


def _require_alike(tile_set: TiledSource) -> None:
    """Raise unless the tiles are of one grid and one time, and store their values alike."""
    first = tile_set.tiles[0]
    clocks = _clocks(first)
    for tile in tile_set.tiles[1:]:
        differs = f"The tiles {first.source.label} and {tile.source.label} differ in"
        if _whole_sizes(tile) != _whole_sizes(first) or tile.set_size != first.set_size:
            raise ValueError(f"{differs} the size of their grid, so they are not of one run.")
        for name in sorted(first.source.stored.keys() | tile.source.stored.keys()):
            if _storage(tile, name) != _storage(first, name):
                raise ValueError(
                    f"{differs} whether or how they store {name}. Join each member's tiles first."
                )
        for name, values in _clocks(tile).items():
            if not np.array_equal(values, clocks[name], equal_nan=True):
                raise ValueError(f"{differs} {name}, so they are not of one restart.")


def _whole_sizes(tile: RestartTile) -> dict[str, int]:
    return tile.source.sizes | {dim: extent.whole_size for dim, extent in tile.extents.items()}


def _storage(tile: RestartTile, name: str) -> tuple | None:
    stored = tile.source.stored.get(name)
    if stored is None:
        return None
    return list(stored.sizes), stored.packing, str(stored.attrs.get("units"))


def _clocks(tile: RestartTile) -> dict[str, np.ndarray]:
    clocks = {
        name: tile.source.read(name, {})
        for name, variable in tile.source.variables.items()
        if re.fullmatch(_CLOCKS, name, re.IGNORECASE)
        and variable.numeric
        and not variable.sizes.keys() & tile.extents.keys()
    }
    tile.source.close()
    return clocks


def _require_same_cover(sets: Sequence[TiledSource]) -> None:
    """Land is the same in all members, so a gap that only some have is a lost file."""
    first_cover = _cover(sets[0])
    for tile_set in sets[1:]:
        cover = _cover(tile_set)
        is_same_layout = tile_set.tiles[0].set_size == sets[0].tiles[0].set_size
        if is_same_layout and cover.shape == first_cover.shape and (cover != first_cover).any():
            raise ValueError(
                f"A tile is missing: {sets[0].label} and {tile_set.label} cover different parts "
                "of the grid. Give the same tiles of every member."
            )


def _refuse_cube_faces(files: Sequence[Source]) -> None:
    """FMS writes each face of a cubed sphere to a file, and their axes are mere indices."""
    faces: dict[str, Source] = {}
    for file in files:
        face = re.fullmatch(r"(.*)\.tile[1-6]\.nc(\.\d+)?", str(file.path))
        if face is None:
            continue
        other = faces.setdefault(f"{face[1]}{face[2]}", file)
        if other.path != file.path:
            raise ValueError(
                f"{other.label} and {file.label} are named as tiles of one cubed sphere, and not "
                "as two members. Such tiles cannot be joined; analyse one face of all the members "
                "at a time."
            )
