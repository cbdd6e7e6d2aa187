"""A sea-level anomaly: the model's sea level less a mean dynamic topography (MDT)."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Array

from ...formats.datasets import open_source
from ...grids import units
from ...grids.axis import in_units
from ...grids.catalog import Catalog
from ...grids.field import Field
from ...grids.horizontal import Planes
from ...grids.plane import Plane
from ...grids.roles import bookkeeping, role_of
from ..quantity import AbstractQuantity, Arrays
from .model_variables import ModelVariables
from .sea_rows import has_any, mapped_variable

ANOMALIES = "sea_surface_height_above_sea_level", "sea_surface_height_above_mean_sea_level"
_SEA_LEVELS = (
    "sea_surface_height_above_geoid",
    "sea_surface_height_above_geopotential_datum",
    "sea_surface_height",
    "sea_surface_elevation",
)
_MEAN_NAMES = r"mdt|mean_dynamic_topography|m?ssh|mean_?ssh|zeta|zos|sossheig"
# In metres. The mean topography is within 2 m of the geoid, but a lake's may be far from it. A
# value beyond any lake's is a fill value.
_HIGHEST_WATER = 9000


class SeaLevelAnomaly(AbstractQuantity):
    """The mean is that of the file `mean_path`, or with none, of each row's column `mdt`."""

    units = "m"

    def __init__(self, sea_level: str, metres_per_unit: float, mean_path: Path | None) -> None:
        self.variables = (sea_level,)
        self.metres_per_unit = metres_per_unit
        self.mean_path = mean_path
        self.merges = mean_path is not None

    def compute(self, state: Arrays, parameters: Arrays) -> Array:
        return self.metres_per_unit * state[self.variables[0]] - parameters["mdt"]

    def parameters(self, rows: pd.DataFrame, model: ModelVariables) -> dict[str, np.ndarray]:
        if self.mean_path is None:
            return {"mdt": in_units(rows, "mdt", "m")}
        return {"mdt": _mean_at(rows, self.mean_path, model.field(self.variables[0]), model)}

    def describe(self) -> str:
        mean = "each row's mdt" if self.mean_path is None else f"the mean in {self.mean_path.name}"
        return f"{self.variables[0]} less {mean}"


def sea_level_anomaly(model: ModelVariables, rows: pd.DataFrame) -> SeaLevelAnomaly | None:
    sea_level = mapped_variable(model, rows)
    mean_path = None if model.options.mdt is None else Path(model.options.mdt)
    if mean_path is None:
        sea_level = sea_level or model.find(*ANOMALIES, *_SEA_LEVELS)
    else:
        sea_level = sea_level or model.find(*_SEA_LEVELS, *ANOMALIES)
    if sea_level is None:
        return None
    if mean_path is None and model.standard_name(sea_level) in ANOMALIES:
        return None
    if mean_path is None and not has_any(rows, "mdt").any():
        raise ValueError(
            f"{rows['variable'].iloc[0]} is an anomaly of sea level, but {sea_level} includes the "
            "mean. Give the model's mean sea level by --mdt FILE, or a column mdt. If "
            f"{sea_level} is itself an anomaly, give --attribute {sea_level}:standard_name="
            f"{ANOMALIES[0]}."
        )
    return SeaLevelAnomaly(sea_level, model.conversion(sea_level, "m")[0], mean_path)


def _mean_at(rows: pd.DataFrame, path: Path, sea_level: Field, model: ModelVariables) -> np.ndarray:
    """Interpolate the file's mean to the rows, in m; NaN where it has none."""
    source = open_source(path)
    try:
        catalog = Catalog(source)
        name = _mean_variable(catalog, path)
        plane = Planes(catalog).on_earth(name)
        mean = _in_metres(catalog, name, path)
        dims = catalog.axes(name)
    finally:
        source.close()
    model_plane = sea_level.plane
    if plane is None or _same_points(plane, model_plane):
        plane = model_plane
        if set(dims) == set(plane.dims):
            mean = mean.transpose([dims.index(dim) for dim in plane.dims])
    if mean.shape != plane.shape:
        raise ValueError(
            f"--mdt needs one field, on the grid of {sea_level.name}, {model_plane.shape}, or with "
            f"its own latitudes and longitudes. {name} in {path} has the shape {mean.shape}."
        )
    mean = mean.ravel()
    is_known = abs(mean) < _HIGHEST_WATER
    if plane is model_plane:
        # A mean of the model's own output holds 0 on land.
        for mask in sea_level.masks:
            is_known &= mask.wet(model.read, plane.whole, 1)[0]
    stencil, reasons = plane.locate(rows)
    stencil, on_land = stencil.over_water(is_known)
    at_rows = (np.where(is_known, mean, 0)[stencil.indices] * stencil.weights).sum(1)
    return np.where(on_land | (reasons != ""), np.nan, at_rows)


def _mean_variable(catalog: Catalog, path: Path) -> str:
    grid_variables = bookkeeping(catalog)
    fields = [
        name
        for name in catalog.homes
        if catalog.axes(name) and not role_of(catalog, name, grid_variables)
    ]
    by_name = [name for name in fields if re.fullmatch(_MEAN_NAMES, name, re.IGNORECASE)]
    by_standard = [name for name in fields if catalog.text(name, "standard_name") in _SEA_LEVELS]
    for names in by_name, by_standard, fields:
        if len(names) == 1:
            return names[0]
    raise ValueError(
        f"It is not clear which variable of {path} is the mean sea level for --mdt; it has "
        f"{', '.join(fields) or 'no field'}. Name that variable mdt."
    )


def _in_metres(catalog: Catalog, name: str, path: Path) -> np.ndarray:
    stated = catalog.text(name, "units")
    factor = units.scale(stated, "m") if units.spelled(stated) else 1.0
    if factor is None:
        raise ValueError(f"--mdt needs a height, but {name} in {path} is in {stated}.")
    return factor * catalog.values(name).astype(float)


def _same_points(first: Plane, second: Plane) -> bool:
    if first.positions is None or second.positions is None or first.shape != second.shape:
        return False
    return np.allclose(first.positions, second.positions, equal_nan=True)
