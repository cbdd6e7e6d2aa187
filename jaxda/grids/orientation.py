"""The direction of a grid's x axis at the observations."""

import re
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

from . import stagger
from .catalog import Catalog
from .field import Field
from .plane import Plane
from .sphere import unit_vectors

_X_NAMES = r"(n|r|grid_)?(x|i|xi|lon|longitude)(_\w+|[cghq]|p1|\d)?|west_east\w*"
# In degrees. Where the axis at a cell's corner is farther than this from their mean, as across a
# tripolar fold, the corners' components are along different axes and cannot be interpolated.
_SHARPEST_TURN = 30
# In degrees. A stated angle that is farther than this from the positions' is probably wrong.
_LARGEST_DISAGREEMENT = 10


def x_axis_angle(
    catalog: Catalog, x_component: Field, field_of: Callable[[str], Field], rows: pd.DataFrame
) -> np.ndarray:
    """The angle of the x axis at each row, in radians anticlockwise from east; NaN if unknown.

    It is read from the variables that the component's attribute `angle` names: an angle, or a
    cosine and a sine. Where they give none, it is worked out from the grid's positions.
    """
    by_positions = _angle_by_positions(catalog, x_component, rows)
    names = catalog.text(x_component.name, "angle").split()
    if not names:
        return by_positions
    if len(names) > 2 or not all(name in catalog for name in names):
        raise ValueError(
            f"The angle of {x_component.name} must name one variable, or a cosine and a sine, but "
            f"is {' '.join(names)!r}. Give their file by --grid."
        )
    angles = _read_angles(catalog, names)
    if angles.size == 1:
        stated = np.full(len(rows), angles.item())
    else:
        stated = _stated_angle(field_of(names[0]).plane, angles, rows)
    is_far = np.cos(stated - by_positions) < np.cos(np.radians(_LARGEST_DISAGREEMENT))
    if x_component.plane.positions is not None and is_far.any():
        warnings.warn(
            f"Vectors are turned by {' and '.join(names)}, which at {is_far.sum():,} rows is over "
            f"{_LARGEST_DISAGREEMENT}° from the direction that the grid's positions show. To go "
            f"by the positions, give --attribute '{x_component.name}:angle= '.",
            stacklevel=1,
        )
    return np.where(np.isnan(stated), by_positions, stated)


def _read_angles(catalog: Catalog, names: list[str]) -> np.ndarray:
    values = [np.ravel(catalog.values(name)).astype(float) for name in names]
    if len(names) == 2:
        cosine, sine = values
        # A model may leave both at 0 where it has not computed them.
        return np.where((cosine == 0) & (sine == 0), np.nan, np.arctan2(sine, cosine))
    if catalog.text(names[0], "units").lower().startswith(("deg", "°")):
        return np.radians(values[0])
    return values[0]


def _stated_angle(plane: Plane, angles: np.ndarray, rows: pd.DataFrame) -> np.ndarray:
    stencil, reasons = plane.locate(rows)
    corner_angles = angles[stencil.indices]
    if plane.positions is None:
        angle = np.angle((stencil.weights * np.exp(1j * corner_angles)).sum(1))
    else:
        east, north = _east_and_north(*(part.ravel()[stencil.indices] for part in plane.positions))
        axes = np.cos(corner_angles)[..., None] * east + np.sin(corner_angles)[..., None] * north
        angle = _mean_direction(axes, stencil.weights, plane.points_of_rows(rows))
    return np.where(reasons == "", angle, np.nan)


def _angle_by_positions(catalog: Catalog, x_component: Field, rows: pd.DataFrame) -> np.ndarray:
    plane = x_component.plane
    if plane.positions is None or plane.kind == "regular" or len(plane.dims) < 2:
        return np.zeros(len(rows))
    if np.isnan(plane.positions[0]).all():
        raise ValueError(
            f"{x_component.name} is needed for the observed vectors, but its positions, "
            f"{plane.origin}, hold no values. Mend or remove them in the file."
        )
    stencil, _ = plane.locate(rows)
    x_axis = _x_axis(catalog, x_component)
    latitude, longitude = plane.positions
    corners = np.unravel_index(stencil.indices, plane.shape)
    here = unit_vectors(latitude[corners], longitude[corners])
    axes = np.zeros_like(here)
    for step in -1, 1:
        index = list(corners)
        index[x_axis] = (index[x_axis] + step).clip(0, plane.shape[x_axis] - 1)
        neighbour = unit_vectors(latitude[tuple(index)], longitude[tuple(index)])
        axes += step * np.nan_to_num(neighbour - here)
    coordinate = plane.axes[x_axis].values
    if (np.diff(coordinate.astype(float)) < 0).all():
        axes = -axes
    return _mean_direction(axes, stencil.weights, plane.points_of_rows(rows))


def _x_axis(catalog: Catalog, x_component: Field) -> int:
    """Which of the plane's axes is x: by its mark or name, by the stagger, or else the last."""
    dims = x_component.plane.dims
    for number, dim in enumerate(dims):
        is_marked = dim in catalog and catalog.text(dim, "axis") == "X"
        if is_marked or re.fullmatch(_X_NAMES, dim, re.IGNORECASE):
            return number
    staggers = stagger.parse(catalog.text(x_component.name, "stagger"))
    staggered = [dim for dim in dims if dim in staggers and staggers[dim].forward is not None]
    return dims.index(staggered[0]) if len(staggered) == 1 else len(dims) - 1


def _mean_direction(axes: np.ndarray, weights: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Interpolate (rows, corners, 3) directions in space, where a pole is no special place."""
    with np.errstate(invalid="ignore", divide="ignore"):
        axes = axes / np.linalg.norm(axes, axis=-1, keepdims=True)
        mean = np.nansum(weights[..., None] * axes, 1)
        mean /= np.linalg.norm(mean, axis=-1, keepdims=True)
        east, north = _east_and_north(*positions.T)
    angle = np.arctan2((mean * north).sum(-1), (mean * east).sum(-1))
    is_astray = (axes * mean[:, None]).sum(-1) < np.cos(np.radians(_SHARPEST_TURN))
    return np.where((is_astray & (weights > 0)).any(1), np.nan, angle)


def _east_and_north(latitude: np.ndarray, longitude: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    east = unit_vectors(np.zeros_like(latitude), longitude + 90)
    return east, np.cross(unit_vectors(latitude, longitude), east)
