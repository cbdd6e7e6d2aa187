"""The fields of a state, as headers describe them. Nothing here is as large as the state."""

import dataclasses
import functools
import itertools
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..grids.wrapping import Wrapping
from ..localization.geometry import FieldPositions

if TYPE_CHECKING:
    from ..grids.field import Field
    from ..grids.plane import Plane
    from .vertical import VerticalCoordinate


class FieldGroup(NamedTuple):
    """The fields on one plane. Their levels, one after another, are a column's values."""

    plane: "Plane"
    fields: list["Field"]

    @property
    def spans(self) -> list[slice]:
        """Where each field's levels are among a column's values."""
        ends = itertools.accumulate((field.levels for field in self.fields), initial=0)
        return [slice(start, stop) for start, stop in itertools.pairwise(ends)]

    @property
    def values(self) -> int:
        return sum(field.levels for field in self.fields)

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(*(field.dtype for field in self.fields))


@dataclasses.dataclass(frozen=True, eq=False)
class StateFields:
    """The analysed variables, and the vertical coordinate that they are localized in, if any."""

    by_name: dict[str, "Field"]
    vertical: "VerticalCoordinate | None" = None

    @property
    def all(self) -> list["Field"]:
        return list(self.by_name.values())

    @functools.cached_property
    def groups(self) -> list[FieldGroup]:
        planes = dict.fromkeys(field.plane for field in self.all)
        return [FieldGroup(plane, [f for f in self.all if f.plane is plane]) for plane in planes]

    @functools.cached_property
    def starts(self) -> dict[str, int]:
        """A cell's index is its field's start, plus its place in (levels, columns). Land counts."""
        starts = itertools.accumulate((field.size for field in self.all), initial=0)
        return dict(zip(self.by_name, starts, strict=False))

    @property
    def cell_count(self) -> int:
        return sum(field.size for field in self.all)

    @property
    def on_earth(self) -> bool:
        return any(field.plane.positions for field in self.all)

    @property
    def horizontal_axes(self) -> int:
        """How many coordinates a column has."""
        return 2 if self.on_earth else max(field.plane.coordinate_count for field in self.all)

    @property
    def wrapping(self) -> Wrapping | None:
        """How distances cross the seams, if the domain is periodic and is not the globe."""
        for group in self.groups:
            plane = group.plane
            is_main_grid = bool(plane.positions) == self.on_earth
            if is_main_grid and plane.coordinate_count == self.horizontal_axes:
                return plane.wrapping
        return None

    def group_of(self, field: "Field") -> int:
        return next(i for i, group in enumerate(self.groups) if group.plane is field.plane)

    def span_of(self, field: "Field") -> slice:
        """Where its levels are among the values of its group's columns."""
        group = self.groups[self.group_of(field)]
        return group.spans[group.fields.index(field)]

    def cells_of(self, field: "Field", cells: np.ndarray) -> tuple[int, np.ndarray, np.ndarray]:
        """Of rising cell indices: where this field's begin, and their levels and columns."""
        start = self.starts[field.name]
        first, last = np.searchsorted(cells, [start, start + field.size])
        return int(first), *np.divmod(cells[first:last] - start, field.plane.size)

    def require_positions(self) -> None:
        """A radius is in km on the Earth, and else along axes that every field shares."""
        for field in self.all:
            plane = field.plane
            has_own_axes = plane.has_distances and plane.coordinate_count == self.horizontal_axes
            if not field.plane.positions and (self.on_earth or not has_own_axes):
                raise ValueError(
                    f"A radius needs coordinates, but the variable {field.name} has none; give "
                    "them by --grid."
                )

    def positions(self) -> FieldPositions:
        """The geometry for a filter that sees a window at a time. Its one point is a stand-in."""
        has_vertical = self.vertical is not None
        coordinates = np.zeros((1, self.horizontal_axes + int(has_vertical)))
        return FieldPositions(coordinates, self.on_earth, has_vertical, self.wrapping)
