"""One dimension of a grid, and the table column that gives places along it."""

import dataclasses
import re

import numpy as np
import pandas as pd

from . import units
from .catalog import Catalog
from .stencils import Stencil, axis_stencil

_ALIASES = {"latitude": "lat", "longitude": "lon", "long": "lon"}
# Longitudes that agree to this many decimals are one meridian, even if stored as float32.
_MERIDIAN_DECIMALS = 4


def column_key(name: object) -> str:
    """Normalise a column's name: lower case, no unit in brackets, and "lat" for "latitude"."""
    key = re.sub(r"\s*[(\[].*[)\]]$", "", str(name).strip().lstrip("# ")).casefold()
    key = re.sub(r"[\s-]+", "_", key)
    return _ALIASES.get(key, key)


def numbers(rows: pd.DataFrame, key: str) -> np.ndarray:
    """Read a column as floats, with NaN for a cell that is no number or a column that is absent."""
    if key not in rows:
        return np.full(len(rows), np.nan)
    return np.array(pd.to_numeric(rows[key], errors="coerce"), float)


def in_units(rows: pd.DataFrame, key: str, target: str, bare: float = 1.0) -> np.ndarray:
    """Read a column in the target's units. Entries that state none are multiplied by `bare`."""
    if f"{key}_units" not in rows:
        return numbers(rows, key) * bare
    codes, stated_units = pd.factorize(rows[f"{key}_units"])
    factors = []
    for stated in stated_units:
        factor = units.scale(str(stated), target) if units.spelled(stated) else bare
        if factor is None:
            raise ValueError(f"The {key} is in {stated}, which is not like {target}.")
        factors.append(factor)
    # An empty cell has the code −1, and so takes the last factor.
    return numbers(rows, key) * np.array([*factors, bare])[codes]


@dataclasses.dataclass(frozen=True)
class Axis:
    """One dimension of a field, with its coordinate.

    Attributes:
        dim: the dimension's name.
        values: the coordinate, or indices from 0 if the file has none.
        named: whether the file has a coordinate.
        units: the coordinate's units, as the file spells them.
        period: the length after which the axis repeats, such as 360 for a longitude.
        exact: whether the values are labels, such as station numbers, which are not interpolated.
        current: on an axis of time levels, the one that observations are compared with.
    """

    dim: str
    values: np.ndarray
    named: bool = True
    units: str = ""
    period: float | None = None
    exact: bool = False
    current: float | None = None

    @classmethod
    def of(cls, catalog: Catalog, dim: str) -> "Axis":
        """Read the axis of one of the member's dimensions."""
        if catalog.coordinate(dim) is None:
            return cls(dim, np.arange(catalog.member.sizes[dim]), named=False)
        has_label_role = bool(catalog.text(dim, "cf_role"))
        has_label_name = bool(re.fullmatch(r"(.*_)?id|station.*", dim.lower()))
        return cls(
            dim,
            np.atleast_1d(catalog.values(dim)),
            units=catalog.text(dim, "units"),
            exact=has_label_role or has_label_name,
        )

    def given(self, rows: pd.DataFrame) -> np.ndarray:
        """Read the column that has this dimension's name, in the coordinate's units."""
        key = column_key(self.dim)
        if self.current is not None:
            return np.where(np.isnan(numbers(rows, key)), self.current, numbers(rows, key))
        if f"{key}_units" in rows and any(units.scale(self.units, base) for base in ("m", "Pa")):
            return in_units(rows, key, self.units)
        return numbers(rows, key)

    def stencil(self, positions: np.ndarray) -> Stencil:
        """Find the two points on either side of each position, and their linear weights."""
        distinct = self._distinct_points()
        try:
            stencil = axis_stencil(self.values[distinct], positions, self.period)
        except ValueError:
            raise ValueError(
                f"The coordinates along {self.dim} must be finite and distinct."
            ) from None
        inside = stencil.inside
        if self.exact:
            inside = inside & np.isin(positions, self.values)
        return Stencil(distinct[stencil.indices], stencil.weights, inside)

    def _distinct_points(self) -> np.ndarray:
        """Index the points to interpolate among: one copy of a meridian that is stored twice."""
        if self.period is None:
            return np.arange(len(self.values))
        folded = np.round(self.values.astype(float), _MERIDIAN_DECIMALS) % self.period
        _, first_copies = np.unique(folded, return_index=True)
        return first_copies


def product(axes: list[Axis], positions: list[np.ndarray], count: int) -> Stencil:
    """Interpolate `count` observations along several axes at once; the last varies fastest."""
    stencil = Stencil(np.zeros((count, 1), int), np.ones((count, 1)), np.ones(count, bool))
    for axis, axis_positions in zip(axes, positions, strict=True):
        stencil = stencil.times(axis.stencil(axis_positions), len(axis.values))
    return stencil
