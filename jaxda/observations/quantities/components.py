"""The eastward or the northward component of a current or a wind."""

import pandas as pd
from jaxtyping import Array

from ..quantity import Arrays
from .model_variables import ModelVariables
from .sea_rows import mapped_variable
from .vectors import AbstractVectorQuantity, Components, Flow, find_components


class GeographicComponent(AbstractVectorQuantity):
    def __init__(self, components: Components, is_eastward: bool) -> None:
        super().__init__(components)
        self.is_eastward = is_eastward

    def compute(self, state: Arrays, parameters: Arrays) -> Array:
        east, north = self.east_and_north(state, parameters)
        return east if self.is_eastward else north

    def describe(self) -> str:
        return f"the {'eastward' if self.is_eastward else 'northward'} part of {self.source()}"


def eastward(flow: Flow, model: ModelVariables, rows: pd.DataFrame) -> GeographicComponent | None:
    return _component(flow, model, rows, is_eastward=True)


def northward(flow: Flow, model: ModelVariables, rows: pd.DataFrame) -> GeographicComponent | None:
    return _component(flow, model, rows, is_eastward=False)


def _component(
    flow: Flow, model: ModelVariables, rows: pd.DataFrame, is_eastward: bool
) -> GeographicComponent | None:
    components = find_components(flow, model, rows)
    if components is None:
        return None
    if components.along_grid:
        return GeographicComponent(components, is_eastward)
    # A stored component is compared as it is, unless the rows' standard name would not find it.
    standard_name = model.standard_name(components.names[0])
    namesakes = [name for name in model.catalog.homes if model.standard_name(name) == standard_name]
    if len(namesakes) == 1 and standard_name == flow.geographic[0][0]:
        return None
    if mapped_variable(model, rows):
        return None
    return GeographicComponent(components, is_eastward)
