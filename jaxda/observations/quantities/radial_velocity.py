"""The part of a current or a wind along a beam, as a radar sees it."""

import warnings

import numpy as np
import pandas as pd
from jaxtyping import Array

from ...grids.axis import numbers
from ..quantity import Arrays
from .model_variables import ModelVariables
from .vectors import AbstractVectorQuantity, Flow, find_components

_FULL_TURN = 360  # degrees


class RadialVelocity(AbstractVectorQuantity):
    """The column `direction` is that of a positive value, in degrees clockwise from north."""

    merges = False

    def compute(self, state: Arrays, parameters: Arrays) -> Array:
        east, north = self.east_and_north(state, parameters)
        sine, cosine = parameters["direction"].T
        return east * sine + north * cosine

    def parameters(self, rows: pd.DataFrame, model: ModelVariables) -> dict[str, np.ndarray]:
        degrees = numbers(rows, "direction")
        # Anything beyond a turn is a fill value.
        bearing = np.radians(np.where(abs(degrees) <= _FULL_TURN, degrees, np.nan))
        direction = np.stack([np.sin(bearing), np.cos(bearing)], 1)
        return {"direction": direction} | super().parameters(rows, model)

    def describe(self) -> str:
        return f"the part along each row's direction of {self.source()}"


def radial_velocity(flow: Flow, model: ModelVariables, rows: pd.DataFrame) -> RadialVelocity | None:
    # A file's reader turns the directions to the sense of the values. A table's author must.
    if str(rows["variable"].iloc[0]).endswith("toward_instrument"):
        warnings.warn(
            "The direction of a radial velocity toward the instrument is taken to point toward "
            "it. If the column holds bearings from the instrument, add 180 degrees.",
            stacklevel=1,
        )
    components = find_components(flow, model, rows)
    return None if components is None else RadialVelocity(components)
