"""The speed of a current or a wind, for each member."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from ...foundation.arrays import safe_sqrt
from ..quantity import Arrays
from .model_variables import ModelVariables
from .sea_rows import mapped_variable
from .vectors import AbstractVectorQuantity, Flow, find_components


class Speed(AbstractVectorQuantity):
    merges = True

    def compute(self, state: Arrays, parameters: Arrays) -> Array:
        u, v = self.stored(state)
        square = u**2 + v**2
        return jnp.where(jnp.isnan(square), square, safe_sqrt(square))

    def parameters(self, rows: pd.DataFrame, model: ModelVariables) -> dict[str, np.ndarray]:
        return {}  # A speed does not depend on the grid's angle.

    def describe(self) -> str:
        return f"each member's speed from {' and '.join(self.variables)}"


def speed(flow: Flow, model: ModelVariables, rows: pd.DataFrame) -> Speed | None:
    stored_name = "sea_water_speed" if flow.is_sea else "wind_speed"
    is_stored = any(model.standard_name(name) == stored_name for name in model.catalog.homes)
    if is_stored and not mapped_variable(model, rows):
        return None
    components = find_components(flow, model, rows)
    return None if components is None else Speed(components)
