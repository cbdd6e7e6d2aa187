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

MEASURES = "depth", "height", "pressure"


class Placed(NamedTuple):
    stencil: Stencil  # among the levels, for rows that need no member's column
    measure: np.ndarray  # for the others, an index into `MEASURES`; else −1
    value: np.ndarray  # in m or Pa
    reasons: np.ndarray


def sea_depth(decibars: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    """UNESCO's 1983 formula for a standard ocean."""
    x, p = np.sin(np.radians(latitude)) ** 2, decibars
    gravity = 9.780318 * (1 + (5.2788e-3 + 2.36e-5 * x) * x) + 1.092e-6 * p
    return (((-1.82e-15 * p + 2.279e-10) * p - 2.2512e-5) * p + 9.72659) * p / gravity


def place(vertical: Vertical, rows: pd.DataFrame, field: str) -> Placed:
    axis, count = vertical.axis, len(rows)
    key = column_key(axis.dim)
    level = numbers(rows, "level")
    if key not in MEASURES or (
        key != vertical.measure
        and not vertical.varying
        and f"{key}_units" not in rows
        and axis.named
    ):
        level = np.where(np.isnan(own := axis.given(rows)), level, own)
    stencil, has_level = axis.stencil(level), ~np.isnan(level)
    given = {name: ~np.isnan(numbers(rows, name)) for name in MEASURES}
    measure, value, done = np.full(count, -1), np.full(count, np.nan), np.zeros(count, bool)
    for name in sorted(MEASURES, key=lambda name: name != vertical.measure):
        if not (wanted := given[name] & ~done).any() or (
            name == key and (has_level >= wanted).all() and "level" not in rows
        ):
            continue
        as_name, values = _true_values(vertical, rows, name)
        if vertical.by(*_alike(as_name)):
            measure[wanted], value[wanted] = MEASURES.index(as_name), values[wanted]
        elif vertical.true and vertical.measure in (
            *_alike(as_name),
            "length" * (as_name != "pressure"),
        ):
            found = _on_axis(vertical, vertical.true, as_name, values, field)
            require_agreement(_index(stencil), _index(found), wanted & has_level, name)
            taken = wanted & (~has_level | found.inside | (name == vertical.measure))
            for old, new in zip(stencil, found, strict=True):
                old[taken] = new[taken]
        else:
            continue
        done |= wanted

    reasons = np.full(count, "", object)
    reasons[~stencil.inside & (measure < 0)] = "outside the grid"
    absent = ~done & ~has_level
    reasons[absent] = f"no {key} given"
    if len(axis.values) == 1:
        stencil.inside[absent], reasons[absent] = True, ""
    elif vertical.is_vertical:
        cure = f"give {vertical.lacks} by --grid" if vertical.lacks else "give --grid"
        for name in MEASURES:
            reasons[absent & given[name]] = f"{field} has no {name} ({cure}, or a column level)"
    return Placed(stencil, measure, np.where(measure >= 0, value, np.nan), reasons)


def _alike(name: str) -> tuple[str, ...]:
    return ("pressure",) if name == "pressure" else ("depth", "height")


def _true_values(vertical: Vertical, rows: pd.DataFrame, name: str) -> tuple[str, np.ndarray]:
    """In m or Pa. A bare number is in the units of an axis of its own kind."""
    own_kind = vertical.measure in (name, "length" * (name != "pressure"))
    bare, target = vertical.factor if own_kind else 1.0, "Pa" if name == "pressure" else "m"
    stated = np.full(len(rows), "", object)
    if f"{name}_units" in rows:
        stated = rows[f"{name}_units"].map(units.spelled).astype(str).to_numpy()
    if bare != 1 and vertical.true and (stated == "")[rows[name].notna().to_numpy()].any():
        warnings.warn(
            f"The column {name} is taken to be in the grid's {vertical.true.units}; head it "
            f"'{name} ({target})' if it is not.",
            stacklevel=1,
        )
    values = in_units(rows, name, target, bare)
    at_sea = vertical.measure == "depth" or vertical.by("depth")
    if name == "pressure" and at_sea and (stated == "dbar").any():
        return "depth", sea_depth(values / 1e4, np.nan_to_num(numbers(rows, "lat"), nan=45))
    return name, values


def _on_axis(vertical: Vertical, true: Axis, name: str, values: np.ndarray, field: str) -> Stencil:
    levels, positions = np.sort(true.values.astype(float)), values / vertical.factor
    if vertical.measure == "length":
        warnings.warn(
            f"The axis {true.dim} does not say what it measures, and is taken as the {name} of "
            f"{field}; state it, as in --attribute {true.dim}:positive=down.",
            stacklevel=1,
        )
    elif name != vertical.measure:
        if name == "depth" and levels[-1] <= 0 and np.nanmax(positions) <= 0 > np.nanmin(positions):
            warnings.warn("The depths are negative, and are taken as heights.", stacklevel=1)
        else:
            positions = -positions
    low, high = vertical.edges or (levels[0], levels[-1])
    if vertical.edges is None and vertical.measure != "pressure":
        # The top cell starts at the surface, unless the file holds only deeper levels.
        nearest = np.sort(abs(levels))
        room = 2 * (nearest[1] - nearest[0]) if len(levels) > 1 else 10 / vertical.factor
        if nearest[0] <= room:
            ends = [0, *levels, *([2 * levels[0]] if len(levels) == 1 else [])]
            low, high = min(ends), max(ends)
    if len(levels) == 1 and vertical.measure != "pressure" and abs(levels[0]) * vertical.factor < 1:
        low, high = min(low, -1 / vertical.factor), max(high, 1 / vertical.factor)
    within = (positions >= low) & (positions <= high)
    return true.stencil(np.where(within, positions.clip(levels[0], levels[-1]), positions))


def _index(stencil: Stencil) -> np.ndarray:
    return np.where(stencil.inside, (stencil.indices * stencil.weights).sum(1), np.nan)


def require_agreement(by_level: np.ndarray, true: np.ndarray, both: np.ndarray, name: str) -> None:
    apart = both & ~np.isnan(true) & ~(abs(by_level - true) <= 0.6)
    if apart.any():
        raise ValueError(
            f"The columns level and {name} disagree in {apart.sum()} rows. `level` is the file's "
            "own vertical coordinate: rename that column if it is something else, or drop one."
        )


def bracket(
    column: Column, measure: int, value: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For one value in each column: the level before it, its share of the next, and its side.

    Each is (members, columns). The side is 1 past the column's far end, and −1 past its surface.
    Pressure is interpolated in its logarithm.
    """
    centres, surface, end = column
    target = value[None, None]
    if MEASURES[measure] == "depth":
        target = (0 if surface is None else surface) - target
    with np.errstate(all="ignore"):
        if MEASURES[measure] == "pressure":
            centres, target = np.log(centres), np.log(target)
            surface = None if surface is None else np.log(surface)
        low, high = (
            np.fmin.reduce(centres, 1, keepdims=True),
            np.fmax.reduce(centres, 1, keepdims=True),
        )
        for edge in surface, end:
            low, high = (low, high) if edge is None else (np.fmin(low, edge), np.fmax(high, edge))
        slack = 1e-6 * np.maximum(abs(low), abs(high))
        side = np.where(target < low - slack, 1, np.where(target <= high + slack, 0, -1))
        direction = np.where(np.nansum(np.diff(centres, axis=1), 1, keepdims=True) < 0, -1, 1)
        passed = (centres * direction <= target * direction).sum(1, keepdims=True)
        lower = (passed - 1).clip(0, max(centres.shape[1] - 2, 0))
        centres = np.broadcast_to(centres, (len(lower), centres.shape[1], lower.shape[2]))
        one, other = (
            np.take_along_axis(centres, i.clip(0, centres.shape[1] - 1), 1)
            for i in (lower, lower + 1)
        )
        share = np.nan_to_num((target - one) / (other - one), posinf=1, neginf=0).clip(0, 1)
    return lower[:, 0], share[:, 0], np.broadcast_to(side, lower.shape)[:, 0]
