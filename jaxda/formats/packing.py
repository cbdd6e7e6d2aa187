"""How a stored variable marks missing cells and packs its values."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import netCDF4
import numpy as np

PACKING = "scale_factor", "add_offset", "_Unsigned"
FILLS = "_FillValue", "missing_value"
RANGES = "valid_range", "valid_min", "valid_max"
# Fill values beyond this, such as 1e20, are never met by an analysis.
_LARGEST_DATA = 1e18


def _fits(number: float, dtype: np.dtype) -> bool:
    limits = np.iinfo(dtype)
    return limits.min <= number <= limits.max and number == np.rint(number)


@dataclasses.dataclass(frozen=True)
class Packing:
    stored: np.dtype  # unsigned if the variable says so
    unpacked: np.dtype
    packed: bool = False
    scale: float = 1.0
    offset: float = 0.0
    fills: tuple = ()  # as stored
    valid: tuple[float, float] = (-np.inf, np.inf)  # unpacked

    @classmethod
    def of(cls, dtype: np.dtype, attrs: Mapping[str, Any]) -> "Packing":
        native = dtype.newbyteorder("=") if dtype.kind in "fiu" else dtype
        if dtype.kind not in "fiu":
            return cls(native, np.dtype(float) if dtype.kind == "b" else native)
        is_unsigned = dtype.kind == "i" and str(attrs.get("_Unsigned")).lower() == "true"
        stored = np.dtype(f"u{dtype.itemsize}") if is_unsigned else native

        def numeric(name: str) -> np.ndarray:
            values = np.ravel(attrs.get(name, []))
            if values.dtype.kind not in "fiu":
                return np.zeros(0)
            return values.astype(stored) if is_unsigned and values.dtype.kind == "i" else values

        scale, offset = numeric("scale_factor"), numeric("add_offset")
        single = all(x.dtype == "f4" for x in (scale, offset) if x.size)
        packed = bool(scale.size or offset.size)
        small = dtype.itemsize <= (4 if dtype.kind == "f" else 2 * packed)
        scale, offset = (float(x[0]) if x.size else y for x, y in ((scale, 1.0), (offset, 0.0)))
        fills = [x for name in FILLS for x in numeric(name) if not np.isnan(x)]
        # Bytes have no default fill: every value is in use.
        # A fill that the type cannot hold, such as 1e37 on shorts, leaves the default in force.
        has_fill = dtype.kind == "f" or any(_fits(x, stored) for x in numeric("_FillValue"))
        if not has_fill and dtype.itemsize > 1:
            fills.append(netCDF4.default_fillvals[stored.str[1:]])
        with np.errstate(over="ignore"):
            fills = [stored.type(x) if dtype.kind == "f" else x for x in fills]

        given = [numeric(name) for name in RANGES]
        ends = (
            given[0]
            if given[0].size == 2
            else [np.r_[given[1], -np.inf][0], np.r_[given[2], np.inf][0]]
        )
        ends = np.array(ends, float)
        if dtype.kind == "f":
            ends = (
                ends.astype(native).astype(float)
                if abs(ends[np.isfinite(ends)]).max(initial=0) < 1e38
                else ends
            )
        elif not any(x.size and x.dtype.kind == "f" for x in given):
            ends = np.sort((ends + np.array([-0.5, 0.5])) * scale + offset)
        unpacked = np.dtype("f4" if single and small else "f8")
        return cls(
            stored, unpacked, packed, scale, offset, tuple(fills), (float(ends[0]), float(ends[1]))
        )

    @property
    def is_integer(self) -> bool:
        return self.stored.kind in "iub"

    def decode(self, raw: np.ndarray) -> np.ndarray:
        """A new array, with NaN for what is missing."""
        if self.unpacked.kind != "f":
            return raw
        raw = raw.astype(self.stored, copy=False)
        values = raw.astype(self.unpacked)
        if self.packed:
            values *= self.scale
            values += self.offset
        for fill in self.fills:
            values[raw == fill] = np.nan
        return self.screened(values)

    def screened(self, values: np.ndarray) -> np.ndarray:
        """NaN in place of netCDF's default fill for floats, and of the invalid."""
        low, high = self.valid[0], min(self.valid[1], 9.9e36)
        if values.size and np.fmax.reduce(values, None) > high:
            values[values > high] = np.nan
        if low > -np.inf:
            values[values < low] = np.nan
        return values

    def encode(self, values: np.ndarray) -> np.ndarray:
        if self.packed:
            values = (values.astype(float) - self.offset) / self.scale
        return np.rint(values) if self.is_integer else self.off_fills(values)

    def off_fills(self, values: np.ndarray) -> np.ndarray:
        """Floats as they are stored, with any that would read as a fill moved by the least step.

        With a fill value of 0, a bound or an increment of 0 would otherwise become land.
        """
        for fill in self.fills:
            if abs(fill) > _LARGEST_DATA:
                continue
            is_fill = values.astype(self.stored, copy=False) == fill
            if is_fill.any():
                step = max(abs(np.spacing(fill)), np.finfo(self.stored).tiny)
                moved = fill + step if fill < self.valid[1] else fill - step
                values = np.where(is_fill, moved, values)
        return values

    @property
    def fill(self) -> float:
        """What to store in a cell of floats so that it reads as missing."""
        return self.fills[0] if self.fills else np.nan

    def holds(self, least: float, most: float) -> bool:
        """Whether values from `least` to `most` can be stored, and read back."""
        if not self.is_integer or least > most:
            return True
        if not self.packed:
            return False
        low, high = np.sort(self.encode(np.array([least, most])))
        limits = np.iinfo(self.stored)
        inside = (
            limits.min <= low
            and high <= limits.max
            and self.valid[0] <= least
            and most <= self.valid[1]
        )
        return inside and not any(low <= fill <= high for fill in self.fills)


# Attributes that describe a variable's values, and so are out of date once it is analysed.
CHECKSUMS = "checksum", "_checksum", "md5", "sha256"
# Each with the extremes that it holds: the least (0), the greatest (1), or both.
EXTREMES = {"actual_range": [0, 1], "actual_min": 0, "actual_max": 1, "data_min": 0, "data_max": 1}
STALE = *CHECKSUMS, *EXTREMES
