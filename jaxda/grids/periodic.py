"""Joining the ends of the dimensions that a user says are periodic."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from . import units
from .axis import Axis, column_key
from .plane import Plane, Rectilinear
from .spacing import cell_areas
from .stencils import Stencil, axis_stencil
from .wrapping import FULL_TURN, Box, Channel, Wrapping, nearest_repeat

# Two coordinates are the same if they are within this share of a step.
_SAME_PLACE = 0.05
# The gap across a seam may be at most so many of the axis's widest steps.
_WIDEST_SEAM = 1.5
_FEWEST_CELLS = 2

# For each periodic dimension, the number of cells after which it repeats; None for all of them.
Repeats = dict[str, int | None]


@dataclasses.dataclass(frozen=True, kw_only=True)
class PeriodicAxis(Axis):
    """An axis whose ends are joined. Its values rise or fall throughout.

    Attributes:
        length: the period, in the units of the values.
        cells: the points in one period. Any others repeat these, at the two ends.
        is_longitude: whether a position may also be written a full turn away.
    """

    length: float
    cells: int
    is_longitude: bool

    @property
    def middle(self) -> float:
        return float(self.values[0] + self.values[-1]) / 2

    @property
    def originals(self) -> np.ndarray:
        """For each point, the one that it repeats, or else itself."""
        return (np.arange(len(self.values)) - self._halo) % self.cells + self._halo

    @property
    def _halo(self) -> int:
        return (len(self.values) - self.cells) // 2

    def stencil(self, positions: np.ndarray) -> Stencil:
        positions = np.where(np.isfinite(positions), positions, np.nan)
        if self.is_longitude:
            positions = nearest_repeat(positions, self.middle, FULL_TURN)
        nodes = self.values[self._halo : self._halo + self.cells]
        direction = np.sign(nodes[1] - nodes[0])
        stencil = axis_stencil(
            np.append(abs(nodes - nodes[0]), self.length),
            direction * (positions - nodes[0]) % self.length,
        )
        return stencil._replace(indices=stencil.indices % self.cells + self._halo)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class PeriodicPlane(Plane):
    """A plane with joined ends.

    Attributes:
        joined: for each dimension, its periodic coordinate, or None if it has ends.
    """

    joined: tuple[PeriodicAxis | None, ...]

    @functools.cached_property
    def periods(self) -> tuple[int | None, ...]:
        return tuple(None if axis is None else axis.cells for axis in self.joined)

    @property
    def column_periods(self) -> dict[str, tuple[float, ...]]:
        periods = super().column_periods
        for axis in (*self.axes, *self.joined):
            if isinstance(axis, PeriodicAxis):
                full_turn = (FULL_TURN,) if axis.is_longitude else ()
                periods[column_key(axis.dim)] = (*full_turn, axis.length)
        return periods

    @functools.cached_property
    def copies(self) -> tuple[np.ndarray, np.ndarray]:
        originals = np.arange(self.size).reshape(self.shape)
        for number, axis in enumerate(self.joined):
            if axis is not None:
                originals = originals.take(axis.originals, number)
        copies = np.flatnonzero(originals.ravel() != np.arange(self.size))
        return copies, originals.ravel()[copies]

    def areas(self) -> np.ndarray:
        # Steps are measured before the plane is bent, which would shorten long ones.
        unbent = Plane(self.axes, self.kind, self.origin, self.positions)
        areas = cell_areas(unbent.embedded(self.points(np.arange(self.size))), self.shape)
        areas[self.copies[0]] = 0
        return areas


def with_joined_ends(planes: Sequence[Plane], periodic: Sequence[str]) -> dict[Plane, Plane]:
    """Give the planes that replace these, where `periodic` changes them.

    Args:
        planes: those of the state's fields.
        periodic: each is DIM, or DIM=CELLS if the file stores some points twice.
    """
    if not periodic:
        return {}
    repeats = _parsed(periodic, planes)
    named = [plane for plane in planes if repeats.keys() & set(plane.dims)]
    replacements = {}
    if any(plane.positions for plane in named):
        on_earth = [plane for plane in planes if plane.positions]
        replacements |= _channel(on_earth, repeats)
    for plane in named:
        if plane.positions or plane in replacements:
            continue
        if plane.kind != "own axes":
            raise _unsupported(plane)
        # Fields with coordinates share one space, so staggered ones are periodic with the rest.
        sharing = [plane]
        if plane.has_distances:
            sharing = [other for other in planes if _has_axes_like(other, plane)]
        replacements |= _box(sharing, repeats)
    return replacements


def _parsed(periodic: Sequence[str], planes: Sequence[Plane]) -> Repeats:
    sizes = {axis.dim: len(axis.values) for plane in planes for axis in plane.axes}
    repeats: Repeats = {}
    for entry in ",".join(map(str, periodic)).split(","):
        dim, has_count, count = (part.strip() for part in entry.partition("="))
        if dim not in sizes:
            raise ValueError(
                f"--periodic names {dim!r}, which is no horizontal dimension of the analysed "
                f"variables. Theirs are: {', '.join(sizes) or 'none'}."
            )
        if has_count and not (count.isdecimal() and _FEWEST_CELLS <= int(count) <= sizes[dim]):
            raise ValueError(
                f"In --periodic {entry}, give the number of cells after which {dim} repeats, "
                f"from {_FEWEST_CELLS} to {sizes[dim]}."
            )
        repeats[dim] = int(count) if has_count else None
    return repeats


def _has_axes_like(plane: Plane, other: Plane) -> bool:
    return plane.kind == other.kind and plane.has_distances and len(plane.axes) == len(other.axes)


def _unsupported(plane: Plane) -> ValueError:
    return ValueError(
        f"--periodic cannot join the ends of the {plane.kind} grid on {', '.join(plane.dims)}. It "
        "needs rows along parallels and columns along meridians, or axes of x and y with no "
        "latitude and longitude."
    )


def _box(planes: list[Plane], repeats: Repeats) -> dict[Plane, Plane]:
    """Join the ends of planes on axes of their own."""
    joined: dict[str, PeriodicAxis] = {}
    periods = []
    middles = []
    # A plane's points list its coordinates in the order of their names.
    by_name = [sorted(plane.axes, key=lambda axis: axis.dim) for plane in planes]
    for parallel_axes in zip(*by_name, strict=True):
        axes = {axis.dim: axis for axis in parallel_axes}
        if not repeats.keys() & axes.keys():
            periods.append(None)
            middles.append(0.0)
            continue
        joined |= _with_one_period(axes, repeats, is_longitude=False)
        first = joined[parallel_axes[0].dim]
        periods.append(first.length * _scale(first))
        middles.append(first.middle * _scale(first))
    box = Box(tuple(periods), tuple(middles))
    replacements = {}
    for plane in planes:
        axes = [joined.get(axis.dim, axis) for axis in plane.axes]
        ends = tuple(joined.get(dim) for dim in plane.dims)
        replacements[plane] = _replaced(plane, axes, ends, box if plane.has_distances else None)
    return replacements


def _channel(planes: list[Plane], repeats: Repeats) -> dict[Plane, Plane]:
    """Join the eastern and western ends of planes on the Earth, unless they go round it already."""
    if all(_goes_round(plane, repeats) for plane in planes):
        return {}
    graticules = [_graticule(plane) for plane in planes]
    longitudes = {}
    longitude_repeats: Repeats = {}
    for number, graticule in enumerate(graticules):
        east, north = graticule.axes if graticule.east_first else graticule.axes[::-1]
        if north.dim in repeats:
            raise ValueError(
                f"--periodic names {north.dim}, along which the latitude changes. On the Earth "
                "only longitude can be periodic; give a doubly periodic box axes of x and y."
            )
        # Staggered planes can have other longitudes along a dimension of the same name.
        longitudes[str(number)] = east
        if east.dim in repeats:
            longitude_repeats[str(number)] = repeats[east.dim]
    joined = list(_with_one_period(longitudes, longitude_repeats, is_longitude=True).values())
    if joined[0].length > FULL_TURN:
        raise ValueError(f"{joined[0].dim} spans more than the globe, so leave out --periodic.")
    channel = Channel(joined[0].length, joined[0].middle)
    return {
        plane: _in_channel(plane, graticule, longitude, channel)
        for plane, graticule, longitude in zip(planes, graticules, joined, strict=True)
    }


def _goes_round(plane: Plane, repeats: Repeats) -> bool:
    """Whether the positions themselves close each of this plane's periodic dimensions."""
    periods = plane.periods or (None,) * len(plane.dims)
    return all(period for dim, period in zip(plane.dims, periods, strict=True) if dim in repeats)


