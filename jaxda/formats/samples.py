"""Lining up a NetCDF file's variables with the values of one of them."""

import numpy as np
import pandas as pd

from ..grids.header import as_text
from ..grids.times import as_dates, as_datetimes, decoded
from .source import Source
from .table import text_column


class Samples:
    """The values of a variable that are not missing, and what other variables hold at each."""

    def __init__(self, source: Source, name: str, keep_missing: bool = False) -> None:
        values = source.read(name, {})
        flat = np.arange(values.size) if keep_missing else np.flatnonzero(np.isfinite(values))
        self.source, self.values = source, values.ravel()[flat].astype(float)
        dims = source.variables[name].sizes
        self.index = {}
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

    def has(self, name: str | None, source: Source | None = None) -> bool:
        variable = (source or self.source).variables.get(name or "")
        return variable is not None and all(
            d in self.index or n == 1 for d, n in variable.sizes.items()
        )

    def at(self, name: str | None, source: Source | None = None) -> np.ndarray:
        """NaN if there is no such variable along these samples."""
        source = source or self.source
        if name is None or not self.has(name, source):
            return np.full(len(self.values), np.nan)
        sizes = source.variables[name].sizes
        index = [self.index.get(dim, np.zeros(len(self.values), "i1")) for dim in sizes]
        if any(
            len(own) and not 0 <= own.min() <= own.max() < n
            for own, n in zip(index, sizes.values(), strict=True)
        ):
            raise ValueError(f"the counts or indices that lead to {name} do not fit its length")
        return np.broadcast_to(source.read(name, {})[tuple(index)], self.values.shape)

    def flags(self, name: str | None) -> np.ndarray:
        """As numbers, whether they are stored so or as characters."""
        found = self.at(name)
        if found.dtype.kind == "f":
            return found
        return np.array(pd.to_numeric(pd.Series(as_text(found[:, None])), errors="coerce"), float)

    def times(
        self, name: str, source: Source | None = None, later: np.ndarray | float = 0.0
    ) -> np.ndarray:
        attrs = (source or self.source).variables[name].attrs
        calendar = str(attrs.get("calendar", "standard")).lower()
        if calendar not in ("standard", "gregorian", "proleptic_gregorian"):
            codes, distinct = pd.factorize(self.at(name, source))
            dates = as_dates(decoded(distinct, str(attrs["units"]), calendar), calendar)
            return np.asarray(text_column(codes, [date.isoformat() for date in dates]))
        return as_datetimes(decoded(self.at(name, source), str(attrs["units"]), calendar) + later)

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
