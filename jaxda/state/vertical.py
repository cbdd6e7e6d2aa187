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

_SEA_LEVEL_PRESSURE = 1e5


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
        first = max(
            layered,
            key=lambda field: (bool(field.vertical and field.vertical.varying), field.depth),
        )
        if any(own.varying for own in verticals):
            for kind, measures in ("height", ("depth", "height")), ("pressure", ("pressure",)):
                if all(
                    own.by(*measures) or own.measure in measures or own.measure == "depth"
                    for own in verticals
                ):
                    if radius is None or (radius > 1 if kind == "height" else radius < 10):
                        return cls(
                            kind, 0.0 if kind == "height" else np.log(_SEA_LEVEL_PRESSURE), first
                        )
                    break
            if radius is not None:
                warnings.warn(
                    f"The vertical radius {radius:g} is taken in the files' own levels. Where "
                    "every variable has heights it can be in metres, or for pressures in their "
                    "logarithm.",
                    stacklevel=1,
                )
        elif len({(own.measure, own.factor) for own in verticals if len(own.axis.values) > 1}) > 1:
            if any(own.measure not in ("depth", "height") for own in verticals):
                raise ValueError(
                    "A vertical radius needs one kind of level, but the variables have several; "
                    "analyse them apart with --variables."
                )
            return cls("height", 0.0, first)
        assert first.vertical is not None
        levels = _own(first.vertical)
        surface = (
            levels.max() if first.vertical.measure == "pressure" else levels[abs(levels).argmin()]
        )
        return cls("own", float(surface), first)

    @property
    def units(self) -> str:
        vertical = self.reference.vertical
        own = vertical and (vertical.true or vertical.axis).units
        return {"height": "m", "pressure": "ln p"}.get(self.kind, own or "levels")

    def at(self, field: Field, members: Reader, window: Window) -> np.ndarray:
        """(levels, columns or 1). A thickness lies at the surface, so that its sum stays true."""
        vertical = field.vertical
        values = (
            None
            if vertical is None or field.is_thickness
            else self._levels(vertical, members, window)
        )
        if values is None:
            return np.broadcast_to(
                ground := self._ground(field, members, window), (field.levels, ground.shape[1])
            )
        return np.tile(values, (field.levels // field.depth, 1))

    def _levels(self, vertical: Vertical, members: Reader, window: Window) -> np.ndarray | None:
        if not vertical.is_vertical:
            return None
        if self.kind == "own":
            return _own(vertical)[:, None]
        if varying := vertical.by(
            *(("depth", "height") if self.kind == "height" else ("pressure",))
        ):
            centres = varying.read(members, window).centres.mean(0, dtype=float)
            with np.errstate(all="ignore"):
                return centres if self.kind == "height" else np.log(centres)
        levels = _own(vertical)[:, None] * vertical.factor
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
        if self.kind == "own" and vertical.measure in ("", "length"):
            return numbers(rows, "level")
        kind, unit = (vertical.measure, vertical.factor) if self.kind == "own" else (self.kind, 1.0)
        if kind == "pressure":
            found = in_units(rows, "pressure", "Pa", unit) / unit
            found = found if self.kind == "own" else np.log(np.where(found > 0, found, np.nan))
        else:
            height, depth = (
                in_units(rows, k, "m", unit if k == kind else 1) for k in ("height", "depth")
            )
            found = (
                np.where(np.isnan(height), -depth, height) / unit * (-1 if kind == "depth" else 1)
            )
        return np.where(np.isnan(found) & (self.kind == "own"), numbers(rows, "level"), found)


def _own(vertical: Vertical) -> np.ndarray:
    return (vertical.true or vertical.axis).values.astype(float)
