"""Columns that a grid stores twice: halos, seams, folds and poles."""

from typing import Any, TypeVar

import numpy as np
from jaxtyping import Array

Numbers = TypeVar("Numbers", np.ndarray, Array)


def values_of_copies(before: Numbers, after: Numbers, copies: tuple[Numbers, Numbers]) -> Numbers:
    """The analysis at the copies: where (..., columns) held a point twice, it still does.

    At a fold, a copy that was its original's negative stays so. NaN marks what was not analysed.
    """
    xp: Any = after.__array_namespace__()
    copy, original = copies
    values = after[..., copy]
    # A copy that is masked and 0 is land, whatever its original holds.
    is_land = xp.isnan(values) & (before[..., copy] == 0)
    can_follow = ~xp.isnan(after[..., original]) & ~is_land
    for sign in -1, 1:
        follows = can_follow & (before[..., copy] == sign * before[..., original])
        values = xp.where(follows, sign * after[..., original], values)
    return values