def _graticule(plane: Plane) -> Rectilinear:
    """Find the latitude of each row and the longitude of each column, even if stored in 2-D."""
    if plane.kind not in ("regular", "curvilinear"):
        raise _unsupported(plane)
    assert plane.positions is not None
    lat, lon = plane.positions
    for east in 1, 0:
        north = 1 - east
        latitudes = _constant_along(lat, east)
        longitudes = _constant_along(lon, north)
        if latitudes is not None and longitudes is not None:
            axes = {
                north: Axis(plane.dims[north], latitudes),
                east: Axis(plane.dims[east], np.unwrap(longitudes.astype(float), period=FULL_TURN)),
            }
            return Rectilinear([axes[0], axes[1]], east_first=east == 0)
    raise _unsupported(plane)


def _constant_along(values: np.ndarray, axis: int) -> np.ndarray | None:
    """The values along the other of two axes; None if they change along this one too."""
    least = np.fmin.reduce(values, axis)
    spread = np.fmax.reduce(values, axis) - least
    tolerance = _SAME_PLACE * abs(np.diff(least)).min(initial=FULL_TURN)
    return least if tolerance > 0 and (spread <= tolerance).all() else None


def _in_channel(
    plane: Plane, graticule: Rectilinear, longitude: PeriodicAxis, channel: Channel
) -> Plane:
    east = 0 if graticule.east_first else 1
    axes_in_degrees = list(graticule.axes)
    axes_in_degrees[east] = longitude
    # A table may also place rows by the file's own axis, which can be a mere count of points.
    axes = list(plane.axes)
    if axes[east].period is not None:
        axes[east] = longitude
    elif _is_monotonic(axes[east].values):
        length = _length(axes[east], longitude.cells)
        axes[east] = _joined(axes[east], length, is_longitude=False)
    ends: list[PeriodicAxis | None] = [None, None]
    ends[east] = dataclasses.replace(longitude, dim="lon")
    find = Rectilinear(axes_in_degrees, graticule.east_first)
    return dataclasses.replace(_replaced(plane, axes, tuple(ends), channel), find=find)


