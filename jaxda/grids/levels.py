"""Placing observations among a field's levels."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

from . import units
from .axis import Axis, column_key, in_units, numbers
from .formulas import Column
from .stencils import Stencil
from .vertical import Vertical

ABOVE_GROUND = "height_above_ground"
MEASURES = "depth", "height", "pressure", ABOVE_GROUND

PASCALS_PER_DECIBAR = 1e4
# For a sea pressure with no position. Gravity there is within 0.3% of that anywhere else.
MIDDLE_LATITUDE = 45
# The outermost level counts as the cell at the surface if it is no farther from it than this many
# level spacings, or, if it is the only level, this many metres.
_SURFACE_CELL_IN_SPACINGS = 2
_SURFACE_CELL_IN_METRES = 10
# A single level within this many metres of the surface stands for all that is so near to it.
_SURFACE_SKIN_IN_METRES = 1
# A row's `level` may be the one nearest to its depth, and so a little over half a level from it.
_MOST_LEVELS_APART = 0.6
# A value at a column's very end must not be lost to float32's rounding.
_RELATIVE_SLACK = 1e-6
# Models keep an empty layer about a millimetre thick. One has vanished if it is thinner than both
# this many metres and this share of its column's thickest.
_VANISHED_IN_METRES = 0.02
_VANISHED_SHARE = 0.01
# A field with no levels stands for the air up to the height of a mast, in metres.
_SURFACE_AIR_IN_METRES = 100
# No station on the ground lies above this height in m, or below this pressure in Pa.
_HIGHEST_GROUND = 9000
_LEAST_GROUND_PRESSURE = 4.5e4
# A field at one stated depth or pressure stands for rows within this share of it.
_SAME_LEVEL_SHARE = 0.05


class Placed(NamedTuple):
    """Where each row of a table lies among a field's levels.

    Attributes:
        stencil: the levels and their weights, for the rows that a fixed axis can place.
        measure: for a row that must be placed in each member's own column, an index into
            `MEASURES`; −1 for the others.
        value: such a row's depth or height in m, or its pressure in Pa; NaN for the others.
        reasons: why a row has no place, or "".
    """

    stencil: Stencil
    measure: np.ndarray
    value: np.ndarray
    reasons: np.ndarray


def sea_depth(decibars: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    """Convert sea pressure to depth in m, by UNESCO's 1983 formula for a standard ocean."""
    sine_squared = np.sin(np.radians(latitude)) ** 2
    p = decibars
    gravity = 9.780318 * (1 + (5.2788e-3 + 2.36e-5 * sine_squared) * sine_squared) + 1.092e-6 * p
    return (((-1.82e-15 * p + 2.279e-10) * p - 2.2512e-5) * p + 9.72659) * p / gravity


def place(vertical: Vertical, rows: pd.DataFrame, field: str) -> Placed:
    """Place each row by its depth, height or pressure, or else by the file's own coordinate."""
    axis_column = column_key(vertical.axis.dim)
    level = _file_levels(vertical, rows)
    has_level = ~np.isnan(level)
    stencil = vertical.axis.stencil(level)

    has_measure = {name: ~np.isnan(numbers(rows, name)) for name in MEASURES}
    measure = np.full(len(rows), -1)
    value = np.full(len(rows), np.nan)
    measured = np.zeros(len(rows), bool)
    # A row that has several measures is placed by the grid's own, if it has that one.
    for name in sorted(MEASURES, key=lambda name: name != vertical.measure):
        pending = has_measure[name] & ~measured
        if not pending.any():
            continue
        if name == axis_column and "level" not in rows and has_level[pending].all():
            # This column has already been read, as the file's own coordinate.
            continue
        kind, values = _in_standard_units(vertical, rows, name)
        if kind == ABOVE_GROUND and not _knows_the_ground(vertical):
            continue
        if vertical.by(*_comparable_measures(kind)):
            measure[pending] = MEASURES.index(kind)
            value[pending] = values[pending]
        elif vertical.true and _axis_can_place(vertical, kind):
            on_axis = _on_axis(vertical, vertical.true, kind, values, field)
            require_agreement(_index(stencil), _index(on_axis), pending & has_level, name)
            taken = pending & (~has_level | on_axis.inside | (name == vertical.measure))
            stencil.indices[taken] = on_axis.indices[taken]
            stencil.weights[taken] = on_axis.weights[taken]
            stencil.inside[taken] = on_axis.inside[taken]
        else:
            continue
        measured |= pending

    reasons = np.full(len(rows), "", object)
    reasons[~stencil.inside & (measure < 0)] = "outside the grid"
    unplaced = ~measured & ~has_level
    reasons[unplaced] = f"no {axis_column} given"
    if len(vertical.axis.values) == 1:
        stencil.inside[unplaced] = True
        reasons[unplaced] = ""
    elif vertical.is_vertical:
        cure = f"give {vertical.lacks} by --grid" if vertical.lacks else "give --grid"
        for name in MEASURES:
            reason = f"{field} has no {name} ({cure}, or a column level)"
            if name == ABOVE_GROUND and not _knows_the_ground(vertical):
                reason = f"the ground under {field} is not known (give heights above sea level)"
            reasons[unplaced & has_measure[name]] = reason
    return Placed(stencil, measure, value, reasons)


