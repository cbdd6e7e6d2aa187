"""One variable of the state: its levels, its plane and its land."""

import dataclasses
import math
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from . import units
from .axis import Axis, column_key, product
from .levels import MEASURES, Placed, off_the_level, place
from .plane import Plane, Window
from .stencils import Stencil
from .terms import GridTerm, Layout, Reader
from .vertical import Vertical

# Models write huge numbers for "no value", often without declaring them. Beyond the first of these
# any number is such a mark. From the second on, where a density of molecules may lie, only a power
# of ten is, or a number such as 9.99e20 that is within the tolerance of one in its logarithm.
_BEYOND_ANY_QUANTITY = 1e29
_LEAST_MARK = 9.9e19
_MARK_TOLERANCE = 1e-3
# In metres. A column has water if its layers sum to more than the first, and one of them is
# thicker than the second, which is above the millimetre that models leave in an empty layer.
_LEAST_WATER = 0.01
_EMPTY_LAYER = 1.5e-3
_COMPONENT_STANDARD_NAME = re.compile(r"(^|_)(eastward|northward|x|y)(_|$)")
_COMPONENT_NAME = re.compile(r"[uv](\d*m?|a|s|as|o|n|wnd|wind|comp|vel)|tau_?[xyuv]", re.IGNORECASE)


def _marked_in_every_member(values: np.ndarray) -> np.ndarray:
    """Find the cells of (members, levels, columns) where all members hold one huge mark."""
    marked = abs(values[0]) >= _LEAST_MARK
    if marked.any():
        suspects = values[:, marked]
        sizes = abs(suspects[0])
        exponents = np.log10(sizes.clip(max=_BEYOND_ANY_QUANTITY))
        is_mark = abs(exponents - exponents.round()) <= _MARK_TOLERANCE
        marked[marked.copy()] = is_mark & (suspects == suspects[0]).all(0)
    return marked


class Mask(NamedTuple):
    term: GridTerm
    kind: str  # "wet" where not 0; "levels" that are wet; or a "thickness" that land lacks
    origin: str

    def wet(self, members: Reader, window: Window, levels: int) -> np.ndarray:
        """(levels or 1, columns)."""
        values = self.term.read(members, window, least=True)
        if self.kind == "thickness":
            has_water = np.nansum(values, 1, keepdims=True) > _LEAST_WATER
            return (has_water & (values > _EMPTY_LAYER).any(1, keepdims=True)).all(0)
        if self.kind == "levels":
            return (np.arange(levels)[:, None] < values).all(0)  # pyright: ignore[reportReturnType]
        wet = (np.nan_to_num(values) != 0).all(0)
        return wet if len(wet) == levels else wet.any(0, keepdims=True)


