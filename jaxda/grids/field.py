"""One variable of the state: its levels, its plane and its land."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from .axis import Axis, column_key, product
from .levels import Placed, place
from .plane import Plane, Window
from .stencils import Stencil
from .terms import GridTerm, Layout, Reader
from .vertical import Vertical


class Mask(NamedTuple):
    term: GridTerm
    kind: str  # "wet" where not 0; "levels" that are wet; or a "thickness" that land lacks
    origin: str

    def wet(self, members: Reader, window: Window, levels: int) -> np.ndarray:
        """(levels or 1, columns)."""
        values = self.term.read(members, window, least=True)
        if self.kind == "thickness":
            return (np.nansum(values, 1, keepdims=True) > 0.01).all(0)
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
        if self.mask is not None:
            own = self.mask.wet(members, window, self.depth)
            wet &= np.tile(own, (self.levels // len(own), 1))
        return wet

    def locate(self, rows: pd.DataFrame) -> Located:
        count, given = len(rows), [axis.given(rows) for axis in self.outer]
        plane, reasons = self.plane.locate(rows)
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
        return Located(outer, levels, plane, reasons)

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
