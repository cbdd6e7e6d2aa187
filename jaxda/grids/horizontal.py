"""Working out each field's plane."""

import dataclasses
import functools

import numpy as np

from . import stagger, units
from .axis import Axis
from .catalog import Catalog
from .curvilinear import Curvilinear
from .mesh import Mesh
from .plane import Plane, Rectilinear
from .positions import (
    KINDS,
    dims_in,
    evidence,
    find_position,
    in_degrees,
    is_position,
    without_stand_ins,
)
from .sphere import degrees, unit_vectors

_MAPPED = (
    ("grid_longitude", "projection_x_coordinate"),
    ("grid_latitude", "projection_y_coordinate"),
)


class Planes:
    """Fields at the same positions share one `Plane`."""

    def __init__(self, catalog: Catalog) -> None:
        self._catalog, self._made = catalog, {}

    @functools.cached_property
    def _candidates(self) -> list[str]:
        return [name for name in self._catalog.homes if is_position(self._catalog, name)]

    def on_earth(self, field: str) -> Plane | None:
        catalog = self._catalog
        sizes = {d: n for d, n in catalog[field].sizes.items() if d not in catalog.fixed}
        shifts = stagger.parse(catalog.text(field, "stagger"))
        in_place = any(dim == own.centre for dim, own in shifts.items())
        if mapped := self._mapped(field, sizes):
            return mapped
        if (catalog.text(field, "latitude") or not in_place) and (
            names := self._find(field, sizes)
        ):
            return self._plane(field, names, sizes, {})
        known = {d: n for name in self._candidates for d, n in catalog[name].sizes.items()}
        known |= catalog.member.sizes
        centres = {shifts[d].centre if d in shifts else d: n for d, n in sizes.items()}
        centres = {d: known.get(d, n) for d, n in centres.items()}
        names = self._find(field, centres) if shifts else None
        return names and self._plane(field, names, centres, shifts)

    def plain(self, dims: list[str]) -> Plane:
        if (key := frozenset(dims)) not in self._made:
            axes = [Axis.of(self._catalog, dim) for dim in dims]
            named = all(axis.named for axis in axes)
            self._made[key] = Plane(
                axes, "own axes" if dims else "one column", "coordinates" if named else "indices"
            )
        return self._made[key]

    def _find(self, field: str, sizes: dict[str, int]) -> tuple[str, str] | None:
        lat, lon = (find_position(self._catalog, field, k, sizes, self._candidates) for k in KINDS)
        return (lat, lon) if lat and lon else None

    def _plane(
        self,
        field: str,
        names: tuple[str, str],
        sizes: dict[str, int],
        shifts: dict[str, stagger.Stagger],
    ) -> Plane:
        catalog = self._catalog
        own: list[tuple[str, ...]] = [dims_in(catalog, name, sizes) or () for name in names]
        key = names, *own, tuple(shifts.items())
        if key in self._made:
            return self._made[key]
        centres = [dim for dim in sizes if dim in own[0] + own[1]]
        renamed = {shift.centre: dim for dim, shift in shifts.items()}
        axes = [Axis.of(catalog, renamed.get(dim, dim)) for dim in centres]
        lat, lon = (in_degrees(catalog, name) for name in names)
        if not (abs(lat) <= 90.001).any() or (
            len(own[0]) == 1 < len(centres) and (abs(lat) > 90.001).any()
        ):
            raise ValueError(
                f"{names[0]} passes ±90, so it is no latitude in degrees; state its units, as in "
                f"--attribute {names[0]}:units=km."
            )
        by_name = evidence(catalog, names[0], "latitude") < 2 and not catalog.text(
            field, "latitude"
        )
        how = "by name" if by_name else catalog.origin(names[0], "units", "standard_name")
        origin = f"{', '.join(names)} ({how})" + (", half a cell over" if shifts else "")
        moves = [
            (i, len(a.values), bool(shifts[a.dim].forward))
            for i, a in enumerate(axes)
            if a.dim in shifts and shifts[a.dim].forward is not None
        ]

        if len(centres) == 2 and len(own[0]) == len(own[1]) == 1:
            plane = _regular(axes, lat, lon, centres[0] == own[1][0], moves, origin)
        elif len(centres) == 1:
            lat, lon = without_stand_ins(lat, lon)
            triangles = corner_table(catalog, catalog.text(field, "triangles"), len(lat))
            kind = "unstructured" if triangles is None else "triangles"
            plane = Plane(axes, kind, origin, (lat, lon), Mesh(lat, lon, triangles))
        elif len(centres) == 2:
            lat, lon = _on_every_point((lat, lon), own, centres)
            for move in moves:
                lat, lon = degrees(stagger.halfway(unit_vectors(lat, lon), *move))
            plane = Plane(axes, "curvilinear", origin, (lat, lon), Curvilinear(lat, lon))
        else:
            # Faces of a cube, or blocks, are searched as scattered points.
            lat, lon = _on_every_point((lat, lon), own, centres)
            plane = Plane(axes, "faces", origin, (lat, lon), Mesh(lat.ravel(), lon.ravel()))
        self._made[key] = plane
        return plane

    def _mapped(self, field: str, sizes: dict[str, int]) -> Plane | None:
        """A rotated or projected grid that has no true positions beside it."""
        catalog = self._catalog
        mapping = catalog.text(field, "grid_mapping").partition(":")[0]
        kind = catalog.text(mapping, "grid_mapping_name") if mapping in catalog else ""
        if kind in ("", "latitude_longitude"):
            return None
        if (names := self._find(field, sizes)) and len(catalog.axes(names[0])) > 1:
            return None
        found = [
            [
                dim
                for dim in filter(catalog.coordinate, sizes)
                if catalog.text(dim, "standard_name") in standard
                or catalog.text(dim, "axis") == axis
                or dim.lower() in plain
            ]
            for standard, axis, plain in zip(
                _MAPPED, "XY", (("x", "rlon", "lon"), ("y", "rlat", "lat")), strict=True
            )
        ]
        if [len(dims) for dims in found] != [1, 1]:
            raise ValueError(f"{field} is on a {kind} map, but its x and y axes are not marked.")
        (x,), (y,) = found
        if (key := (mapping, x, y)) not in self._made:
            self._made[key] = _projected(catalog, mapping, [d for d in sizes if d in (x, y)], x)
        return self._made[key]


