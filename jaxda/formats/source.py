"""What every store of arrays offers."""

import abc
import functools
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from ..grids.header import Header, Index, Variable
from .packing import Packing

if TYPE_CHECKING:
    import xarray as xr

# Where gridded values are: in a file, or in a dataset.
Place: TypeAlias = "str | os.PathLike[str] | xr.Dataset"


class Stored(NamedTuple):
    """How one variable is laid out and encoded in its store."""

    sizes: dict[str, int]
    attrs: dict[str, Any]
    packing: Packing
    chunks: dict[str, int] | None  # where a chunk can only be read whole


class Source(Header):
    """A store of named arrays, such as a NetCDF file. A format defines `_contents` and `raw`.

    It is opened on first use, so that it can be sent to a worker process.
    """

    path: Path | None = None

    @abc.abstractmethod
    def _contents(self) -> tuple[dict[str, Stored], dict[str, Any]]:
        """Read the store's header, without reading the fields. It is called once.

        Returns:
            The layout and encoding of each variable, by name; and the global attributes.
        """

    @abc.abstractmethod
    def raw(self, name: str, index: Index) -> np.ndarray:
        """Read part of a variable as it is stored: still packed, and with its fill values.

        `read` decodes the result. A writer needs the raw values, to keep what was not analysed
        exactly as it was.

        Args:
            name: a key of `stored`.
            index: a position or a slice for each dimension, by name. A dimension that is not named
                is read whole, and one that the variable lacks is ignored.

        Returns:
            The values, with their dimensions in the stored order. A dimension that was given one
            position is dropped.
        """

    def close(self) -> None:
        """Free what is held open. A later read opens it again."""

    @functools.cached_property
    def _known(self) -> tuple[dict[str, Stored], dict[str, Any]]:
        return self._contents()

    @property
    def stored(self) -> dict[str, Stored]:
        return self._known[0]

    @property
    def attrs(self) -> Mapping[str, Any]:
        return self._known[1]

    @functools.cached_property
    def variables(self) -> dict[str, Variable]:  # pyright: ignore[reportIncompatibleMethodOverride]
        return {
            name: Variable(
                name, sizes, packing.unpacked, attrs, packing.packed or not packing.is_integer
            )
            for name, (sizes, attrs, packing, _) in self.stored.items()
        }

    def read(self, name: str, index: Index) -> np.ndarray:
        return self.stored[name].packing.decode(self.raw(name, index))

    def selection(self, name: str, index: Index) -> tuple:
        return tuple(index.get(dim, slice(None)) for dim in self.stored[name].sizes)


def unreadable(path: object, error: Exception) -> ValueError:
    cause = getattr(error, "strerror", None) or error
    return ValueError(f"{path} cannot be read: it is truncated, damaged or not NetCDF ({cause}).")