def _knows_the_ground(vertical: Vertical) -> bool:
    """Whether a height above the ground, or above the sea's surface, can be found in the levels."""
    varying = vertical.by("depth", "height")
    if varying is None:
        return not vertical.above_sea_level
    return varying.formula != "altitudes"


def off_the_level(rows: pd.DataFrame, level: dict[str, float], in_the_sea: bool) -> np.ndarray:
    """Find the rows whose depth, height or pressure is far from a field that has no levels.

    Args:
        rows: the table.
        level: the field's depth, height or pressure in m or Pa, as far as its file states them.
            With none, the field lies at the surface.
        in_the_sea: whether the field is known to be of the sea, so that a negative height is a
            depth, and not a station in a basin.
    """
    height = _stated_in(rows, "height", "m")
    pressure = _stated_in(rows, "pressure", "Pa", bare=np.nan)
    in_decibars = np.zeros(len(rows), bool)
    if "pressure_units" in rows:
        in_decibars = (rows["pressure_units"].map(units.spelled) == "dbar").to_numpy(bool)

    # Some tables count depths as negative.
    depth = abs(_stated_in(rows, "depth", "m"))
    by_pressure = np.isnan(depth) & in_decibars
    depth[by_pressure] = sea_depth(
        pressure[by_pressure] / PASCALS_PER_DECIBAR, np.array(MIDDLE_LATITUDE)
    )
    if in_the_sea:
        depth = np.where(np.isnan(depth) & (height < 0), -height, depth)
    field_height = level.get("height", 0.0)
    field_depth = level.get("depth", max(-field_height, 0.0))
    reach = max(_SURFACE_CELL_IN_METRES, _SAME_LEVEL_SHARE * field_depth)
    is_off = abs(depth - field_depth) > reach

    air_pressure = np.where(in_decibars, np.nan, pressure)
    if "pressure" in level and not in_the_sea:
        return is_off | (abs(air_pressure / level["pressure"] - 1) > _SAME_LEVEL_SHARE)
    is_off |= abs(_stated_in(rows, ABOVE_GROUND, "m") - field_height) > _SURFACE_AIR_IN_METRES
    if field_height <= _SURFACE_AIR_IN_METRES and not in_the_sea:
        is_off |= (height > _HIGHEST_GROUND) | (air_pressure < _LEAST_GROUND_PRESSURE)
    return is_off


def _stated_in(rows: pd.DataFrame, key: str, target: str, bare: float = 1.0) -> np.ndarray:
    """Read a column as `in_units` does. One in units of another kind is no vertical position."""
    try:
        return in_units(rows, key, target, bare)
    except ValueError:
        return np.full(len(rows), np.nan)


def _file_levels(vertical: Vertical, rows: pd.DataFrame) -> np.ndarray:
    """Read each row's value of the file's own vertical coordinate, or NaN.

    It is in the column that has the dimension's name, or else in the column `level`.
    """
    level = numbers(rows, "level")
    if not _column_is_the_coordinate(vertical, rows):
        return level
    by_dimension = vertical.axis.given(rows)
    return np.where(np.isnan(by_dimension), level, by_dimension)


def _column_is_the_coordinate(vertical: Vertical, rows: pd.DataFrame) -> bool:
    """Whether the column named as the vertical dimension holds values of the file's coordinate.

    A dimension may be called "depth" and yet hold something else, such as negative heights. A
    table's column of that name then counts as a true depth, unless nothing suggests that it is one.
    """
    key = column_key(vertical.axis.dim)
    if key not in MEASURES:
        return True
    if key == vertical.measure or vertical.varying or f"{key}_units" in rows:
        return False
    return vertical.axis.named


