"""Observed quantities: a file for each, and a line in `RECIPES`."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from .base import AbstractQuantity
from .model_variables import ModelVariables

if TYPE_CHECKING:
    import pandas as pd

# Given the model and the rows of one observed name, a recipe builds the quantity. It gives None if
# the model lacks what it needs, or if a variable can be compared as it is stored. It raises
# ValueError if the user must supply something.
Recipe = Callable[[ModelVariables, "pd.DataFrame"], AbstractQuantity | None]

# By CF standard name.
RECIPES: dict[str, Recipe] = {
    # Currents and winds.
    # The sea.
    # The air.
    # Ice.
}