class Located(NamedTuple):
    outer: Stencil  # along the axes that are neither vertical nor horizontal
    levels: Placed
    plane: Stencil
    reasons: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Field:
    name: str
    dtype: np.dtype
    units: str
    standard_name: str
    plane: Plane
    outer: list[Axis]
    vertical: Vertical | None
    mask: Mask | None
    land_value: float | None
    is_thickness: bool
    offset: float  # that the model subtracts from the quantity
    drying_mask: Mask | None = None  # of the cells that the tide has left, beside those of land
    # The depth, height or pressure of a field with no levels, if its file states any.
    single_level: dict[str, float] = dataclasses.field(default_factory=dict)

    @property
    def masks(self) -> list[Mask]:
        return [mask for mask in (self.mask, self.drying_mask) if mask is not None]

    @property
    def level_axes(self) -> list[Axis]:
        return [*self.outer, *([self.vertical.axis] if self.vertical else [])]

    @property
    def depth(self) -> int:
        """How many levels the vertical axis has."""
        return len(self.vertical.axis.values) if self.vertical else 1

    @property
    def levels(self) -> int:
        return math.prod(len(axis.values) for axis in self.level_axes)

    @property
    def size(self) -> int:
        return self.levels * self.plane.size

    @property
    def surface_level(self) -> int:
        """The level nearest the sea surface or the ground, as far as the header shows."""
        vertical = self.vertical
        if vertical is None:
            return 0
        levels = (vertical.true or vertical.axis).values
        if vertical.varying:
            from_far_end = ("ocean_s_", "atmosphere_hybrid_sigma", "atmosphere_sigma")
            is_reversed = vertical.varying[0].formula.startswith(from_far_end)
            return int(levels.argmax()) if is_reversed else int(abs(levels).argmin())
        return int(levels.argmax() if vertical.measure == "pressure" else abs(levels).argmin())

    @property
    def layout(self) -> Layout:
        return Layout(self.name, tuple(axis.dim for axis in self.level_axes), self.plane.dims)

    def wet(self, values: np.ndarray, members: Reader, window: Window) -> np.ndarray:
        """Which of (members, levels, columns) are in the state: those that every member has."""
        with np.errstate(all="ignore"):
            wet = np.isfinite(values.sum(0))
        if (
            self.land_value is not None
            and (same := values[0] == values.dtype.type(self.land_value)).any()
        ):
            wet &= ~(same & (values == values[0]).all(0))
        wet &= ~_marked_in_every_member(values)
        for mask in self.masks:
            unmasked = mask.wet(members, window, self.depth)
            wet &= np.tile(unmasked, (self.levels // len(unmasked), 1))
        return wet

    def locate(self, rows: pd.DataFrame) -> Located:
        count, given = len(rows), [axis.given(rows) for axis in self.outer]
        horizontal = self.plane.for_components() if self._may_be_component else self.plane
        plane, reasons = horizontal.locate(rows)
        outer = product(self.outer, given, count)
        if self.vertical is None:
            levels = Placed(
                product([], [], count), np.full(count, -1), np.full(count, np.nan), reasons
            )
        else:
            levels = place(self.vertical, rows, self.name)
        reasons = np.where(
            (levels.reasons != "") & np.isin(reasons, ("", "outside the grid")),
            levels.reasons,
            reasons,
        )
        reasons[~outer.inside & (reasons == "")] = "outside the grid"
        for axis, values in zip(self.outer, given, strict=True):
            reasons[np.isnan(values)] = f"no {column_key(axis.dim)} given"
        if self._lies_at_one_level:
            in_the_sea = self.standard_name.startswith("sea_")
            is_off = off_the_level(rows, self.single_level, in_the_sea)
            reasons[is_off & (reasons == "")] = f"{self.name} has no level at that depth or height"
        return Located(outer, levels, plane, reasons)

    @property
    def _may_be_component(self) -> bool:
        """Whether its names or units suggest one component of a horizontal vector."""
        if self.standard_name:
            return bool(_COMPONENT_STANDARD_NAME.search(self.standard_name))
        return bool(_COMPONENT_NAME.fullmatch(self.name) or units.scale(self.units, "m/s"))

    @property
    def _lies_at_one_level(self) -> bool:
        """Whether nothing but `off_the_level` judges the depth or height of this field's rows."""
        # A row of the floor's temperature or pressure rightly gives the depth of the floor.
        if "sea_floor" in self.standard_name:
            return False
        # Such a column is then the observed value, or a place along one of the field's own axes.
        if {column_key(name) for name in (self.name, *self.plane.dims)} & {*MEASURES}:
            return False
        if any(axis.current is None for axis in self.outer):
            return False
        vertical = self.vertical
        if vertical is None:
            return True
        return self.depth == 1 and vertical.true is None and not vertical.varying

    def numbered(self, wet: np.ndarray, first: int) -> np.ndarray:
        """Each wet value's place in the state, (levels, columns), and −1 for the others.

        The order is by dimension name and rising coordinate, whatever the file's layout.
        """
        axes, cut = [*self.level_axes, *self.plane.axes], len(self.level_axes)
        order = sorted(range(len(axes)), key=lambda i: (i >= cut, axes[i].dim))
        rising = np.ix_(*(np.argsort(axes[i].values, kind="stable") for i in order))
        shape = [len(axis.values) for axis in axes]
        ordered = wet.reshape(shape).transpose(order)[rising]
        ranks = first - 1 + np.cumsum(ordered, dtype=np.int32).reshape(ordered.shape)
        numbers = np.empty(shape, np.int32)
        numbers.transpose(order)[rising] = np.where(ordered, ranks, -1)
        return numbers.reshape(wet.shape)
