"""The horizontal part of a grid."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

from . import units
from .axis import Axis, column_key, numbers, product
from .spacing import cell_areas, period_along
from .sphere import degrees, in_space, rim, unit_vectors
from .stencils import Stencil
from .wrapping import FULL_TURN, Wrapping

Window = tuple[slice, ...]
_WITHOUT_ROWS = "unstructured", "triangles", "faces", "one column", "mesh on a map"


@dataclasses.dataclass(frozen=True, eq=False)
class Plane:
    axes: list[Axis]
    kind: str
    origin: str
    positions: tuple[np.ndarray, np.ndarray] | None = None  # latitude and longitude, or NaN
    find: Callable[[np.ndarray, np.ndarray], Stencil] | None = None
    # Takes the place of `find` for a vector's components, if they are interpolated differently.
    find_component: Callable[[np.ndarray, np.ndarray], Stencil] | None = None
    wrapping: Wrapping | None = None  # how distances cross the seams of a periodic domain

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(axis.dim for axis in self.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis.values) for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def coordinate_count(self) -> int:
        """How many numbers `points` gives for a column."""
        return len(self.axes) if self.positions is None else 2

    @property
    def has_distances(self) -> bool:
        """Whether `points` are true coordinates, and not mere indices."""
        if self.positions is not None:
            return True
        return bool(self.axes) and all(axis.named for axis in self.axes)

    @property
    def place_names(self) -> tuple[str, ...]:
        """The columns of a table, beside lat and lon, by which a row may be placed."""
        return self.dims

    @property
    def column_periods(self) -> dict[str, tuple[float, ...]]:
        """For a table's columns of place, the lengths that can be added without moving a row."""
        return {} if self.positions is None else {"lon": (FULL_TURN,)}

    @property
    def place_count(self) -> int:
        """How many numbers `embedded` gives for a column."""
        return self.embedded(np.zeros((1, self.coordinate_count))).shape[1]

    def for_components(self) -> "Plane":
        """The plane on which to locate observations of a vector's components."""
        if self.find_component is None:
            return self
        return dataclasses.replace(self, find=self.find_component)

    def points_of_rows(self, rows: pd.DataFrame) -> np.ndarray:
        """Read where each row of a table is, in the terms of `points`."""
        if self.positions is not None:
            return np.stack([numbers(rows, "lat"), numbers(rows, "lon")], 1)
        return self.scaled([axis.given(rows) for axis in self.axes], len(rows))

    def columns(self, window: Window) -> np.ndarray:
        """The flat indices of a window."""
        flat = np.zeros(1, int)
        for part, size in zip(window, self.shape, strict=True):
            flat = (flat[:, None] * size + np.arange(size)[part]).ravel()
        return flat

    def points(self, columns: np.ndarray) -> np.ndarray:
        """Latitude and longitude; else the axes' values, in km if they are lengths."""
        if not self.axes:
            return np.zeros((len(columns), 0))
        index = np.unravel_index(columns, self.shape)
        if self.positions is not None:
            return np.stack([x[index] for x in self.positions], 1).astype(float)
        return self.scaled(
            [a.values[i] for a, i in zip(self.axes, index, strict=True)], len(columns)
        )

    def embedded(self, points: np.ndarray) -> np.ndarray:
        """From `points` to places, between which a straight line is the distance to taper by."""
        if self.wrapping is not None:
            return self.wrapping.embed(points)
        return points if self.positions is None else in_space(*points.T)

    def points_at(self, places: np.ndarray) -> np.ndarray:
        """The inverse of `embedded`. The places may end in a height."""
        if self.wrapping is not None:
            return self.wrapping.points_at(places)
        return places if self.positions is None else np.stack(degrees(places[:, :3]), 1)

    def find_in(self, window: Window, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which of these columns are in a window, and their flat places in it."""
        inside = np.ones(len(columns), bool)
        local = np.zeros(len(columns), int)
        indices = np.unravel_index(columns, self.shape) if self.axes else ()
        for index, part in zip(indices, window, strict=True):
            inside &= (index >= part.start) & (index < part.stop)
            local = local * (part.stop - part.start) + index - part.start
        return np.flatnonzero(inside), local[inside]

    def window_around(self, columns: np.ndarray) -> Window:
        """The least window that holds these columns."""
        indices = np.unravel_index(columns, self.shape) if self.axes else ()
        return tuple(slice(int(index.min()), int(index.max()) + 1) for index in indices)

    @property
    def whole(self) -> Window:
        return tuple(slice(0, size) for size in self.shape)

    @functools.cached_property
    def periods(self) -> tuple[int | None, ...] | None:
        """The cells after which each axis repeats, or None for it; None where there are no rows."""
        if self.kind in _WITHOUT_ROWS:
            return None
        if self.positions is None:
            return (None,) * len(self.axes)
        return tuple(period_along(*self.positions, axis) for axis in range(len(self.axes)))

    def areas(self) -> np.ndarray:
        """Each column's area, up to a common factor. A copy of another column has none."""
        places = self.embedded(self.points(np.arange(self.size)))
        areas = cell_areas(places, None if self.periods is None else self.shape)
        areas[self.copies[0]] = 0
        return areas

    def scaled(self, values: list[np.ndarray], count: int) -> np.ndarray:
        """From a value along each axis to `points`."""
        each = sorted(zip(self.axes, values, strict=True), key=lambda pair: pair[0].dim)
        scaled = [own * (units.scale(axis.units, "km") or 1.0) for axis, own in each]
        return np.array(scaled, float).reshape(len(each), count).T

    def locate(self, rows: pd.DataFrame) -> tuple[Stencil, np.ndarray]:
        """Each row's stencil, and why it has none, or ""."""
        reasons, keys = np.full(len(rows), "", object), [column_key(dim) for dim in self.dims]
        own = [axis.given(rows) for axis in self.axes]
        # Dimensions that are merely named lat and lon do not take those columns.
        by_axes = self.find is None or (
            all(k in rows for k in keys) and not {"lat", "lon"} & {*keys}
        )
        if not by_axes:
            stencil, reasons = self._by_position(numbers(rows, "lat"), numbers(rows, "lon"))
        else:
            stencil = product(self.axes, own, len(rows))
            for key, values in zip(keys[::-1], own[::-1], strict=True):
                reasons[np.isnan(values)] = f"no {key} given"
            if self.find is not None and "lat" in rows:
                found, why = self._by_position(numbers(rows, "lat"), numbers(rows, "lon"))
                stencil = self._either(stencil, found, reasons == "", why == "")
                reasons[why == ""] = ""
        reasons[~stencil.inside & (reasons == "")] = "outside the grid"
        return stencil, reasons

    def _by_position(self, lat: np.ndarray, lon: np.ndarray) -> tuple[Stencil, np.ndarray]:
        assert self.find is not None
        reasons = np.full(len(lat), "", object)
        reasons[(abs(lat) > 90.001) | np.isinf(lon)] = "impossible position"
        reasons[np.isnan(lon)], reasons[np.isnan(lat)] = "no lon given", "no lat given"
        good = reasons == ""
        found = self.find(np.where(good, lat, 0), np.where(good, lon, 0))
        return found._replace(inside=found.inside & good), reasons

    def _either(
        self, own: Stencil, found: Stencil, has_own: np.ndarray, placed: np.ndarray
    ) -> Stencil:
        agree = own.inside & (own.indices[:, :, None] == found.indices[:, None]).any((1, 2))
        if (has_own & placed & ~agree & found.inside).any():
            warnings.warn(
                f"The table's {' and '.join(self.dims)} disagree with its lat and lon, which are "
                "used.",
                stacklevel=1,
            )
        width, use = max(own.indices.shape[1], found.indices.shape[1]), placed & ~agree
        indices, weights = (
            np.where(use[:, None], *(np.pad(x, ((0, 0), (0, width - x.shape[1]))) for x in pair))
            for pair in zip(found[:2], own[:2], strict=True)
        )
        return Stencil(indices, weights, np.where(use, found.inside, own.inside))

    @functools.cached_property
    def copies(self) -> tuple[np.ndarray, np.ndarray]:
        """Columns at the same place as another, in order, and that other: halos, seams, poles."""
        if self.positions is None or len(self.shape) != 2:
            return np.zeros(0, int), np.zeros(0, int)
        from scipy.spatial import KDTree

        edge = rim(self.shape, 6)
        vectors = unit_vectors(*self.points(edge).T)
        edge, vectors = edge[placed := np.isfinite(vectors).all(1)], vectors[placed]
        _, firsts, which = np.unique(vectors.round(9) + 0, True, True, axis=0)
        pairs = KDTree(vectors[firsts]).query_pairs(4e-7, output_type="ndarray")
        least = firsts.copy()
        for one, other in pairs.T, pairs.T[::-1]:
            np.minimum.at(least, one, firsts[other])
        originals = edge[least[which.ravel()]]
        order = np.flatnonzero(originals != edge)
        order = order[np.argsort(edge[order])]
        return edge[order], originals[order]


@dataclasses.dataclass(frozen=True)
class Rectilinear:
    """Finds positions on two axes, through a map projection if there is one."""

    axes: list[Axis]
    east_first: bool
    project: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]] | None = None

    def __call__(self, latitude: np.ndarray, longitude: np.ndarray) -> Stencil:
        x, y = (longitude, latitude) if self.project is None else self.project(longitude, latitude)
        x, y = (np.where(np.isfinite(own), own, np.nan) for own in (x, y))
        return product(self.axes, [x, y] if self.east_first else [y, x], len(latitude))