def _comparable_measures(name: str) -> tuple[str, ...]:
    return ("pressure",) if name == "pressure" else ("depth", "height")


def _axis_can_place(vertical: Vertical, name: str) -> bool:
    if vertical.measure == "length":
        return name != "pressure"
    return vertical.measure in _comparable_measures(name)


def _in_standard_units(vertical: Vertical, rows: pd.DataFrame, name: str) -> tuple[str, np.ndarray]:
    """Read a column of depths or heights in m, or of pressures in Pa.

    A number with no units is in those of the grid's axis, if that measures the same thing.

    Returns:
        What the values measure, and the values. A sea pressure in decibars becomes a depth.
    """
    target = "Pa" if name == "pressure" else "m"
    if name == ABOVE_GROUND:
        return name, in_units(rows, name, target)
    same_kind = vertical.measure == name or (vertical.measure == "length" and target == "m")
    bare_factor = vertical.factor if same_kind else 1.0
    stated_units = np.full(len(rows), "", object)
    if f"{name}_units" in rows:
        stated_units = rows[f"{name}_units"].map(units.spelled).astype(str).to_numpy()
    is_bare = (stated_units == "") & rows[name].notna().to_numpy()
    if bare_factor != 1 and vertical.true and is_bare.any():
        warnings.warn(
            f"The column {name} is taken to be in the grid's {vertical.true.units}; head it "
            f"'{name} ({target})' if it is not.",
            stacklevel=1,
        )
    values = in_units(rows, name, target, bare_factor)
    at_sea = vertical.measure == "depth" or vertical.by("depth")
    if name == "pressure" and at_sea and (stated_units == "dbar").any():
        latitude = np.nan_to_num(numbers(rows, "lat"), nan=MIDDLE_LATITUDE)
        return "depth", sea_depth(values / PASCALS_PER_DECIBAR, latitude)
    return name, values


def _on_axis(vertical: Vertical, axis: Axis, name: str, values: np.ndarray, field: str) -> Stencil:
    """Place values in m or Pa on a fixed axis of depth, height or pressure."""
    levels = np.sort(axis.values.astype(float))
    positions = values / vertical.factor
    if vertical.measure == "length":
        warnings.warn(
            f"The axis {axis.dim} does not say what it measures, and is taken as the {name} of "
            f"{field}; state it, as in --attribute {axis.dim}:positive=down.",
            stacklevel=1,
        )
    elif (name == "depth") != (vertical.measure == "depth"):
        # One of the two is a depth and the other a height.
        if name == "depth" and levels[-1] <= 0 and _is_negative(positions):
            warnings.warn("The depths are negative, and are taken as heights.", stacklevel=1)
        else:
            positions = -positions
    # Past the outermost levels, but still within their cells, a row takes those levels' values.
    low, high = _extent(vertical, levels)
    within = (positions >= low - _RELATIVE_SLACK * abs(low)) & (
        positions <= high + _RELATIVE_SLACK * abs(high)
    )
    return axis.stencil(np.where(within, positions.clip(levels[0], levels[-1]), positions))


def _is_negative(values: np.ndarray) -> bool:
    """Whether no value is above 0, and some value is below it."""
    return np.nanmax(values) <= 0 and np.nanmin(values) < 0


def _extent(vertical: Vertical, levels: np.ndarray) -> tuple[float, float]:
    """Give the range that the cells of these sorted levels cover, in the axis's units."""
    low, high = vertical.edges or (levels[0], levels[-1])
    if vertical.measure == "pressure":
        return low, high
    is_single = len(levels) == 1
    if vertical.edges is None and _reaches_the_surface(levels, vertical.factor):
        # A single level is the middle of a cell that starts at the surface.
        ends = [0, 2 * levels[0]] if is_single else [0, *levels]
        low = min(ends)
        high = max(ends)
    if is_single and abs(levels[0]) * vertical.factor < _SURFACE_SKIN_IN_METRES:
        skin = _SURFACE_SKIN_IN_METRES / vertical.factor
        low = min(low, -skin)
        high = max(high, skin)
    return low, high


def _reaches_the_surface(levels: np.ndarray, metres_per_unit: float) -> bool:
    """Whether the first cell starts at the surface. A file may hold only deeper levels."""
    distances = np.sort(abs(levels))
    if len(levels) == 1:
        return distances[0] <= _SURFACE_CELL_IN_METRES / metres_per_unit
    return distances[0] <= _SURFACE_CELL_IN_SPACINGS * (distances[1] - distances[0])


