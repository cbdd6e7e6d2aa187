"""What every store of arrays offers."""

import abc
import functools
import os
from collections.abc import Mapping, Sequence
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
    _header: tuple[dict[str, Stored], dict[str, Any]] | None = None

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

    @property
    def files(self) -> "list[Source]":
        """The files that hold it: several for a restart that is split by processor."""
        return [self]

    def group_paths(self) -> list[str]:
        """Every group below the root, such as "ocean" and "ocean/surface"."""
        return []

    def in_group(self, group: str, outer_groups: Sequence[str]) -> "Source":
        """A group of the store, which also sees the variables of `outer_groups`. "" is the root."""
        raise ValueError(f"{self.label} has no groups.")

    def view_of(self, copies: "Sequence[Source]") -> "Source":
        """The same view, with its group and its tiles, of a copy of each of its `files`."""
        return copies[0]

    @property
    def inherited(self) -> set[str]:
        """The variables that lie outside the group that is read."""
        return set()

    def location(self, name: str) -> str:
        """A variable's path from the root of its file."""
        return name

    @property
    def _known(self) -> tuple[dict[str, Stored], dict[str, Any]]:
        # In Python 3.11 a cached_property has one lock for all instances, which could deadlock
        # with the netCDF library's.
        if self._header is None:
            self._header = self._contents()
        return self._header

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

    def read_as_user(self, name: str, index: Index) -> np.ndarray:
        """As `read`, but masked and scaled by the format's usual library, to check an output."""
        return self.read(name, index)

    def rounds(self, name: str) -> bool:
        """Whether the store would round what is written into this variable, to compress it."""
        return False

    def selection(self, name: str, index: Index) -> tuple:
        return tuple(index.get(dim, slice(None)) for dim in self.stored[name].sizes)


class StoreSource(Source):
    """One group of a file or a store. A format defines `_group_contents` and `raw`.

    As in CF, a group may use coordinates that stand outside it. Those of `outer_groups` are seen,
    the nearest first, unless a name or a dimension means something else in the group itself.
    """

    def __init__(
        self, path: Path, group: str | None = None, outer_groups: Sequence[str] = ()
    ) -> None:
        self.path = path.absolute()
        self.label = str(path)
        self.group = group or ""
        self.outer_groups = list(outer_groups)
        self._group_of: dict[str, str] = {}

    @abc.abstractmethod
    def _group_contents(self, group: str) -> tuple[dict[str, Stored], dict[str, Any]]:
        """As `_contents`, for the variables and attributes of one group alone."""

    def _contents(self) -> tuple[dict[str, Stored], dict[str, Any]]:
        contents, attrs = self._group_contents(self.group)
        self._group_of = dict.fromkeys(contents, self.group)
        sizes = {dim: size for stored in contents.values() for dim, size in stored.sizes.items()}
        for group in self.outer_groups:
            outer_contents, outer_attrs = self._group_contents(group)
            attrs = outer_attrs | attrs
            for name, stored in outer_contents.items():
                fits = all(sizes.get(dim, size) == size for dim, size in stored.sizes.items())
                if fits and name not in contents:
                    contents[name] = stored
                    sizes |= stored.sizes
                    self._group_of[name] = group
        return contents, attrs

    def group_of(self, name: str) -> str:
        return self._group_of[name] if name in self.stored else self.group

    def in_group(self, group: str, outer_groups: Sequence[str]) -> Source:
        assert self.path is not None
        view = type(self)(self.path, group, outer_groups)
        view.label = self.label
        return view

    def view_of(self, copies: Sequence[Source]) -> Source:
        return copies[0].in_group(self.group, self.outer_groups)

    @property
    def inherited(self) -> set[str]:
        return {name for name in self.stored if self.group_of(name) != self.group}

    def location(self, name: str) -> str:
        return f"{self.group_of(name)}/{name}".removeprefix("/")


def unreadable(path: object, error: Exception) -> ValueError:
    cause = getattr(error, "strerror", None) or error
    return ValueError(f"{path} cannot be read: it is truncated, damaged or not NetCDF ({cause}).")
