"""Arrays that are either fixed for a run or have a leading axis of cycles."""

import numpy as np
from jaxtyping import Array

Cycle = int | slice | Array | np.ndarray


def at_cycle(array: Array, ndim: int, cycle: Cycle) -> Array:
    """The slice for `cycle`, if `array` has more than the `ndim` axes of a single cycle."""
    return array[cycle] if array.ndim > ndim else array


def cycles_of(array: Array, ndim: int) -> int | None:
    return len(array) if array.ndim > ndim else None


def require_axes(name: str, array: Array, ndim: int, layout: str) -> None:
    if array.ndim not in (ndim, ndim + 1):
        raise ValueError(
            f"{name} must have shape ({layout}) or (cycles, {layout}), but has shape {array.shape}."
        )
