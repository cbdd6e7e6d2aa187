"""Reading NetCDF files, with faults told by file and cause."""

import contextlib
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from ..grids.header import Index
from .classic import require_whole
from .packing import FILLS, RANGES, Packing
from .source import Stored, StoreSource, unreadable
from .wmo import refuse_grib_and_bufr

# The netCDF library is not safe for threads, even on different files.
LOCK = threading.RLock()
# Files that were dropped while the library was busy. The next reader closes them.
_abandoned: list[netCDF4.Dataset] = []
_is_library_held = False


@contextlib.contextmanager
def _library(wait: bool = True) -> Iterator[bool]:
    """Hold `LOCK` and xarray's lock, under which other threads may be reading a lazy dataset.

    xarray's lock cannot be taken twice, so nothing in this context may read through xarray.
    It yields whether the locks were got, which they always are if it may wait.
    """
    global _is_library_held
    with contextlib.ExitStack() as held:
        if not LOCK.acquire(wait):
            yield False
            return
        held.callback(LOCK.release)
        if _is_library_held:
            yield True
            return
        xarray_lock = getattr(sys.modules.get("xarray.backends.locks"), "HDF5_LOCK", None)
        if xarray_lock is not None:
            if not xarray_lock.acquire(wait):
                yield False
                return
            held.callback(xarray_lock.release)
        _is_library_held = True
        try:
            while _abandoned:
                _abandoned.pop().close()
            yield True
        finally:
            _is_library_held = False


class NetCDFSource(StoreSource):
    def __init__(
        self, path: Path, group: str | None = None, outer_groups: Sequence[str] = ()
    ) -> None:
        self._file: Any = None
        super().__init__(path, group, outer_groups)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_file": None}

    def __del__(self) -> None:
        if self._file is None:
            return
        # The collector may run in a thread that holds xarray's lock, so waiting could be for ever.
        with _library(wait=False) as is_free:
            if is_free:
                self.close()
            else:
                _abandoned.append(self._file)

    @contextlib.contextmanager
    def opened(self, group: str | None = None) -> Iterator[Any]:
        """The library's handle of a group, by default the one that is read."""
        group = self.group if group is None else group
        assert self.path is not None
        if self._file is None and not self.path.is_file():
            raise FileNotFoundError(f"There is no file {self.label}.")
        try:
            with _library():
                if self._file is None:
                    refuse_grib_and_bufr(self.path)
                    require_whole(self.path)
                    self._file = as_stored(netCDF4.Dataset(self.path))
                yield self._file[group] if group else self._file
        except (OSError, RuntimeError, EOFError, UnicodeError) as error:
            raise unreadable(self.label, error) from None

    def close(self) -> None:
        if self._file is None:
            return
        with _library():
            if self._file is not None:
                self._file.close()
                self._file = None

    @property
    def groups(self) -> list[str]:
        with self.opened() as file:
            return list(file.groups)

    def group_paths(self) -> list[str]:
        with self.opened("") as file:
            return [group.path.removeprefix("/") for group in groups_below(file)]

    def _group_contents(self, group: str) -> tuple[dict[str, Stored], dict[str, Any]]:
        found = {}
        with self.opened(group) as file:
            for name, variable in file.variables.items():
                dims, attrs = variable.dimensions, dict(variable.__dict__)
                if len(set(dims)) < len(dims):
                    continue
                plain = isinstance(variable.datatype, np.dtype)
                dtype = variable.dtype if plain else np.dtype("U" if variable.dtype is str else "V")
                filters = variable.filters() or {}
                whole = any(
                    filters.get(k) for k in ("zlib", "zstd", "bzip2", "szip", "blosc", "fletcher32")
                )
                chunks = dict(zip(dims, variable.chunking(), strict=True)) if whole else None
                sizes = dict(zip(dims, variable.shape, strict=True))
                found[name] = Stored(sizes, attrs, Packing.of(dtype, attrs), chunks)
            return found, dict(file.__dict__)

    def raw(self, name: str, index: Index) -> np.ndarray:
        selection = self.selection(name, index)
        with self.opened(self.group_of(name)) as file:
            values = np.asarray(file.variables[name][selection or ...])
        return (
            values.astype(str)
            if values.dtype == object and self.stored[name].packing.stored.kind == "U"
            else values
        )

    def read_as_user(self, name: str, index: Index) -> np.ndarray:
        stored = self.stored[name]
        if _is_ambiguous(stored):
            return self.read(name, index)
        # The library warns of each attribute that it cannot use, which is no news about an output.
        with self.opened(self.group_of(name)) as file, contextlib.ExitStack() as stack:
            if stored.attrs.keys() & {*FILLS, *RANGES}:
                stack.enter_context(warnings.catch_warnings(action="ignore"))
            variable = file.variables[name]
            variable.set_auto_maskandscale(True)
            stack.callback(variable.set_auto_maskandscale, False)
            values = np.ma.asarray(variable[self.selection(name, index) or ...])
        return np.ma.filled(values.astype(np.result_type(values.dtype, "f4"), copy=False), np.nan)


def _is_ambiguous(stored: Stored) -> bool:
    """Whether netCDF4 may mask cells of the forecast itself that other readers take as data.

    It compares a range in unpacked units with the packed values, and gives bytes a default fill.
    """
    packing = stored.packing
    has_float_range = any(np.asarray(stored.attrs.get(key, 0)).dtype.kind == "f" for key in RANGES)
    is_unfilled_byte = packing.stored.itemsize == 1 and "_FillValue" not in stored.attrs
    return (packing.packed and has_float_range) or is_unfilled_byte


def as_stored(file: netCDF4.Dataset) -> netCDF4.Dataset:
    """With no unpacking, and no cache of chunks: one for each variable of each member adds up."""
    file.set_auto_maskandscale(False)
    file.set_auto_chartostring(False)
    if file.data_model.startswith("NETCDF4"):
        for group in file, *groups_below(file):
            for variable in group.variables.values():
                if variable.chunking() != "contiguous":
                    variable.set_var_chunk_cache(size=2**14)
    return file


def rename_attribute(variable: netCDF4.Variable, old: str, new: str) -> None:
    # Given text, netCDF4 fails at random when other threads run, as if it had freed the encoded
    # name before using it. These bytes stay alive through the call.
    names: list[Any] = [old.encode(), new.encode()]
    variable.renameAttribute(*names)


def groups_below(parent: netCDF4.Dataset) -> Iterator[netCDF4.Dataset]:
    for group in parent.groups.values():
        yield group
        yield from groups_below(group)
