"""The mean of a variable over a layer or a column, with a retrieval's kernel and prior."""

import re
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...formats.table import stated_units
from ...grids import units
from ...grids.axis import column_key, numbers
from ...grids.field import Field
from ...grids.formulas import Column
from ..quantity import AbstractQuantity, Arrays
from .air import has_levels, with_standard_name
from .model_variables import ModelVariables

if TYPE_CHECKING:
    import pandas as pd

_UNITS = {"pressure": "Pa", "depth": "m", "height": "m"}
# The levels are read for about so many columns at a time, to bound the memory.
_COLUMNS_AT_ONCE = 4096


class LayerMean(AbstractQuantity):
    """Σ w (prior + kernel × (x − prior)) over a row's layers.

    x is the model's mean in a layer, and w is the layer's share of the thickness that lies within
    the model's column. A level's value holds throughout its cell, which lies where it does in the
    mean of the members.
    """

    merges = False

    def __init__(self, model: ModelVariables, variable: str, measure: str) -> None:
        self.name = variable
        self.units = model.catalog.text(variable, "units")
        self.profiles = (variable,)
        self.measure = measure

    def parameters(self, rows: "pd.DataFrame", model: ModelVariables) -> dict[str, np.ndarray]:
        edges = _numbered(rows, f"{self.measure}_edge", _UNITS[self.measure])
        layer_count = edges.shape[1] - 1
        kernel = _numbered(rows, "kernel")
        prior = _numbered(rows, "prior", self.units)
        for name, values in ("kernel", kernel), ("prior", prior):
            if values.shape[1] not in (0, layer_count):
                raise ValueError(
                    f"The rows of {self.name} have {layer_count} layers between their edges, but "
                    f"{values.shape[1]} columns {name}_N. Give one for each layer."
                )
        shape = len(rows), layer_count
        kernel = kernel if kernel.size else np.ones(shape)
        prior = prior if prior.size else np.zeros(shape)

        faces = faces_at(rows, model.field(self.name), self.measure, model)
        cell_low, cell_high = (side[:, None, :] for side in _intervals(faces))
        layer_low, layer_high = (side[:, :, None] for side in _intervals(edges))
        # (rows, layers, levels). A row with fewer layers than others leaves its last edges empty.
        overlap = np.minimum(cell_high, layer_high) - np.maximum(cell_low, layer_low)
        overlap = np.nan_to_num(overlap).clip(0)
        is_used = overlap.any(2)
        kernel = np.where(is_used, kernel, 0)
        from_prior = np.where(is_used, (1 - kernel) * prior, 0)
        thickness = overlap.sum(1)
        thickness[~thickness.any(1)] = np.nan
        return {
            "layer within the model's column": thickness,
            "kernel": np.einsum("rk,rkl->rl", kernel, overlap),
            "prior": np.einsum("rk,rkl->rl", from_prior, overlap),
        }

    def compute(self, state: Arrays, parameters: Arrays) -> Array:
        wet = parameters[f"{self.name} is wet"]
        weighted = parameters["kernel"] * state[self.name] + parameters["prior"]
        thickness = parameters["layer within the model's column"]
        return jnp.sum(weighted * wet, 1) / jnp.sum(thickness * wet, 1)

    def describe(self) -> str:
        return f"the mean of {self.name} between edges of {self.measure}"


def have_edges(table: "pd.DataFrame", chosen: np.ndarray) -> bool:
    """Whether any of the chosen rows is of a layer."""
    pattern = rf"({'|'.join(_UNITS)})_edge_\d+"
    names = [name for name in table.columns if re.fullmatch(pattern, column_key(name))]
    return any(not np.isnan(numbers(table, name)[chosen]).all() for name in names)


def layer_mean(model: ModelVariables, name: str, rows: "pd.DataFrame") -> LayerMean:
    """Average a variable over the rows' layers. `name` is its own or its standard name."""
    variables = with_standard_name(model, name)
    variables = [variable for variable in variables if has_levels(model, variable)]
    if name in model.catalog.member.variables:
        variable = name
    elif len(variables) == 1 and not model.catalog.get(variables[0], "offset"):
        variable = variables[0]
    else:
        raise ValueError(
            f"The rows of {name} give the edges of layers, but only a variable that the model "
            "stores can be averaged over them. Name one, or write a quantity of your own."
        )
    measures = [measure for measure in _UNITS if _numbered(rows, f"{measure}_edge").size]
    edges = _numbered(rows, f"{measures[0]}_edge")
    if len(measures) > 1 or edges.shape[1] < 2:
        raise ValueError(
            f"A mean of {variable} needs two or more edges of one kind, such as the columns "
            f"{measures[0]}_edge_1 and {measures[0]}_edge_2."
        )
    steps = np.diff(edges)
    if ((steps > 0).any(1) & (steps < 0).any(1)).any():
        raise ValueError(f"The edges in a row of {variable} must all rise or all fall.")
    return LayerMean(model, variable, measures[0])


