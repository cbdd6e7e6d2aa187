"""The concentration and thickness of sea ice, from a model's thickness categories."""

import dataclasses
from typing import TYPE_CHECKING, final

import jax.numpy as jnp
from jaxtyping import Array

from ...grids import units
from ...grids.conventions.sea_ice import playing
from ..quantity import AbstractQuantity, Arrays
from .model_variables import ModelVariables

if TYPE_CHECKING:
    import pandas as pd

# A member with less cover than this is open water, whose thickness is 0.
_LEAST_COVER = 1e-6


@dataclasses.dataclass(frozen=True)
class _CategorySum:
    variable: str
    factor: float  # to a fraction of the cell, or to metres

    def __call__(self, state: Arrays) -> Array:
        return self.factor * state[self.variable].sum(-1)


@final
class IceConcentration(AbstractQuantity):
    """The fraction of the cell that all categories cover together."""

    name = "sea_ice_area_fraction"
    units = "1"

    def __init__(self, cover: _CategorySum) -> None:
        self._cover = cover
        self.profiles = (cover.variable,)

    def compute(self, state: Arrays, parameters: Arrays) -> Array:
        return self._cover(state)

    def describe(self) -> str:
        return f"{self._cover.variable} summed over categories"


@final
class ThicknessOverIce(AbstractQuantity):
    """The mean thickness of the ice, or of its snow, over the part of the cell that has ice."""

    units = "m"

    def __init__(self, name: str, volume: _CategorySum, cover: _CategorySum) -> None:
        self.name = name
        self._volume = volume
        self._cover = cover
        self.profiles = volume.variable, cover.variable

    def compute(self, state: Arrays, parameters: Arrays) -> Array:
        cover = self._cover(state)
        has_ice = cover > _LEAST_COVER
        return jnp.where(has_ice, self._volume(state) / jnp.where(has_ice, cover, 1), 0)

    def describe(self) -> str:
        return f"{self._volume.variable} over {self._cover.variable}, each summed over categories"


def concentration(model: ModelVariables, rows: "pd.DataFrame") -> IceConcentration | None:
    cover = _cover(model)
    return None if cover is None else IceConcentration(cover)


def thickness(model: ModelVariables, rows: "pd.DataFrame") -> ThicknessOverIce | None:
    return _thickness(model, "sea_ice_thickness", "volume")


def snow_thickness(model: ModelVariables, rows: "pd.DataFrame") -> ThicknessOverIce | None:
    return _thickness(model, "surface_snow_thickness", "snow")


def _cover(model: ModelVariables) -> _CategorySum | None:
    areas = playing(model.catalog, "area")
    if not areas:
        return None
    # Models write a plain fraction's units in many ways that no library reads.
    change = units.conversion(model.catalog.text(areas[0], "units"), "1")
    return _CategorySum(areas[0], 1.0 if change is None else change[0])


def _thickness(model: ModelVariables, name: str, part: str) -> ThicknessOverIce | None:
    cover, volumes = _cover(model), playing(model.catalog, part)
    if cover is None or not volumes:
        return None
    factor, _ = model.conversion(volumes[0], "m")
    return ThicknessOverIce(name, _CategorySum(volumes[0], factor), cover)
