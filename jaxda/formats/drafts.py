"""A copy of a member, open for its analysed variables to be written into."""

import contextlib
import shutil
import tempfile
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import netCDF4
import numpy as np

from .datasets import ZarrSource
from .netcdf import LOCK, as_stored, rename_attribute
from .packing import FILLS, PACKING, RANGES
from .rewrite import copy_group
from .source import Source, Stored
from .tile_drafts import JoinedDraft
from .tiles import TiledSource

# With one of these attributes, the library rounds all that is written to a variable, even cells
# that are only written back. It looks for them as it opens a file.
_ROUNDING = (
    "least_significant_digit",
    "_QuantizeBitGroomNumberOfSignificantDigits",
    "_QuantizeGranularBitRoundNumberOfSignificantDigits",
    "_QuantizeBitRoundNumberOfSignificantBits",
)


class FileDraft:
    """Values go in as they are stored."""

    def __init__(self, file: object, source: Source) -> None:
        self._source = source
        self._file: Any = file
        self._is_netcdf = isinstance(file, netCDF4.Dataset)

    def put(self, name: str, selection: tuple, raw: np.ndarray) -> None:
        location = self._source.location(name)
        with LOCK if self._is_netcdf else contextlib.nullcontext():
            variable = self._file[location]
            variable[selection or ...] = raw.astype(variable.dtype, copy=False)

    def mark(self, name: str | None, attrs: Mapping[str, Any]) -> None:
        """Set attributes of a variable, or of the file. None deletes one."""
        owner = self._file if name is None else self._file[self._source.location(name)]
        with LOCK:
            for key, value in attrs.items():
                if self._is_netcdf:
                    owner.delncattr(key) if value is None else owner.setncattr(key, value)
                elif value is None:
                    del owner.attrs[key]
                else:
                    owner.attrs[key] = np.asarray(value).tolist()


Draft: TypeAlias = FileDraft | JoinedDraft


def unpacked_fill(source: Source, name: str) -> float:
    """What marks a missing cell in a variable that is written unpacked."""
    kind = source.stored[name].packing.unpacked.str[1:]
    return (
        np.nan if isinstance(source.files[0], ZarrSource) else float(netCDF4.default_fillvals[kind])
    )


@contextlib.contextmanager
def drafted(source: Source, paths: Sequence[Path], unpack: Collection[str]) -> Iterator[Draft]:
    """Copies of the source's files at these paths, to be written as one.

    The variables in `unpack` are floats in the copies, and hold nothing yet.
    """
    if not isinstance(source, TiledSource):
        with _drafted_file(source, paths[0], unpack) as draft:
            yield draft
        return
    with tempfile.TemporaryFile(dir=paths[0].parent) as scratch:
        joined = JoinedDraft(source, scratch)
        yield joined
        fills = {name: unpacked_fill(source, name) for name in unpack}
        for tile, path in zip(source.tiles, paths, strict=True):
            with contextlib.closing(tile.source), _drafted_file(tile.source, path, unpack) as draft:
                for piece in joined.pieces_of(tile, fills):
                    draft.put(*piece)
                for name, attrs in joined.marks_of(tile.source):
                    draft.mark(name, attrs)


@contextlib.contextmanager
def _drafted_file(source: Source, path: Path, unpack: Collection[str]) -> Iterator[FileDraft]:
    assert source.path is not None
    types = {source.location(name): source.stored[name].packing.unpacked for name in unpack}
    if isinstance(source, ZarrSource):
        with _zarr_copy(source, path, types) as group:
            yield FileDraft(group, source)
        return
    if unpack:
        with LOCK:
            source.close()  # the library can crash on a file that is open twice
            with (
                netCDF4.Dataset(source.path) as old,
                netCDF4.Dataset(path, "w", format=old.data_model) as new,
            ):
                copy_group(old, new, types)
    else:
        shutil.copyfile(source.path, path)
    with _opened_for_raw_values(source, path) as file:
        yield FileDraft(file, source)


@contextlib.contextmanager
def _opened_for_raw_values(source: Source, path: Path) -> Iterator[netCDF4.Dataset]:
    """Open a copy of the source, with the attributes that hinder writing renamed meanwhile."""
    # An alias has the same length, so a classic file's data need not move.
    renamed = [
        (source.location(name), key, f"X{key[1:]}")
        for name, stored in source.stored.items()
        for key in _hindrances(stored)
    ]
    if renamed:
        with LOCK, netCDF4.Dataset(path, "a") as file:
            if not file.data_model.startswith("NETCDF3"):
                renamed = [change for change in renamed if change[1] != "_FillValue"]
            for location, key, alias in renamed:
                rename_attribute(file[location], key, alias)
    with LOCK:
        file = as_stored(netCDF4.Dataset(path, "a"))
    try:
        yield file
        with LOCK:
            for location, key, alias in renamed:
                rename_attribute(file[location], alias, key)
    finally:
        with LOCK:
            file.close()


def _hindrances(stored: Stored) -> list[str]:
    keys = [key for key in _ROUNDING if key in stored.attrs]
    # In a classic file, the library refuses to write beside a fill value of another type.
    fill = np.asarray(stored.attrs.get("_FillValue", ""))
    dtype = stored.packing.stored
    if fill.dtype.kind in "fiu" and dtype.kind in "fiu":
        is_same_kind = (fill.dtype.kind == "f") == (dtype.kind == "f")
        if not is_same_kind or fill.dtype.itemsize != dtype.itemsize:
            keys.append("_FillValue")
    return keys


def _copy_contents(folder: Path, copy: Path) -> None:
    """Copy a folder without its modes, so that the copy of a protected one can be written."""
    copy.mkdir(exist_ok=True)
    for entry in folder.iterdir():
        if entry.is_dir():
            _copy_contents(entry, copy / entry.name)
        else:
            shutil.copyfile(entry, copy / entry.name)


@contextlib.contextmanager
def _zarr_copy(source: Source, path: Path, types: Mapping[str, np.dtype]) -> Iterator[Any]:
    import zarr

    assert source.path is not None
    _copy_contents(source.path, path)
    group: Any = zarr.open_group(path, mode="r+", use_consolidated=False)
    for name, dtype in types.items():
        old = group[name]
        group.create_array(
            name,
            shape=old.shape,
            chunks=old.chunks,
            dtype=dtype,
            fill_value=np.nan,
            attributes={k: v for k, v in old.attrs.items() if k not in (*PACKING, *FILLS, *RANGES)},
            dimension_names=getattr(old.metadata, "dimension_names", None),
            overwrite=True,
        )
    yield group
    with warnings.catch_warnings(action="ignore"):
        zarr.consolidate_metadata(path)