def _numbered(rows: "pd.DataFrame", stem: str, wanted_units: str = "") -> np.ndarray:
    """Read the columns STEM_1, STEM_2, … as (rows, columns), from the units in their headers."""
    columns = {}
    for name in rows.columns:
        numbered = re.fullmatch(rf"{stem}_(\d+)", column_key(name))
        if numbered is None:
            continue
        change = 1.0, 0.0
        if wanted_units and stated_units(name):
            change = units.conversion(stated_units(name), wanted_units)
        if change is None:
            raise ValueError(f"The column {name} cannot be turned into {wanted_units}.")
        values = numbers(rows, name) * change[0] + change[1]
        # The table is shared with other types, whose columns are empty in these rows.
        if not np.isnan(values).all():
            columns[int(numbered[1])] = values
    ordered = [columns[number] for number in sorted(columns)]
    return np.reshape(ordered, (len(ordered), len(rows))).T


def _intervals(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.minimum(edges[:, :-1], edges[:, 1:]), np.maximum(edges[:, :-1], edges[:, 1:])


def faces_at(rows: "pd.DataFrame", field: Field, measure: str, model: ModelVariables) -> np.ndarray:
    """Where the faces of the field's cells lie at each row, as (rows, levels + 1)."""
    vertical = field.vertical
    kinds = ("pressure",) if measure == "pressure" else ("depth", "height")
    varying = None if vertical is None else vertical.by(*kinds)
    if varying is None:
        return np.tile(_fixed_faces(field, measure, kinds), (len(rows), 1))
    stencil, _ = field.plane.locate(rows)
    faces = np.empty((len(rows), field.depth + 1))
    blocks = stencil.indices[:, 0] // _COLUMNS_AT_ONCE
    for block in np.unique(blocks):
        chosen = blocks == block
        columns = stencil.indices[chosen]
        window = field.plane.window_around(columns.ravel())
        column_faces = _faces_of(varying.read(model.read, window), measure).mean(0)
        if measure == "depth":
            column_faces = column_faces.max(0) - column_faces
        corners = column_faces[:, np.searchsorted(field.plane.columns(window), columns)]
        # Land has no levels, and takes no part.
        weights = stencil.weights[chosen] * np.isfinite(corners).all(0)
        with np.errstate(invalid="ignore"):
            faces[chosen] = ((np.nan_to_num(corners) * weights).sum(2) / weights.sum(1)).T
    return faces


def _faces_of(column: Column, measure: str) -> np.ndarray:
    """The heights or pressures of the cells' faces, as (members, levels + 1, columns)."""
    centres = column.centres.astype(float)
    if column.thickness is not None:
        tops = centres + column.thickness / 2
        return np.concatenate([tops, tops[:, -1:] - column.thickness[:, -1:]], 1)
    faces = _halfway(centres)
    # The outermost cells reach the ends of the column, where those are known.
    for end in column.surface, column.end:
        if end is not None:
            shape = np.broadcast_shapes(faces.shape, end.shape)
            faces = np.broadcast_to(faces, shape).copy()
            is_first = abs(centres[:, :1] - end) < abs(centres[:, -1:] - end)
            faces[:, :1] = np.where(is_first, end, faces[:, :1])
            faces[:, -1:] = np.where(is_first, faces[:, -1:], end)
    return faces.clip(0) if measure == "pressure" else faces


def _fixed_faces(field: Field, measure: str, kinds: tuple[str, ...]) -> np.ndarray:
    vertical = field.vertical
    if vertical is None or vertical.true is None or vertical.measure not in kinds:
        raise ValueError(
            f"{field.name} is to be weighted by {measure}, but the {measure} of its levels is not "
            "known. Give what places them by --grid."
        )
    faces = _halfway(vertical.true.values.astype(float)[None] * vertical.factor)[0]
    return faces if vertical.measure == measure else -faces


def _halfway(centres: np.ndarray) -> np.ndarray:
    """Put faces midway between levels, and as far again beyond the outermost, along axis 1."""
    if centres.shape[1] < 2:
        raise ValueError("A mean over a layer needs a variable with at least two levels.")
    middles = (centres[:, 1:] + centres[:, :-1]) / 2
    first = 2 * centres[:, :1] - middles[:, :1]
    last = 2 * centres[:, -1:] - middles[:, -1:]
    return np.concatenate([first, middles, last], 1)