def _replaced(
    plane: Plane,
    axes: list[Axis],
    joined: tuple[PeriodicAxis | None, ...],
    wrapping: Wrapping | None,
) -> PeriodicPlane:
    dims = [dim for dim, axis in zip(plane.dims, joined, strict=True) if axis is not None]
    origin = f"{plane.origin}, periodic in {' and '.join(dims)}"
    return PeriodicPlane(
        axes, plane.kind, origin, plane.positions, wrapping=wrapping, joined=joined
    )


def _with_one_period(
    axes: dict[str, Axis], repeats: Repeats, is_longitude: bool
) -> dict[str, PeriodicAxis]:
    """Join axes that run the same way, such as those of centres and of faces, with one period."""
    for axis in axes.values():
        if axis.exact or not _is_monotonic(axis.values):
            raise ValueError(
                f"{axis.dim} cannot be periodic: it needs {_FEWEST_CELLS} or more coordinates "
                "that are not labels, and that rise or fall throughout."
            )
    # Faces that include both edges span one cell more than the period.
    lengths = {
        key: _length(axis, repeats[key]) * _scale(axis)
        for key, axis in axes.items()
        if key in repeats
    }
    shortest = min(lengths, key=lambda key: lengths[key])
    joined = {
        key: _joined(axis, lengths[shortest] / _scale(axis), is_longitude)
        for key, axis in axes.items()
    }
    most_repeated = len(joined[shortest].values) - joined[shortest].cells + 1
    for axis in joined.values():
        if not _fills_period(axis) or len(axis.values) - axis.cells > most_repeated:
            raise ValueError(
                f"--periodic gives {axes[shortest].dim} a period of {joined[shortest].length:g}, "
                f"which does not fit {axis.dim}, from {axis.values[0]:g} to {axis.values[-1]:g}. "
                "The analysed variables must all span one period; choose them with --variables."
            )
    return joined


def _scale(axis: Axis) -> float:
    """The factor from an axis's values to a plane's points, which are in km if they are lengths."""
    return units.scale(axis.units, "km") or 1.0


def _is_monotonic(values: np.ndarray) -> bool:
    steps = np.diff(values.astype(float))
    return len(values) >= _FEWEST_CELLS and bool((steps > 0).all() or (steps < 0).all())


def _length(axis: Axis, cells: int | None) -> float:
    """The period. With no point stored twice, the step across the seam is the mean of the ends'."""
    values = axis.values.astype(float)
    if cells is not None and cells < len(values):
        return float(abs(values[cells] - values[0]))
    steps = abs(np.diff(values))
    return float(steps.sum() + (steps[0] + steps[-1]) / 2)


def _joined(axis: Axis, length: float, is_longitude: bool) -> PeriodicAxis:
    values = axis.values.astype(float)
    tolerance = _SAME_PLACE * abs(np.diff(values)).min()
    cells = int((abs(values - values[0]) < length - tolerance).sum())
    return PeriodicAxis(
        axis.dim,
        values,
        axis.named,
        axis.units,
        length=length,
        cells=cells,
        is_longitude=is_longitude,
    )


def _fills_period(axis: PeriodicAxis) -> bool:
    """Whether the seam is about one step wide, and any points past it repeat the first ones."""
    if axis.cells < _FEWEST_CELLS:
        return False
    offsets = abs(axis.values - axis.values[0])
    steps = np.diff(offsets)
    seam = axis.length - offsets[axis.cells - 1]
    misfits = abs(offsets[axis.cells :] - offsets[: -axis.cells] - axis.length)
    return bool(seam <= _WIDEST_SEAM * steps.max() and (misfits <= _SAME_PLACE * steps.min()).all())
