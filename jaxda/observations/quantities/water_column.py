"""Precipitable water: the mass of vapour over a square metre."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..quantity import AbstractQuantity, Arrays
from .air import GRAVITY, Air, with_standard_name
from .ground import Ground
from .layers import faces_at
from .model_variables import ModelVariables

if TYPE_CHECKING:
    import pandas as pd

# In m. Vapour thins by about 4% over this height, and the column is not corrected for it.
_FARTHEST_RECEIVER = 100.0


class PrecipitableWater(AbstractQuantity):
    """Σ q Δp / g, with the layers' pressures of the members' mean."""

    merges = True
    name = "atmosphere_mass_content_of_water_vapor"
    units = "kg m-2"

    def __init__(self, air: Air, vapour: str, ground: Ground | None) -> None:
        self.air = air
        self.profiles = (vapour,)
        self.ground = ground

    @classmethod
    def recipe(cls, model: ModelVariables, rows: "pd.DataFrame") -> AbstractQuantity | None:
        if with_standard_name(model, cls.name):
            return None
        air = Air.of(model, aloft=True)
        if air.vapour is None:
            return None
        ground = Ground.under(model, air.vapour.name, _FARTHEST_RECEIVER)
        return cls(air, air.vapour.name, ground)

    def parameters(self, rows: "pd.DataFrame", model: ModelVariables) -> dict[str, np.ndarray]:
        faces = faces_at(rows, model.field(self.profiles[0]), "pressure", model)
        return {"mass of air": abs(np.diff(faces)) / GRAVITY}

    def left_out(self, rows: "pd.DataFrame", model: ModelVariables) -> np.ndarray:
        if self.ground is None:
            return super().left_out(rows, model)
        return self.ground.left_out(rows, model)

    def compute(self, state: Arrays, parameters: Arrays) -> Array:
        return jnp.sum(self.air.specific_humidity(state) * parameters["mass of air"], 1)

    def describe(self) -> str:
        return f"{self.profiles[0]}, summed over the column's mass"
