"""What the recipes for the sea and for vectors ask of a table's rows."""

import numpy as np
import pandas as pd

from ...grids.axis import numbers
from ...grids.describe import find_variable
from .model_variables import ModelVariables


def mapped_variable(model: ModelVariables, rows: pd.DataFrame) -> str | None:
    """The model's variable that `--map` gives these rows, if it gives one."""
    targets = {name.casefold(): target for name, target in model.options.map.items()}
    for column in "variable", "standard_name":
        if column in rows and len(rows):
            target = targets.get(str(rows[column].iloc[0]).strip().casefold())
            if target:
                return find_variable(model.catalog, target)
    return None


def has_any(rows: pd.DataFrame, *columns: str) -> np.ndarray:
    """Which rows have a number in any of these columns."""
    return np.logical_or.reduce([~np.isnan(numbers(rows, column)) for column in columns])


def at_sea_surface(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows, with a depth of 0 for those that state no level."""
    has_level = has_any(rows, "depth", "pressure", "height", "level")
    return rows.assign(depth=np.where(has_level, numbers(rows, "depth"), 0.0))