def _index(stencil: Stencil) -> np.ndarray:
    """Give each row's fractional index among the levels, or NaN if it is outside them."""
    return np.where(stencil.inside, (stencil.indices * stencil.weights).sum(1), np.nan)


def require_agreement(
    by_level: np.ndarray, by_measure: np.ndarray, has_both: np.ndarray, name: str
) -> None:
    """Refuse rows whose `level` and whose column `name` give different fractional indices."""
    agree = abs(by_level - by_measure) <= _MOST_LEVELS_APART
    apart = has_both & ~np.isnan(by_measure) & ~agree
    if apart.any():
        raise ValueError(
            f"The columns level and {name} disagree in {apart.sum()} rows. `level` is the file's "
            "own vertical coordinate: rename that column if it is something else, or drop one."
        )


class Bracket(NamedTuple):
    """The levels on either side of a value. Each array is (members, columns)."""

    lower: np.ndarray  # the index of the level before the value
    upper: np.ndarray  # of the level after it
    share: np.ndarray  # the weight of `upper`
    # 0 within the column, 1 if the height or pressure is less than any in it, −1 if it is greater.
    side: np.ndarray


def bracket(column: Column, measure: int, value: np.ndarray) -> Bracket:
    """Find the two levels on either side of one value in each column.

    Pressure is interpolated in its logarithm. Layers that have vanished are passed over.

    Args:
        column: the heights or pressures of the levels, in each member.
        measure: what the values are, as an index into `MEASURES`.
        value: a depth or a height in m, or a pressure in Pa, for each column.
    """
    centres, surface, end, thickness = column
    target = value[None, None]
    if MEASURES[measure] == "depth":
        target = (0 if surface is None else surface) - target
    elif MEASURES[measure] == ABOVE_GROUND:
        target = surface + target
    with np.errstate(all="ignore"):
        if MEASURES[measure] == "pressure":
            centres = np.log(centres)
            target = np.log(target)
            surface = None if surface is None else np.log(surface)
        side = _side(Column(centres, surface, end), target)
        last_level = centres.shape[1] - 1
        direction = np.where(np.nansum(np.diff(centres, axis=1), 1, keepdims=True) < 0, -1, 1)
        levels_passed = (centres * direction <= target * direction).sum(1, keepdims=True)
        lower = (levels_passed - 1).clip(0, max(last_level - 1, 0))
        upper = (lower + 1).clip(0, last_level)
        if thickness is not None:
            lower, upper = _past_vanished_layers(thickness, lower, upper)
        centres = np.broadcast_to(centres, (len(lower), centres.shape[1], lower.shape[2]))
        before = np.take_along_axis(centres, lower, 1)
        after = np.take_along_axis(centres, upper, 1)
        share = np.nan_to_num((target - before) / (after - before), posinf=1, neginf=0).clip(0, 1)
    return Bracket(lower[:, 0], upper[:, 0], share[:, 0], np.broadcast_to(side, lower.shape)[:, 0])


def _past_vanished_layers(
    thickness: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Move two levels apart to the nearest that hold water. If a side has none, take the other."""
    thickest = thickness.max(1, keepdims=True)
    holds_water = thickness >= np.minimum(_VANISHED_IN_METRES, _VANISHED_SHARE * thickest)
    count = thickness.shape[1]
    levels = np.arange(count)[:, None]
    before = np.where(holds_water & (levels <= lower), levels, -1).max(1, keepdims=True)
    after = np.where(holds_water & (levels >= upper), levels, count).min(1, keepdims=True)
    return np.where(before < 0, after, before), np.where(after == count, before, after)


def _side(column: Column, target: np.ndarray) -> np.ndarray:
    """Give 1 where the target is less than all of a column, 0 within it, and −1 elsewhere."""
    low = np.fmin.reduce(column.centres, 1, keepdims=True)
    high = np.fmax.reduce(column.centres, 1, keepdims=True)
    for edge in column.surface, column.end:
        if edge is not None:
            low = np.fmin(low, edge)
            high = np.fmax(high, edge)
    slack = _RELATIVE_SLACK * np.maximum(abs(low), abs(high))
    return np.select([target < low - slack, target <= high + slack], [1, 0], -1)