def _on_every_point(
    positions: tuple[np.ndarray, np.ndarray], dims: list[tuple[str, ...]], onto: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    each = (_spread(x, own, onto) for x, own in zip(positions, dims, strict=True))
    return without_stand_ins(*np.broadcast_arrays(*each))


def _spread(values: np.ndarray, dims: tuple[str, ...], onto: list[str]) -> np.ndarray:
    ordered = values.transpose([dims.index(dim) for dim in onto if dim in dims])
    return ordered[tuple(slice(None) if dim in dims else None for dim in onto)]


def _regular(
    axes: list[Axis], lat: np.ndarray, lon: np.ndarray, east_first: bool, moves: list, origin: str
) -> Plane:
    values = [lon, lat] if east_first else [lat, lon]
    for axis, size, forward in moves:
        values[axis] = stagger.halfway(np.unwrap(values[axis], period=360), 0, size, forward)
    periods = (360, None) if east_first else (None, 360)
    true = [Axis(a.dim, v, period=p) for a, v, p in zip(axes, values, periods, strict=True)]
    axes = [
        dataclasses.replace(a, period=t.period) if np.array_equal(a.values, t.values) else a
        for a, t in zip(axes, true, strict=True)
    ]
    first, second = np.broadcast_arrays(values[0][:, None], values[1])
    positions = (second, first) if east_first else (first, second)
    return Plane(axes, "regular", origin, positions, Rectilinear(true, east_first))


def _projected(catalog: Catalog, mapping: str, dims: list[str], east: str) -> Plane:
    import pyproj
    from pyproj.exceptions import ProjError

    kind, attrs = catalog.text(mapping, "grid_mapping_name"), catalog[mapping].attrs
    try:
        crs = pyproj.CRS.from_cf(dict(attrs))
        true = crs.source_crs if crs.is_geographic else crs.geodetic_crs
        project = pyproj.Transformer.from_crs(true, crs, always_xy=True)
    except (ProjError, KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"The map {mapping} cannot be built from its attributes ({error})."
        ) from None
    own, axes = [Axis.of(catalog, dim) for dim in dims], []
    for axis in own:
        if crs.is_geographic:
            axes.append(Axis(axis.dim, axis.values, period=360 if axis.dim == east else None))
        elif factor := units.scale(axis.units, "m"):
            axes.append(
                Axis(axis.dim, axis.values * (factor / crs.axis_info[0].unit_conversion_factor))
            )
        else:
            raise ValueError(
                f"State the units of {axis.dim}, as in --attribute {axis.dim}:units=m."
            )
    grid = np.meshgrid(*(axis.values.astype(float) for axis in axes), indexing="ij")
    x, y = grid if dims[0] == east else grid[::-1]
    lon, lat = project.transform(x, y, direction="INVERSE")
    find = Rectilinear(axes, dims[0] == east, project.transform)
    return Plane(own, kind.replace("_", " "), f"{mapping} (CF)", without_stand_ins(lat, lon), find)


def index_table(catalog: Catalog, name: str) -> np.ndarray:
    """A table of connections as (rows, few) indices from 0, with −1 for none."""
    table = np.nan_to_num(catalog.values(name), nan=-9).astype(int)
    table = table.T if table.shape[0] < table.shape[1] else table
    return (table - int(catalog.get(name, "start_index") or 0)).clip(-1)


def corner_table(catalog: Catalog, name: str, nodes: int) -> np.ndarray | None:
    """Triangles, from polygons cut into fans."""
    if name not in catalog:
        return None
    table = index_table(catalog, name)
    if table.max() >= nodes:
        raise ValueError(f"{name} counts past the mesh's {nodes} points; check its start_index.")
    fans = np.concatenate([table[:, [0, k, k + 1]] for k in range(1, table.shape[1] - 1)])
    return fans[(fans >= 0).all(1)]
