"""Finding the horizontal grid of each field, from its coordinates or its map projection."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from . import stagger, units
from .axis import Axis
from .catalog import Catalog
from .curvilinear import Curvilinear
from .map_plane import MapPlane, in_kilometres, map_attributes, map_coordinates, projection_of
from .mesh import FlatMesh, Mesh, Outlined
from .plane import Plane, Rectilinear
from .poles import PolarCaps
from .positions import (
    LARGEST_LATITUDE,
    PositionEvidence,
    dims_in,
    evidence,
    find_position,
    in_degrees,
    is_position,
    without_stand_ins,
)
from .spacing import period_along
from .sphere import degrees, unit_vectors
from .wrapping import FULL_TURN


class _MapAxis(NamedTuple):
    """The signs by which the x or the y axis of a rotated or projected grid is known."""

    standard_names: tuple[str, ...]
    axis_attribute: str
    names: tuple[str, ...]

    def describes(self, catalog: Catalog, dim: str) -> bool:
        if not catalog.coordinate(dim):
            return False
        return (
            catalog.text(dim, "standard_name") in self.standard_names
            or catalog.text(dim, "axis") == self.axis_attribute
            or dim.lower() in self.names
        )


_MAP_X = _MapAxis(("grid_longitude", "projection_x_coordinate"), "X", ("x", "rlon", "lon"))
_MAP_Y = _MapAxis(("grid_latitude", "projection_y_coordinate"), "Y", ("y", "rlat", "lat"))


class _HalfStep(NamedTuple):
    """A move from the tracer points to a field's own, along one axis of its plane."""

    axis: int
    size: int
    forward: bool


