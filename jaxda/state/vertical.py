"""The one vertical coordinate in which all variables are localized."""

import dataclasses
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..grids.axis import in_units, numbers
from ..grids.field import Field
from ..grids.plane import Window
from ..grids.terms import Reader
from ..grids.vertical import Vertical

_SEA_LEVEL_PRESSURE = 1e5  # Pa
# A radius of a metre or less, or of 10 in ln p (more than the atmosphere), means something else.
_LEAST_HEIGHT_RADIUS = 1
_MOST_LOG_PRESSURE_RADIUS = 10
# The measures from which each kind of coordinate can be computed.
_MEASURES = {"height": ("depth", "height"), "pressure": ("pressure",)}


@dataclasses.dataclass(frozen=True)
class VerticalCoordinate:
    kind: str  # "own" for the files' coordinate, "height" in m, or "pressure" in its logarithm
    surface: float
    reference: Field  # whose column gives the ground, for the variables that have no levels

    @classmethod
    def of(cls, fields: Sequence[Field], radius: float | None = None) -> "VerticalCoordinate":
        """A radius that makes no sense in metres, or in ln p, is taken in the files' own levels."""
        layered = [field for field in fields if field.vertical and field.vertical.is_vertical]
        verticals = [field.vertical for field in layered if field.vertical]
        if not layered:
            raise ValueError(
                "A vertical radius needs a variable with a vertical axis, and there is none."
            )
        reference = max(
            layered,
            key=lambda field: (bool(field.vertical and field.vertical.varying), field.depth),
        )
        if any(vertical.varying for vertical in verticals):
            kind = _shared_kind(verticals)
            if kind == "height" and (radius is None or radius > _LEAST_HEIGHT_RADIUS):
                return cls(kind, 0.0, reference)
            if kind == "pressure" and (radius is None or radius < _MOST_LOG_PRESSURE_RADIUS):
                return cls(kind, np.log(_SEA_LEVEL_PRESSURE), reference)
            if radius is not None:
                warnings.warn(
                    f"The vertical radius {radius:g} is taken in the files' own levels. Where "
                    "every variable has heights it can be in metres, or for pressures in their "
                    "logarithm.",
                    stacklevel=1,
                )
        elif _have_several_scales(verticals):
            if any(vertical.measure not in _MEASURES["height"] for vertical in verticals):
                raise ValueError(
                    "A vertical radius needs one kind of level, but the variables have several; "
                    "analyse them apart with --variables."
                )
            return cls("height", 0.0, reference)
        assert reference.vertical is not None
        levels = _file_levels(reference.vertical)
        if reference.vertical.measure == "pressure":
            surface = levels.max()
        else:
            surface = levels[abs(levels).argmin()]
        return cls("own", float(surface), reference)

    @property
    def units(self) -> str:
        vertical = self.reference.vertical
        file_units = vertical and (vertical.true or vertical.axis).units
        return {"height": "m", "pressure": "ln p"}.get(self.kind, file_units or "levels")

    def at(self, field: Field, members: Reader, window: Window) -> np.ndarray:
        """(levels, columns or 1). A thickness lies at the surface, so that its sum stays true."""
        if field.vertical is not None and not field.is_thickness:
            levels = self._levels(field.vertical, members, window)
            if levels is not None:
                return np.tile(levels, (field.levels // field.depth, 1))
        ground = self._ground(field, members, window)
        return np.broadcast_to(ground, (field.levels, ground.shape[1]))

    def _levels(self, vertical: Vertical, members: Reader, window: Window) -> np.ndarray | None:
        if not vertical.is_vertical:
            return None
        if self.kind == "own":
            return _file_levels(vertical)[:, None]
        if varying := vertical.by(*_MEASURES[self.kind]):
            centres = varying.read(members, window).centres.mean(0, dtype=float)
            with np.errstate(all="ignore"):
                return centres if self.kind == "height" else np.log(centres)
        levels = _file_levels(vertical)[:, None] * vertical.factor
        if vertical.measure == "depth":
            return None if self._is_air else -levels
        return levels if self.kind == "height" else np.log(levels)

    @property
    def _is_air(self) -> bool:
        return bool(self.reference.vertical and self.reference.vertical.by("height", "pressure"))

    def _ground(self, field: Field, members: Reader, window: Window) -> np.ndarray:
        vertical = self.reference.vertical
        if self.kind != "own" and self._is_air and vertical and field.plane is self.reference.plane:
            levels = self._levels(vertical, members, window)
            assert levels is not None
            return (
                levels.min(0, keepdims=True)
                if self.kind == "height"
                else levels.max(0, keepdims=True)
            )
        return np.full((1, 1), self.surface)

    def of_rows(self, rows: pd.DataFrame) -> np.ndarray:
        """For observations that are not interpolated; NaN where they give no place of this kind."""
        vertical = self.reference.vertical
        assert vertical is not None
        levels = numbers(rows, "level")
        if self.kind == "height":
            return _measured(rows, "height", 1.0)
        if self.kind == "pressure":
            pressure = _measured(rows, "pressure", 1.0)
            return np.log(np.where(pressure > 0, pressure, np.nan))
        if vertical.measure in ("", "length"):
            return levels
        measured = _measured(rows, vertical.measure, vertical.factor)
        return np.where(np.isnan(measured), levels, measured)


def _measured(rows: pd.DataFrame, measure: str, unit: float) -> np.ndarray:
    """The rows' pressure, height or depth, in multiples of `unit` pascals or metres."""
    if measure == "pressure":
        return in_units(rows, "pressure", "Pa", unit) / unit
    height = in_units(rows, "height", "m", unit if measure == "height" else 1)
    depth = in_units(rows, "depth", "m", unit if measure == "depth" else 1)
    upward = np.where(np.isnan(height), -depth, height) / unit
    return -upward if measure == "depth" else upward


def _shared_kind(verticals: Sequence[Vertical]) -> str | None:
    """The first kind of coordinate that every variable has. Depths go with either kind."""
    for kind, measures in _MEASURES.items():
        if all(
            vertical.by(*measures) or vertical.measure in (*measures, "depth")
            for vertical in verticals
        ):
            return kind
    return None


def _have_several_scales(verticals: Sequence[Vertical]) -> bool:
    layered = [vertical for vertical in verticals if len(vertical.axis.values) > 1]
    return len({(vertical.measure, vertical.factor) for vertical in layered}) > 1


def _file_levels(vertical: Vertical) -> np.ndarray:
    return (vertical.true or vertical.axis).values.astype(float)
