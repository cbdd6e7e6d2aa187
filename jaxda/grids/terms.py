"""Reading a variable as (levels, columns) of a plane.

A term is a variable that the grid of a field needs: a mask, or a term of a vertical formula.
"""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from . import stagger
from .catalog import Catalog
from .header import Header, Index
from .horizontal import index_table
from .plane import Plane, Window
from .time_levels import current_level


@dataclasses.dataclass(frozen=True)
class Layout:
    """Which of a variable's dimensions are levels and which the plane's. Others are fixed."""

    name: str
    levels: tuple[str, ...]
    plane: tuple[str | None, ...]  # None where it is the same along that axis
    time_level: tuple[tuple[str, int], ...] = ()  # the dimension and the index of the one to read

    def read(
        self, header: Header, fixed: Index, window: Window, leading: str | None = None
    ) -> np.ndarray:
        """Read a window of the variable as (leading, levels, *window).

        Args:
            header: the file to read.
            fixed: the position along each other dimension; 0 if it is not given.
            window: a slice for each axis of the plane.
            leading: a dimension to keep in front, such as that of the members.

        Returns:
            The values, with length 1 along any of those axes that the variable lacks.
        """
        dims = header.variables[self.name].dims
        order = [leading, *self.levels, *self.plane]
        index = {dim: fixed.get(dim, 0) for dim in dims if dim not in order}
        index |= dict(self.time_level)
        index |= {dim: part for dim, part in zip(self.plane, window, strict=True) if dim}
        values = header.read(self.name, index)
        dims_read = [dim for dim in dims if dim in order]
        values = values.transpose([dims_read.index(dim) for dim in order if dim in dims_read])
        values = values[tuple(slice(None) if dim in dims_read else None for dim in order)]
        first_plane_axis = 1 + len(self.levels)
        level_count = math.prod(values.shape[1:first_plane_axis])
        return values.reshape(len(values), level_count, *values.shape[first_plane_axis:])


# Gives (members or 1, levels, *window) of a variable that the members hold.
Reader = Callable[[Layout, Window], np.ndarray]


@dataclasses.dataclass(frozen=True)
class GridTerm:
    """A variable that is read at a field's columns, which may lie between its own.

    Attributes:
        layout: the variable's name, and the role of each of its dimensions.
        sizes: the shape of the variable's own plane.
        levels: how many levels it has.
        home: the grid file that holds it, or None if each member has its own values.
        fixed: the position along its dimensions that are neither levels nor horizontal.
        links: for each axis of the field's plane, the variable's points around each of the
            field's, as (size, points); None where the points are the same.
        factor: converts its values to m or Pa.
    """

    layout: Layout
    sizes: tuple[int, ...]
    levels: int
    home: Header | None
    fixed: Index
    links: tuple[np.ndarray | None, ...]
    factor: float = 1.0

    def read(self, members: Reader, window: Window, least: bool = False) -> np.ndarray:
        """Read the variable in a window of the field, as (members or 1, levels or 1, columns).

        Between its points it is their mean, or with `least` the least of them.
        """
        links = []
        variable_window = []
        for link, part in zip(self.links, window, strict=True):
            if link is None:
                links.append(None)
                variable_window.append(part)
            else:
                sides = link[part]
                links.append(sides - sides.min())
                variable_window.append(slice(sides.min(), sides.max() + 1))
        if self.home is None:
            values = members(self.layout, tuple(variable_window))
        else:
            values = self.layout.read(self.home, self.fixed, tuple(variable_window))
        # The plane's axes come after those of the members and the levels.
        for axis, sides in enumerate(links, 2):
            if sides is not None:
                around = np.stack([values.take(points, axis) for points in sides.T])
                values = around.min(0) if least else _mean_of_known(around)
        shape = tuple(part.stop - part.start for part in window)
        values = np.broadcast_to(values, values.shape[:2] + shape).reshape(*values.shape[:2], -1)
        return values if self.factor == 1 else values * self.factor


def _mean_of_known(values: np.ndarray) -> np.ndarray:
    """Average along the first axis, leaving out what is NaN, as on land."""
    total = np.nansum(values, 0)
    with np.errstate(invalid="ignore"):
        return total / (~np.isnan(values)).sum(0, dtype=total.dtype)


def term_for(catalog: Catalog, name: str, field: str, plane: Plane) -> GridTerm | None:
    """Work out how to read a variable at a field's columns; None if it is not on their plane."""
    time_level = current_level(catalog, name)
    dims = [dim for dim in catalog.axes(name) if dim not in time_level]
    sizes = catalog[name].sizes
    staggers = stagger.parse(catalog.text(field, "stagger"))
    plane_dims = []
    links = []
    for axis, (field_dim, size) in enumerate(zip(plane.dims, plane.shape, strict=True)):
        shift = staggers.get(field_dim)
        link = None
        if field_dim in dims:
            dim = field_dim
        elif shift and shift.centre in dims:
            dim = shift.centre
            link = _points_either_side(catalog, field, shift, size, sizes[dim])
        else:
            dim = _renamed_dim(catalog, name, field, plane, axis)
        if dim and link is None and sizes[dim] != size:
            return None
        plane_dims.append(dim)
        links.append(link)
    level_dims = tuple(dim for dim in dims if dim not in plane_dims)
    if len(level_dims) > 1:
        return None
    home = catalog.homes[name]
    return GridTerm(
        layout=Layout(name, level_dims, tuple(plane_dims), tuple(time_level.items())),
        sizes=tuple(sizes[dim] if dim else 1 for dim in plane_dims),
        levels=math.prod(sizes[dim] for dim in level_dims),
        home=None if home is catalog.member else home,
        fixed=catalog.index(name),
        links=tuple(links),
    )


def _points_either_side(
    catalog: Catalog, field: str, shift: stagger.Stagger, size: int, tracer_count: int
) -> np.ndarray | None:
    """Index the tracer points beside each of a field's points; None if they are the same.

    At a boundary, the one tracer point serves for both sides.
    """
    table_name = catalog.text(field, "links")
    if table_name in catalog:
        sides = index_table(catalog, table_name)
        return np.where(sides < 0, sides.max(1, keepdims=True), sides).clip(0)
    if shift.forward is None:
        return None
    lower = stagger.lower_neighbours(size, tracer_count, shift.forward)
    return np.stack([lower, lower + 1], 1).clip(0, tracer_count - 1)


def _renamed_dim(catalog: Catalog, name: str, field: str, plane: Plane, axis: int) -> str | None:
    """Find the dimension by which a grid file's variable knows one axis of a field's plane.

    The variable's last dimensions are matched with the plane's by their lengths. A length alone is
    too little evidence for a plane of one axis.
    """
    dims = catalog.axes(name)
    axis_count = len(plane.dims)
    if catalog.homes[name] is catalog.member or axis_count < 2 or len(dims) < axis_count:
        return None
    dim = dims[axis - axis_count]
    if catalog[name].sizes[dim] == plane.shape[axis] and dim not in catalog[field].dims:
        return dim
    return None