class Planes:
    """Finds each field's `Plane`. Fields at the same positions share one."""

    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog
        self._planes: dict[object, Plane] = {}

    @functools.cached_property
    def _candidates(self) -> list[str]:
        """Every variable that may be a latitude or a longitude."""
        return [name for name in self._catalog.homes if is_position(self._catalog, name)]

    def on_earth(self, field: str) -> Plane | None:
        """Find the plane of a field that has latitudes and longitudes; None if it has not."""
        catalog = self._catalog
        sizes = {
            dim: size for dim, size in catalog[field].sizes.items() if dim not in catalog.fixed
        }
        staggers = stagger.parse(catalog.text(field, "stagger"))
        if mapped := self._mapped(field, sizes):
            return mapped
        # A staggered field on the tracers' own dimensions would mistake their positions for its.
        on_tracer_dims = any(dim == shift.centre for dim, shift in staggers.items())
        if catalog.text(field, "latitude") or not on_tracer_dims:
            names = self._position_names(field, sizes)
            if names:
                return self._plane(field, names, sizes, {})
        if not staggers:
            return None
        tracer_sizes = self._tracer_sizes(sizes, staggers)
        names = self._position_names(field, tracer_sizes)
        if not names:
            return None
        return self._plane(field, names, tracer_sizes, staggers)

    def on_map(self, field: str) -> Plane | None:
        """Find the plane of a field on a mesh that has only an x and a y; None if it is on none."""
        catalog = self._catalog
        names = self._mesh_coordinates(field)
        if names is None:
            return None
        if names not in self._planes:
            x, y = (in_kilometres(catalog, name) for name in names)
            triangles = corner_table(catalog, catalog.text(field, "triangles"), len(x))
            mesh = FlatMesh(y, x, triangles)
            self._planes[names] = MapPlane(
                [Axis.of(catalog, catalog.axes(names[0])[0])],
                "mesh on a map",
                f"{', '.join(names)} ({catalog.origin(field, 'x')})",
                x=x,
                y=y,
                names=names,
                unit=units.scale(catalog.text(names[0], "units"), "km") or 1.0,
                search=_within_outline(catalog, field, mesh, in_kilometres),
                project=projection_of(catalog, field),
            )
        return self._planes[names]

    def _mesh_coordinates(self, field: str) -> tuple[str, str] | None:
        """Name a field's x and y, if both lie along one and the same of its dimensions."""
        catalog = self._catalog
        stated = [catalog.text(field, "x"), catalog.text(field, "y")]
        listed = catalog.text(field, "coordinates").split()
        names = stated if any(stated) else map_coordinates(catalog, listed)
        if names is None:
            return None
        if all(name in catalog for name in names):
            x_dims, y_dims = (catalog.axes(name) for name in names)
            if x_dims == y_dims and len(x_dims) == 1 and x_dims[0] in catalog[field].dims:
                return names[0], names[1]
        if any(stated):
            raise ValueError(
                f"The x and y of {field} are said to be {stated[0]!r} and {stated[1]!r}, which are "
                "not variables along one of its dimensions. Give the mesh's file by --grid."
            )
        return None

    def plain(self, dims: list[str]) -> Plane:
        """Make the plane of a field that is not on the Earth, from these dimensions' own axes."""
        key = frozenset(dims)
        if key not in self._planes:
            axes = [Axis.of(self._catalog, dim) for dim in dims]
            kind = "own axes" if dims else "one column"
            origin = "coordinates" if all(axis.named for axis in axes) else "indices"
            self._planes[key] = Plane(axes, kind, origin)
        return self._planes[key]

    def _tracer_sizes(
        self, sizes: dict[str, int], staggers: dict[str, stagger.Stagger]
    ) -> dict[str, int]:
        """Replace each staggered dimension by that of the tracer points, with its length."""
        known_sizes = {}
        for name in self._candidates:
            known_sizes |= self._catalog[name].sizes
        known_sizes |= self._catalog.member.sizes
        tracer_sizes = {}
        for dim, size in sizes.items():
            tracer_dim = staggers[dim].centre if dim in staggers else dim
            tracer_sizes[tracer_dim] = known_sizes.get(tracer_dim, size)
        return tracer_sizes

    def _position_names(self, field: str, sizes: dict[str, int]) -> tuple[str, str] | None:
        lat = find_position(self._catalog, field, "latitude", sizes, self._candidates)
        lon = find_position(self._catalog, field, "longitude", sizes, self._candidates)
        return (lat, lon) if lat and lon else None

    def _plane(
        self,
        field: str,
        names: tuple[str, str],
        sizes: dict[str, int],
        staggers: dict[str, stagger.Stagger],
    ) -> Plane:
        """Build a plane from the variables of latitude and longitude in `names`.

        With `staggers`, those give the tracer points, and the field lies half a cell from them.
        """
        catalog = self._catalog
        lat_name, lon_name = names
        lat_dims = dims_in(catalog, lat_name, sizes) or ()
        lon_dims = dims_in(catalog, lon_name, sizes) or ()
        key = names, lat_dims, lon_dims, tuple(staggers.items())
        if key in self._planes:
            return self._planes[key]

        dims = [dim for dim in sizes if dim in lat_dims + lon_dims]
        field_dims = {shift.centre: dim for dim, shift in staggers.items()}
        axes = [Axis.of(catalog, field_dims.get(dim, dim)) for dim in dims]
        lat = in_degrees(catalog, lat_name)
        lon = in_degrees(catalog, lon_name)
        _require_degrees(lat_name, lat, is_an_axis=len(lat_dims) == 1 and len(dims) > 1)
        origin = f"{lat_name}, {lon_name} ({_how_known(catalog, field, lat_name)})"
        if staggers:
            origin += ", half a cell over"
        half_steps = _half_steps(axes, staggers)

        if len(dims) == 2 and len(lat_dims) == len(lon_dims) == 1:
            plane = _regular(axes, lat, lon, dims[0] in lon_dims, half_steps, origin)
        elif len(dims) == 1:
            lat, lon = without_stand_ins(lat, lon)
            triangles = corner_table(catalog, catalog.text(field, "triangles"), len(lat))
            kind = "unstructured" if triangles is None else "triangles"
            find = _within_outline(catalog, field, Mesh(lat, lon, triangles), in_degrees)
            plane = Plane(axes, kind, origin, (lat, lon), find)
        else:
            lat, lon = np.broadcast_arrays(_onto(dims, lat, lat_dims), _onto(dims, lon, lon_dims))
            lat, lon = without_stand_ins(lat, lon)
            if len(dims) == 2:
                for step in half_steps:
                    lat, lon = degrees(stagger.halfway(unit_vectors(lat, lon), *step))
                plane = Plane(axes, "curvilinear", origin, (lat, lon), Curvilinear(lat, lon))
            else:
                # Faces of a cube, or blocks, are searched as scattered points.
                plane = Plane(axes, "faces", origin, (lat, lon), Mesh(lat.ravel(), lon.ravel()))
        if plane.positions is not None and np.isnan(plane.positions[0]).all():
            warnings.warn(
                f"{lat_name} and {lon_name} hold only 0, −1 or fill values, so {field} and the "
                "other fields on them have no place, and are not analysed. Mend them in the file.",
                stacklevel=1,
            )
        self._planes[key] = plane
        return plane

    def _mapped(self, field: str, sizes: dict[str, int]) -> Plane | None:
        """Find the plane of a rotated or projected grid that has no true positions beside it."""
        catalog = self._catalog
        mapping = catalog.text(field, "grid_mapping").partition(":")[0]
        kind = catalog.text(mapping, "grid_mapping_name") if mapping in catalog else ""
        if kind in ("", "latitude_longitude") or self._mesh_coordinates(field):
            return None
        names = self._position_names(field, sizes)
        # Positions along the same dimensions are those of each point, on a grid or on a mesh.
        if names and set(catalog.axes(names[0])) & set(catalog.axes(names[1])):
            return None
        x_dims = [dim for dim in sizes if _MAP_X.describes(catalog, dim)]
        y_dims = [dim for dim in sizes if _MAP_Y.describes(catalog, dim)]
        if len(x_dims) != 1 or len(y_dims) != 1:
            raise ValueError(f"{field} is on a {kind} map, but its x and y axes are not marked.")
        key = mapping, *x_dims, *y_dims
        if key not in self._planes:
            dims = [dim for dim in sizes if dim in x_dims + y_dims]
            self._planes[key] = _projected(catalog, mapping, dims, x_dims[0])
        return self._planes[key]


