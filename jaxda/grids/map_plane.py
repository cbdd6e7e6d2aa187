"""Meshes whose points have an x and a y on a map, and no latitude or longitude."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from . import units
from .axis import column_key, in_units, numbers
from .catalog import Catalog
from .plane import Plane
from .stencils import Stencil

# Every figure of the Earth has its radii in this range.
_EARTH_RADIUS_IN_KM = 6300, 6400
# From longitude and latitude to x and y in km.
Projection = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def map_coordinates(catalog: Catalog, names: Sequence[str]) -> list[str] | None:
    """Pick a map's x and y among these variables, by standard name; None if one is absent."""
    by_standard_name = {
        catalog.text(name, "standard_name"): name for name in names if name in catalog
    }
    wanted = "projection_x_coordinate", "projection_y_coordinate"
    if not all(standard_name in by_standard_name for standard_name in wanted):
        return None
    return [by_standard_name[standard_name] for standard_name in wanted]


def map_columns(catalog: Catalog) -> list[str]:
    """List the columns of a table that can place a row on a mesh that lies on a map."""
    names = set()
    for field in catalog.member.variables:
        if catalog.text(field, "x"):
            names.update((catalog.text(field, "x"), catalog.text(field, "y")))
        elif listed := map_coordinates(catalog, catalog.text(field, "coordinates").split()):
            x_name, y_name = listed
            if catalog.axes(x_name) == catalog.axes(y_name):
                names.update(listed)
    return sorted(names | {"x", "y"}) if names else []


def in_kilometres(catalog: Catalog, name: str) -> np.ndarray:
    factor = units.scale(catalog.text(name, "units"), "km")
    if factor is None:
        raise ValueError(f"State the units of {name}, as in --attribute {name}:units=m.")
    return catalog.values(name).astype(float) * factor


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class MapPlane(Plane):
    """A mesh on a map. Distances are those on the map, in km.

    Attributes:
        x, y: each point's position, in km.
        names: the variables that hold x and y. A table's columns may have these names too.
        unit: that of the variables, in km. A column that states no units is in it.
        search: finds the stencils of positions, from their y and x in km.
        project: places rows that give a latitude and a longitude, if the map is known.
    """

    x: np.ndarray
    y: np.ndarray
    names: tuple[str, str]
    unit: float
    search: Callable[[np.ndarray, np.ndarray], Stencil]
    project: Projection | None

    @property
    def coordinate_count(self) -> int:
        return 2

    @property
    def has_distances(self) -> bool:
        return True

    @property
    def place_names(self) -> tuple[str, ...]:
        return (*self.dims, "x", "y", *self.names)

    def points(self, columns: np.ndarray) -> np.ndarray:
        return np.stack([self.x[columns], self.y[columns]], 1)

    def points_of_rows(self, rows: pd.DataFrame) -> np.ndarray:
        """Read a row's place by the variables' names, else by x and y, else by lat and lon."""
        points = np.full((len(rows), 2), np.nan)
        for names in self.names, ("x", "y"):
            stated = [in_units(rows, column_key(name), "km", self.unit) for name in names]
            unplaced = np.isnan(points).any(1)
            points[unplaced] = np.stack(stated, 1)[unplaced]
        unplaced = np.isnan(points).any(1)
        if self.project is not None and unplaced.any():
            projected = self.project(numbers(rows, "lon"), numbers(rows, "lat"))
            points[unplaced] = np.stack(projected, 1)[unplaced]
        return points

    def locate(self, rows: pd.DataFrame) -> tuple[Stencil, np.ndarray]:
        points = self.points_of_rows(rows)
        has_place = np.isfinite(points[:, 0]) & np.isfinite(points[:, 1])
        x, y = np.where(has_place[:, None], points, 0).T
        stencil = self.search(y, x)
        reasons = np.where(stencil.inside, "", "outside the grid").astype(object)
        reasons[~has_place] = "no x and y given"
        stencil.inside[~has_place] = False

        # A row with no position may give the number of a point.
        by_number = self.axes[0].stencil(self.axes[0].given(rows))
        numbered = ~has_place & by_number.inside
        stencil.indices[numbered, :2] = by_number.indices[numbered]
        stencil.weights[numbered] = np.pad(by_number.weights[numbered], ((0, 0), (0, 1)))
        stencil.inside[numbered] = True
        reasons[numbered] = ""
        return stencil, reasons


@dataclasses.dataclass(frozen=True)
class _InKilometres:
    transform: Projection
    unit: float  # of the map, in km

    def __call__(self, lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, y = self.transform(lon, lat)
        return x * self.unit, y * self.unit


def map_attributes(catalog: Catalog, mapping: str) -> dict[str, object]:
    """A grid mapping's attributes, with the Earth's size in metres. GRIB converters write km."""
    attributes = dict(catalog[mapping].attrs)
    least, most = _EARTH_RADIUS_IN_KM
    for name in "earth_radius", "semi_major_axis", "semi_minor_axis":
        if name in attributes and least < float(attributes[name]) < most:
            attributes[name] = 1000 * float(attributes[name])
    return attributes


def projection_of(catalog: Catalog, field: str) -> Projection | None:
    """Build the map that a field's `grid_mapping` describes, or names by its EPSG code."""
    mapping = catalog.text(field, "grid_mapping").partition(":")[0]
    if mapping not in catalog:
        return None
    import pyproj
    from pyproj.exceptions import ProjError

    code = catalog.text(mapping, "epsg") or catalog.text(mapping, "EPSG_code")
    code = code.upper().removeprefix("EPSG:")
    try:
        # Models write the code 0 for a map that they were not told.
        if code.isdigit() and int(code) > 0:
            crs = pyproj.CRS.from_epsg(int(code))
        else:
            crs = pyproj.CRS.from_cf(map_attributes(catalog, mapping))
        if not crs.is_projected:
            return None
        transformer = pyproj.Transformer.from_crs("EPSG:4326", crs, always_xy=True)
    except (ProjError, KeyError, TypeError, ValueError):
        return None
    metres = crs.axis_info[0].unit_conversion_factor
    return _InKilometres(transformer.transform, metres / 1000)
