"""Reading a variable as (levels, columns) of a plane."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from . import stagger
from .catalog import Catalog
from .header import Header, Index
from .horizontal import index_table
from .plane import Plane, Window


@dataclasses.dataclass(frozen=True)
class Layout:
    """Which of a variable's dimensions are levels and which the plane's. Others are fixed."""

    name: str
    levels: tuple[str, ...]
    plane: tuple[str | None, ...]  # None where it is the same along that axis

    def read(
        self, header: Header, fixed: Index, window: Window, leading: str | None = None
    ) -> np.ndarray:
        """(leading, levels, *window), with length 1 along what the variable lacks."""
        dims = header.variables[self.name].dims
        order = [leading, *self.levels, *self.plane]
        index = {dim: fixed.get(dim, 0) for dim in dims if dim not in order}
        parts = {dim: part for dim, part in zip(self.plane, window, strict=True) if dim}
        values, kept = header.read(self.name, {**index, **parts}), [d for d in dims if d in order]
        values = values.transpose([kept.index(dim) for dim in order if dim in kept])
        values = values[tuple(slice(None) if dim in kept else None for dim in order)]
        cut = 1 + len(self.levels)
        return values.reshape(len(values), math.prod(values.shape[1:cut]), *values.shape[cut:])


# Gives (members or 1, levels, *window) of a variable that the members hold.
Reader = Callable[[Layout, Window], np.ndarray]


@dataclasses.dataclass(frozen=True)
class Term:
    """A variable at the columns of another, which may lie between its own."""

    layout: Layout
    sizes: tuple[int, ...]  # of its own plane
    levels: int
    home: Header | None  # None: each member has its own
    fixed: Index
    # For each axis, the (size, 2) points on either side; None where the points are the same.
    links: tuple[np.ndarray | None, ...]
    factor: float = 1.0

    def read(self, members: Reader, window: Window, least: bool = False) -> np.ndarray:
        """(members or 1, levels or 1, columns): the mean of the points beside, or the least."""
        links = [None if x is None else x[part] for x, part in zip(self.links, window, strict=True)]
        box = tuple(
            part if x is None else slice(x.min(), x.max() + 1)
            for x, part in zip(links, window, strict=True)
        )
        layout, home = self.layout, self.home
        values = members(layout, box) if home is None else layout.read(home, self.fixed, box)
        for axis, own in enumerate(links, 2):
            if own is not None:
                one, other = (values.take(side - own.min(), axis) for side in own.T)
                mean = (np.fmin(one, other) + np.fmax(one, other)) / 2
                values = np.minimum(one, other) if least else mean
        shape = tuple(part.stop - part.start for part in window)
        values = np.broadcast_to(values, values.shape[:2] + shape).reshape(*values.shape[:2], -1)
        return values if self.factor == 1 else values * self.factor


def term_for(catalog: Catalog, name: str, field: str, plane: Plane) -> Term | None:
    """None if the variable does not lie on the field's plane."""
    dims, sizes = list(catalog.axes(name)), catalog[name].sizes
    shifts, joins = stagger.parse(catalog.text(field, "stagger")), catalog.text(field, "links")
    foreign = catalog.homes[name] is not catalog.member and len(dims) >= len(plane.dims)
    own, links = [], []
    for place, (dim, size) in enumerate(zip(plane.dims, plane.shape, strict=True)):
        shift, last = shifts.get(dim), dims[place - len(plane.dims)] if foreign else None
        found, link = None, None
        if dim in dims:
            found = dim
        elif shift and shift.centre in dims:
            found = shift.centre
            if joins in catalog:
                link = index_table(catalog, joins)[:, :2]
                link = np.where(link < 0, link[:, ::-1], link).clip(0)
            elif shift.forward is not None:
                lower = stagger.lower_neighbours(size, sizes[found], shift.forward)
                link = np.stack([lower, lower + 1], 1).clip(0, sizes[found] - 1)
        elif (
            last and sizes[last] == size and last not in catalog[field].dims and len(plane.dims) > 1
        ):
            found = last
        if found and link is None and sizes[found] != size:
            return None
        own.append(found)
        links.append(link)
    levels = tuple(dim for dim in dims if dim not in own)
    if len(levels) > 1:
        return None
    return Term(
        Layout(name, levels, tuple(own)),
        tuple(sizes[dim] if dim else 1 for dim in own),
        math.prod(sizes[dim] for dim in levels),
        None if catalog.homes[name] is catalog.member else catalog.homes[name],
        catalog.index(name),
        tuple(links),
    )
