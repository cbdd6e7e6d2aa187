"""One dimension of a grid, and the table column that gives places along it."""

import dataclasses
import re

import numpy as np
import pandas as pd

from . import units
from .catalog import Catalog
from .stencils import Stencil, axis_stencil

_ALIASES = {"latitude": "lat", "longitude": "lon", "long": "lon"}


def column_key(name: object) -> str:
    """A column's name without case, a unit in brackets, or the long form of lat and lon."""
    key = re.sub(r"\s*[(\[].*[)\]]$", "", str(name).strip().lstrip("# ")).casefold()
    key = re.sub(r"[\s-]+", "_", key)
    return _ALIASES.get(key, key)


def numbers(rows: pd.DataFrame, key: str) -> np.ndarray:
    """A column, or NaN if there is none."""
    if key not in rows:
        return np.full(len(rows), np.nan)
    return np.array(pd.to_numeric(rows[key], errors="coerce"), float)


def in_units(rows: pd.DataFrame, key: str, target: str, bare: float = 1.0) -> np.ndarray:
    """A column in the target's units. Entries that state none are multiplied by `bare`."""
    if f"{key}_units" not in rows:
        return numbers(rows, key) * bare
    codes, stated = pd.factorize(rows[f"{key}_units"])
    factors = [units.scale(str(own), target) if units.spelled(own) else bare for own in stated]
    if None in factors:
        raise ValueError(
            f"The {key} is in {stated[factors.index(None)]}, which is not like {target}."
        )
    return numbers(rows, key) * np.array([*factors, bare])[codes]


@dataclasses.dataclass(frozen=True)
class Axis:
    dim: str
    values: np.ndarray  # the coordinate, or indices from 0 if there is none
    named: bool = True
    units: str = ""
    period: float | None = None
    exact: bool = False  # identifiers, with nothing between them

    @classmethod
    def of(cls, catalog: Catalog, dim: str) -> "Axis":
        if catalog.coordinate(dim) is None:
            return cls(dim, np.arange(catalog.member.sizes[dim]), named=False)
        exact = catalog.text(dim, "cf_role") or re.fullmatch(r"(.*_)?id|station.*", dim.lower())
        values = np.atleast_1d(catalog.values(dim))
        return cls(dim, values, True, catalog.text(dim, "units"), exact=bool(exact))

    def given(self, rows: pd.DataFrame) -> np.ndarray:
        """The column of this dimension's name, in the coordinate's units."""
        key = column_key(self.dim)
        is_length = f"{key}_units" in rows and any(units.scale(self.units, u) for u in ("m", "Pa"))
        return in_units(rows, key, self.units) if is_length else numbers(rows, key)

    def stencil(self, positions: np.ndarray) -> Stencil:
        folded = (
            self.values
            if self.period is None
            else np.round(self.values.astype(float), 4) % self.period
        )
        # Of a meridian that is stored twice, one copy is read.
        kept = (
            np.arange(len(folded))
            if self.period is None
            else np.unique(folded, return_index=True)[1]
        )
        try:
            found = axis_stencil(self.values[kept], positions, self.period)
        except ValueError:
            raise ValueError(
                f"The coordinates along {self.dim} must be finite and distinct."
            ) from None
        inside = found.inside & (np.isin(positions, self.values) if self.exact else True)
        return Stencil(kept[found.indices], found.weights, inside)


def product(axes: list[Axis], positions: list[np.ndarray], count: int) -> Stencil:
    stencil = Stencil(np.zeros((count, 1), int), np.ones((count, 1)), np.ones(count, bool))
    for axis, own in zip(axes, positions, strict=True):
        stencil = stencil.times(axis.stencil(own), len(axis.values))
    return stencil
