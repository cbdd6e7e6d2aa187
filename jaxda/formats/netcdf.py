"""Reading NetCDF files, with faults told by file and cause."""

import contextlib
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from ..grids.header import Index
from .classic import require_whole
from .packing import Packing
from .source import Source, Stored, unreadable

# The netCDF library is not safe for threads, even on different files.
LOCK = threading.RLock()


class NetCDFSource(Source):
    def __init__(self, path: Path, group: str | None = None) -> None:
        self.path, self.label, self._group, self._file = path.absolute(), str(path), group, None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_file": None}

    def __del__(self) -> None:
        self.close()

    @contextlib.contextmanager
    def opened(self) -> Iterator[Any]:
        assert self.path is not None
        if self._file is None and not self.path.is_file():
            raise FileNotFoundError(f"There is no file {self.label}.")
        try:
            with LOCK:
                if self._file is None:
                    require_whole(self.path)
                    self._file = as_stored(netCDF4.Dataset(self.path))
                yield self._file[self._group] if self._group else self._file
        except (OSError, RuntimeError, EOFError, UnicodeError) as error:
            raise unreadable(self.label, error) from None

    def close(self) -> None:
        with LOCK:
            if self._file is not None:
                self._file, _ = None, self._file.close()

    @property
    def groups(self) -> list[str]:
        with self.opened() as file:
            return list(file.groups)

    def _contents(self) -> tuple[dict[str, Stored], dict[str, Any]]:
        found = {}
        with self.opened() as file:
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
        with self.opened() as file:
            values = np.asarray(file.variables[name][selection or ...])
        return (
            values.astype(str)
            if values.dtype == object and self.stored[name].packing.stored.kind == "U"
            else values
        )


def as_stored(file: netCDF4.Dataset) -> netCDF4.Dataset:
    """With no unpacking, and no cache of chunks: one for each variable of each member adds up."""
    file.set_auto_maskandscale(False)
    file.set_auto_chartostring(False)
    for variable in file.variables.values() if file.data_model.startswith("NETCDF4") else ():
        if variable.chunking() != "contiguous":
            variable.set_var_chunk_cache(size=2**14)
    return file
