"""Currents and winds: the model's two components, turned to east and north."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Array

from ...grids.axis import in_units
from ...grids.orientation import x_axis_angle
from ..quantity import AbstractQuantity, Arrays
from .ground import are_at_the_surface
from .model_variables import ModelVariables
from .sea_rows import at_sea_surface, mapped_variable

_UNITS = "m s-1"
# In metres. A wind that is measured below this is compared with the model's wind at 10 m.
_HIGHEST_ANEMOMETER = 20


class Flow(NamedTuple):
    """The standard names under which a model may hold a vector, as pairs of components."""

    geographic: tuple[tuple[str, str], ...]
    along_grid: tuple[tuple[str, str], ...]
    is_sea: bool
    at_surface: bool = False  # whether a row that states no level is at the sea's surface


CURRENT = Flow(
    geographic=(("eastward_sea_water_velocity", "northward_sea_water_velocity"),),
    along_grid=(
        ("sea_water_x_velocity", "sea_water_y_velocity"),
        ("x_sea_water_velocity", "y_sea_water_velocity"),
        ("sea_water_x_velocity_at_u_location", "sea_water_y_velocity_at_v_location"),
    ),
    is_sea=True,
)
SURFACE_CURRENT = Flow(
    geographic=(
        ("surface_eastward_sea_water_velocity", "surface_northward_sea_water_velocity"),
        *CURRENT.geographic,
    ),
    along_grid=(
        *CURRENT.along_grid,
        ("surface_sea_water_x_velocity", "surface_sea_water_y_velocity"),
    ),
    is_sea=True,
    at_surface=True,
)
WIND = Flow(
    geographic=(("eastward_wind", "northward_wind"),),
    along_grid=(("x_wind", "y_wind"), ("grid_eastward_wind", "grid_northward_wind")),
    is_sea=False,
)


@dataclasses.dataclass(frozen=True)
class Components:
    """The model's variables for one vector, and the factors that take them to m/s."""

    names: tuple[str, str]
    factors: tuple[float, float]
    along_grid: bool
    at_surface: bool


def find_components(flow: Flow, model: ModelVariables, rows: pd.DataFrame) -> Components | None:
    """The model's components for these rows; None if it has none, or `--map` names others."""
    mapped = mapped_variable(model, rows)
    wants_levels = flow.is_sea or _any_is_aloft(rows, model)
    choices = []
    for pair in (*flow.geographic, *flow.along_grid):
        for names in _pairs_named(model, pair):
            if mapped is None or mapped in names:
                choices.append((names, pair in flow.along_grid))
    if not choices:
        return None
    ranks = [len(model.catalog.axes(names[0])) for names, _ in choices]
    names, along_grid = choices[ranks.index(max(ranks) if wants_levels else min(ranks))]
    factors = model.conversion(names[0], _UNITS)[0], model.conversion(names[1], _UNITS)[0]
    return Components(names, factors, along_grid, flow.at_surface)


def _pairs_named(model: ModelVariables, pair: tuple[str, str]) -> list[tuple[str, str]]:
    """The variables of two standard names, paired by whether they have levels."""
    catalog = model.catalog
    by_rank: dict[int, tuple[list[str], list[str]]] = {}
    for name in catalog.member.variables:
        if model.standard_name(name) in pair:
            sides = by_rank.setdefault(len(catalog.axes(name)), ([], []))
            sides[pair.index(model.standard_name(name))].append(name)
    # With several of one rank, such as winds at 10 and 100 m, only `--map` can choose.
    pairs = []
    for firsts, seconds in by_rank.values():
        if len(firsts) == len(seconds) == 1:
            pairs.append((firsts[0], seconds[0]))
    return pairs


def _any_is_aloft(rows: pd.DataFrame, model: ModelVariables) -> bool:
    above_ground = in_units(rows, "height_above_ground", "m")
    height = np.where(np.isnan(above_ground), in_units(rows, "height", "m"), above_ground)
    others = rows.loc[~(height <= _HIGHEST_ANEMOMETER)]
    return len(others) > 0 and not are_at_the_surface(others, model)


class AbstractVectorQuantity(AbstractQuantity):
    """A quantity of a vector's two components, each interpolated from its own points."""

    merges = True
    units = _UNITS

    def __init__(self, components: Components) -> None:
        self.components = components
        self.variables = components.names

    def stored(self, state: Arrays) -> tuple[Array, Array]:
        """The two components in m/s, along the axes that the model uses."""
        x_name, y_name = self.components.names
        x_factor, y_factor = self.components.factors
        return x_factor * state[x_name], y_factor * state[y_name]

    def east_and_north(self, state: Arrays, parameters: Arrays) -> tuple[Array, Array]:
        u, v = self.stored(state)
        if not self.components.along_grid:
            return u, v
        cosine, sine = parameters["grid angle"].T
        return u * cosine - v * sine, u * sine + v * cosine

    def parameters(self, rows: pd.DataFrame, model: ModelVariables) -> dict[str, np.ndarray]:
        if not self.components.along_grid:
            return {}
        x_component = model.field(self.components.names[0])
        angle = x_axis_angle(model.catalog, x_component, model.field, rows)
        return {"grid angle": np.stack([np.cos(angle), np.sin(angle)], 1)}

    def placed(self, variable: str, rows: pd.DataFrame) -> pd.DataFrame:
        return at_sea_surface(rows) if self.components.at_surface else rows

    def source(self) -> str:
        """The components in words, for `describe`."""
        names = " and ".join(self.components.names)
        return f"{names}, turned by the grid's angle" if self.components.along_grid else names