def _within_outline(
    catalog: Catalog, field: str, centres: Mesh, read: Callable[[Catalog, str], np.ndarray]
) -> Mesh | Outlined:
    """Bound a field's points by the faces of their mesh, if its attribute `outline` names them."""
    names = catalog.text(field, "outline").split()
    if not names:
        return centres
    if len(names) != 3 or not all(name in catalog for name in names):
        raise ValueError(
            f"The outline of {field} must name three variables, the nodes' x or longitude, their y "
            f"or latitude, and the faces' corners, but is {' '.join(names)!r}."
        )
    east, north, faces = names
    eastings = read(catalog, east)
    triangles = corner_table(catalog, faces, len(eastings))
    return Outlined(centres, type(centres)(read(catalog, north), eastings, triangles))


def _require_degrees(name: str, lat: np.ndarray, is_an_axis: bool) -> None:
    """Refuse a latitude past the poles. One for each point may hold some fill values."""
    none_possible = not (abs(lat) <= LARGEST_LATITUDE).any()
    if none_possible or (is_an_axis and (abs(lat) > LARGEST_LATITUDE).any()):
        raise ValueError(
            f"{name} passes ±90, so it is no latitude in degrees; state its units, as in "
            f"--attribute {name}:units=km."
        )


def _how_known(catalog: Catalog, field: str, lat_name: str) -> str:
    """Say what shows that a variable is the field's latitude, for `jaxda inspect`."""
    has_attributes = evidence(catalog, lat_name, "latitude") is PositionEvidence.ATTRIBUTES
    if has_attributes or catalog.text(field, "latitude"):
        return catalog.origin(lat_name, "units", "standard_name")
    return "by name"


def _half_steps(axes: list[Axis], staggers: dict[str, stagger.Stagger]) -> list[_HalfStep]:
    steps = []
    for number, axis in enumerate(axes):
        shift = staggers.get(axis.dim)
        if shift is not None and shift.forward is not None:
            steps.append(_HalfStep(number, len(axis.values), shift.forward))
    return steps


def _onto(all_dims: list[str], values: np.ndarray, dims: tuple[str, ...]) -> np.ndarray:
    """Arrange an array along `all_dims`, with length 1 along those that are not in its `dims`."""
    ordered = values.transpose([dims.index(dim) for dim in all_dims if dim in dims])
    return ordered[tuple(slice(None) if dim in dims else None for dim in all_dims)]


