"""Points that lie half a cell from others."""

import re
from typing import NamedTuple

import numpy as np


class Stagger(NamedTuple):
    centre: str  # the dimension of the tracer points
    # Where there are as many of each, whether these lie toward higher indices. None: they are the
    # same points under another name.
    forward: bool | None


def parse(text: str) -> dict[str, Stagger]:
    """By a field's own dimension, from such as "xi_rho>xi_u eta_rho=eta_u"."""
    found = [re.fullmatch(r"(.+?)([<>=])(.+)", part) for part in text.split()]
    if None in found:
        raise ValueError(f"A stagger is written CENTRE>OWN or CENTRE<OWN, not {text!r}.")
    return {
        part[3]: Stagger(part[1], {">": True, "<": False}.get(part[2])) for part in found if part
    }


def lower_neighbours(size: int, centres: int, forward: bool) -> np.ndarray:
    """The tracer point before each staggered one; −1 before the first."""
    if abs(size - centres) > 1:
        raise ValueError(f"{size} points cannot be staggered among {centres}.")
    return np.arange(size) - (size > centres or (size == centres and not forward))


def halfway(values: np.ndarray, axis: int, size: int, forward: bool) -> np.ndarray:
    """Values at the staggered points, extrapolated at the ends."""
    ends = [(1, 1) if i == axis else (0, 0) for i in range(values.ndim)]
    padded = np.pad(values.astype(float), ends, "reflect", reflect_type="odd")
    lower = lower_neighbours(size, values.shape[axis], forward) + 1
    return (padded.take(lower, axis) + padded.take(lower + 1, axis)) / 2
