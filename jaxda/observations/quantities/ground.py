"""Where a station stands, and how far that is above the model's ground."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from ...formats.table import stated_units
from ...grids import units
from ...grids.axis import column_key, in_units
from ...grids.levels import ABOVE_GROUND
from ...grids.terms import term_for
from ...grids.vertical import says_vertical
from .air import GRAVITY, Scaled, with_standard_name
from .model_variables import ModelVariables

if TYPE_CHECKING:
    import pandas as pd

# In m. Farther than this from the model's ground, a standard lapse rate is too poor a guess.
FARTHEST_STATION = 400.0
# In m. An instrument no higher above its ground than this is a surface station's.
HIGHEST_MAST = 10
# In m. A column `height` that holds nothing above this, and nothing below 0, is counted from the
# ground, and is no elevation.
_HIGHEST_SCREEN = 2.0


def are_at_the_surface(rows: "pd.DataFrame", model: ModelVariables) -> bool:
    """Whether all rows are of surface stations, as their vertical columns or lack of any show."""
    elevation = _elevations(rows)
    above_ground = in_units(rows, ABOVE_GROUND, "m")
    heights = in_units(rows, "height", "m")
    above_ground = np.where(np.isnan(above_ground), heights - elevation, above_ground)
    level_columns = {"pressure", "level", *_vertical_dims(model)} - {"height"}
    known_columns = [name for name in level_columns if name in rows]
    has_level = rows[known_columns].notna().to_numpy().any(1) | ~np.isnan(_heights(rows))
    return bool(np.where(np.isnan(above_ground), ~has_level, above_ground <= HIGHEST_MAST).all())


def station_heights(rows: "pd.DataFrame") -> np.ndarray:
    """Each station's height above sea level in m, or NaN."""
    elevation = _elevations(rows)
    return np.where(np.isnan(elevation), _heights(rows), elevation)


def _vertical_dims(model: ModelVariables) -> set[str]:
    catalog = model.catalog
    return {
        column_key(dim)
        for name in catalog.member.variables
        for dim in catalog.axes(name)
        if says_vertical(catalog, name, dim)
    }


def _elevations(rows: "pd.DataFrame") -> np.ndarray:
    """Read the column `station_elevation` in m. Its header may state other units."""
    elevations = np.full(len(rows), np.nan)
    for name in rows.columns:
        if column_key(name) == "station_elevation":
            factor = units.scale(stated_units(name) or "m", "m")
            if factor is None:
                raise ValueError(f"The column {name} must be in units of length.")
            elevations = np.fmax(elevations, in_units(rows, name, "m", factor))
    return elevations


def _heights(rows: "pd.DataFrame") -> np.ndarray:
    heights = in_units(rows, "height", "m")
    if not ((heights < 0) | (heights > _HIGHEST_SCREEN)).any():
        return np.full(len(rows), np.nan)
    return heights


@dataclasses.dataclass(frozen=True)
class Ground:
    """The model's terrain, seen from the points of one variable at the surface."""

    terrain: Scaled  # in m
    variable: str
    farthest: float  # from it, in m, that a station may stand

    @classmethod
    def under(
        cls, model: ModelVariables, variable: str, farthest: float = FARTHEST_STATION
    ) -> "Ground | None":
        for name in with_standard_name(model, "surface_altitude"):
            return cls(Scaled.of(model, name, "m"), variable, farthest)
        for name in with_standard_name(model, "surface_geopotential"):
            factor, _ = model.conversion(name, "m2 s-2")
            return cls(Scaled(name, factor / GRAVITY, 0.0), variable, farthest)
        return None

    def heights(self, rows: "pd.DataFrame", model: ModelVariables) -> np.ndarray:
        """The height of the model's ground at each row, in m."""
        catalog = model.catalog
        plane = model.field(self.variable).plane
        term = term_for(catalog, self.terrain.name, self.variable, plane)
        if term is None:
            raise ValueError(
                f"The terrain {self.terrain.name} is not on the grid of {self.variable}, so "
                "stations cannot be set against it. Give the right one by --grid."
            )
        # The terrain is the same in every member, so one of them is read.
        terrain = term.read(
            lambda layout, window: layout.read(catalog.member, term.fixed, window), plane.whole
        )[0, 0]
        stencil, _ = plane.locate(rows)
        return (terrain[stencil.indices] * stencil.weights).sum(1) * self.terrain.factor

    def rise(self, rows: "pd.DataFrame", model: ModelVariables) -> np.ndarray:
        """How far each station is above the model's ground, in m; 0 if it gives no height."""
        stations = station_heights(rows)
        return np.where(np.isnan(stations), 0.0, stations - self.heights(rows, model))

    def left_out(self, rows: "pd.DataFrame", model: ModelVariables) -> np.ndarray:
        _, reasons = model.field(self.variable).plane.locate(rows)
        is_far = (abs(self.rise(rows, model)) > self.farthest) & (reasons == "")
        reason = f"over {self.farthest:.0f} m from the model's ground"
        return np.where(is_far, reason, "").astype(object)