def _regular(
    file_axes: list[Axis],
    lat: np.ndarray,
    lon: np.ndarray,
    east_first: bool,
    half_steps: list[_HalfStep],
    origin: str,
) -> Plane:
    """Build a plane that has one axis of latitudes and one of longitudes."""
    coordinates = [lon, lat] if east_first else [lat, lon]
    periods = (FULL_TURN, None) if east_first else (None, FULL_TURN)
    for step in half_steps:
        unwrapped = np.unwrap(coordinates[step.axis], period=FULL_TURN)
        coordinates[step.axis] = stagger.halfway(unwrapped, 0, step.size, step.forward)
    axes = []
    axes_in_degrees = []
    for axis, values, period in zip(file_axes, coordinates, periods, strict=True):
        axes_in_degrees.append(Axis(axis.dim, values, period=period))
        # The file's axis goes round only if it is the longitude itself, and not a count of points.
        if np.array_equal(axis.values, values):
            axis = dataclasses.replace(axis, period=period)
        axes.append(axis)
    first, second = np.broadcast_arrays(coordinates[0][:, None], coordinates[1])
    positions = (second, first) if east_first else (first, second)
    find = Rectilinear(axes_in_degrees, east_first)
    if not _goes_round(coordinates[0 if east_first else 1]):
        return Plane(axes, "regular", origin, positions, find)
    return Plane(axes, "regular", origin, positions, PolarCaps(find), PolarCaps(find, blends=False))


def _goes_round(longitudes: np.ndarray) -> bool:
    """Whether a row of these longitudes circles the globe."""
    return period_along(np.zeros((1, len(longitudes))), longitudes[None], 1) is not None


def _projected(catalog: Catalog, mapping: str, dims: list[str], x_dim: str) -> Plane:
    """Build a plane from CF's description of a map projection or of a rotated pole."""
    import pyproj
    from pyproj.exceptions import ProjError

    try:
        crs = pyproj.CRS.from_cf(map_attributes(catalog, mapping))
        earth = crs.source_crs if crs.is_geographic else crs.geodetic_crs
        projection = pyproj.Transformer.from_crs(earth, crs, always_xy=True)
    except (ProjError, KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"The map {mapping} cannot be built from its attributes ({error})."
        ) from None
    file_axes = [Axis.of(catalog, dim) for dim in dims]
    map_axes = []
    for axis in file_axes:
        if crs.is_geographic:
            period = FULL_TURN if axis.dim == x_dim else None
            map_axes.append(Axis(axis.dim, axis.values, period=period))
        elif to_metres := units.scale(axis.units, "m"):
            to_map_units = to_metres / crs.axis_info[0].unit_conversion_factor
            map_axes.append(Axis(axis.dim, axis.values * to_map_units))
        else:
            raise ValueError(
                f"State the units of {axis.dim}, as in --attribute {axis.dim}:units=m."
            )
    x_first = dims[0] == x_dim
    grid = np.meshgrid(*(axis.values.astype(float) for axis in map_axes), indexing="ij")
    x, y = grid if x_first else grid[::-1]
    lon, lat = projection.transform(x, y, direction="INVERSE")
    return Plane(
        file_axes,
        catalog.text(mapping, "grid_mapping_name").replace("_", " "),
        f"{mapping} (CF)",
        without_stand_ins(lat, lon),
        Rectilinear(map_axes, x_first, projection.transform),
    )


def index_table(catalog: Catalog, name: str) -> np.ndarray:
    """Read a mesh's connections: a row for each element, of indices from 0, with −1 for none."""
    table = np.nan_to_num(catalog.values(name), nan=-1).astype(int)
    # A mesh has more elements than an element has connections.
    if table.shape[0] < table.shape[1]:
        table = table.T
    return (table - int(catalog.get(name, "start_index") or 0)).clip(-1)


def corner_table(catalog: Catalog, name: str, nodes: int) -> np.ndarray | None:
    """Read a mesh's polygons, and cut each into a fan of triangles; None if there are none."""
    if name not in catalog:
        return None
    table = index_table(catalog, name)
    if table.max() >= nodes:
        raise ValueError(f"{name} counts past the mesh's {nodes} points; check its start_index.")
    fans = np.concatenate([table[:, [0, k, k + 1]] for k in range(1, table.shape[1] - 1)])
    return fans[(fans >= 0).all(1)]
