"""Lining up a NetCDF file's variables with the values of one of them."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..grids.header import Header, as_text
from ..grids.times import as_dates, as_datetimes, decoded
from .evidence import VERTICALS
from .measurements import Coordinate
from .table import text_column


class Samples:
    """The values of a variable that are not missing, and what other variables hold at each."""

    def __init__(self, source: Header, name: str, keep_missing: bool = False) -> None:
        values = source.read(name, {})
        flat = np.arange(values.size) if keep_missing else np.flatnonzero(np.isfinite(values))
        self.source, self.values = source, values.ravel()[flat].astype(float)
        dims = source.variables[name].sizes
        self.index = {}
        self._dims = tuple(dims)
        if dims:
            each = np.unravel_index(flat, values.shape)
            self.index = {d: x.astype("i4") for d, x in zip(dims, each, strict=True)}
        # CF's ragged arrays tie each sample to its profile, and that to its station.
        for _ in range(2):
            for link, variable in source.variables.items():
                if len(variable.dims) == 1:
                    self._follow(link, variable.dims[0], variable.attrs)

    def _follow(self, link: str, dim: str, attrs: dict) -> None:
        if (sample := attrs.get("sample_dimension")) in self.index and dim not in self.index:
            ends = np.cumsum(np.nan_to_num(self.source.read(link, {})))
            self.index[dim] = np.searchsorted(ends, self.index[sample], "right")
        elif (
            (owner := attrs.get("instance_dimension"))
            and dim in self.index
            and owner not in self.index
        ):
            self.index[owner] = np.nan_to_num(self.source.read(link, {}), nan=-1).astype(int)[
                self.index[dim]
            ]

    def follow_parallel(self, name: str) -> None:
        """Line up a ragged variable that has a sample dimension of its own, if its counts agree.

        The World Ocean Database stores its depths so.
        """
        dims = self.source.variables[name].dims
        if self.has(name) or len(dims) != 1 or len(self._dims) != 1:
            return
        links = {
            variable.attrs.get("sample_dimension"): link
            for link, variable in self.source.variables.items()
        }
        if dims[0] not in links or self._dims[0] not in links:
            return
        own_link = self.source.variables[links[self._dims[0]]]
        if own_link.dims != self.source.variables[links[dims[0]]].dims:
            return
        own_counts, counts = (
            np.nan_to_num(self.source.read(links[dim], {})).astype(int)
            for dim in (self._dims[0], dims[0])
        )
        if ((own_counts == 0) | (own_counts == counts)).all():
            shift = (np.cumsum(counts) - counts) - (np.cumsum(own_counts) - own_counts)
            self.index[dims[0]] = self.index[self._dims[0]] + shift[self.index[own_link.dims[0]]]

    def _sizes(self, name: str) -> dict[str, int]:
        """A variable's dimensions, without the one along which its characters form words."""
        variable = self.source.variables[name]
        if variable.dtype == "S1" and variable.dims and variable.dims[-1] not in self.index:
            is_word = len(variable.dims) > 1 or re.search(
                "str|len|char", "".join(variable.dims).lower()
            )
            if is_word:
                return {dim: variable.sizes[dim] for dim in variable.dims[:-1]}
        return variable.sizes

    def has(self, name: str | None) -> bool:
        if name is None or name not in self.source.variables:
            return False
        return all(dim in self.index or size == 1 for dim, size in self._sizes(name).items())

    def at(self, name: str | None) -> np.ndarray:
        """NaN if there is no such variable along these samples. Characters become text."""
        if name is None or not self.has(name):
            return np.full(len(self.values), np.nan)
        sizes = self._sizes(name)
        index = [self.index.get(dim, np.zeros(len(self.values), "i1")) for dim in sizes]
        for positions, size in zip(index, sizes.values(), strict=True):
            if len(positions) and not 0 <= positions.min() <= positions.max() < size:
                raise ValueError(f"the counts or indices that lead to {name} do not fit its length")
        stored = self.source.read(name, {})
        if stored.dtype.kind == "S":
            stored = as_text(stored if stored.ndim > len(sizes) else stored[..., None])
        return np.broadcast_to(np.asarray(stored)[tuple(index)], self.values.shape)

    def flags(self, name: str | None) -> np.ndarray:
        """As numbers, whether they are stored so or as characters."""
        return np.array(pd.to_numeric(pd.Series(self.at(name)), errors="coerce"), float)

    def add_coordinates(
        self,
        table: pd.DataFrame,
        coordinates: Mapping[str, Coordinate],
        delay: np.ndarray | float = 0.0,
    ) -> None:
        """Add a column for each role. `delay` is in seconds after the time."""
        for role, (entry, values, _) in coordinates.items():
            if role == "time" and entry.numeric:
                if " since " not in entry.units:
                    raise ValueError(f"the time {entry.name} needs units such as 'days since …'")
                table[role] = self.times(entry.name, delay)
            elif role in VERTICALS:
                column = "height_above_ground" if entry.standard_name == role == "height" else role
                stated_units = entry.units or ("Pa" if role == "pressure" else "m")
                table[column] = values
                table[f"{column}_units"] = text_column(np.zeros(len(table), "i1"), [stated_units])
            else:
                table[role] = values

    def times(self, name: str, later: np.ndarray | float = 0.0) -> np.ndarray:
        attrs = self.source.variables[name].attrs
        calendar = str(attrs.get("calendar", "standard")).lower()
        if calendar not in ("standard", "gregorian", "proleptic_gregorian"):
            codes, distinct = pd.factorize(self.at(name))
            dates = as_dates(decoded(np.asarray(distinct), str(attrs["units"]), calendar), calendar)
            return np.asarray(text_column(codes, [date.isoformat() for date in dates]))
        return as_datetimes(decoded(self.at(name), str(attrs["units"]), calendar) + later)

    def table(self, **columns: object) -> pd.DataFrame:
        same = np.zeros(len(self.values), "i1")
        return pd.DataFrame(
            {
                name: text_column(same, [x]) if isinstance(x, str) else x
                for name, x in columns.items()
            },
            copy=False,
        )

    def at_the_surface(self, table: pd.DataFrame) -> None:
        """Give a depth of 0 to a table with none."""
        if "depth" not in table:
            depth = np.zeros(len(table), "f4")
            table[["depth", "depth_units"]] = self.table(depth=depth, depth_units="m")
