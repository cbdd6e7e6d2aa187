"""Points that lie half a cell from others."""

import re
from typing import NamedTuple

import numpy as np


class Stagger(NamedTuple):
    """How a field's points lie among the tracer points, along one dimension.

    Attributes:
        centre: the dimension of the tracer points.
        forward: whether the field's points lie toward higher indices, which matters where there
            are as many of each. It is None if they are the same points under another name.
    """

    centre: str
    forward: bool | None


_FORWARD = {">": True, "<": False, "=": None}


def parse(text: str) -> dict[str, Stagger]:
    """Read an attribute such as "xi_rho>xi_u eta_rho=eta_u", by the field's dimensions."""
    staggers = {}
    for part in text.split():
        match = re.fullmatch(r"(.+?)([<>=])(.+)", part)
        if match is None:
            raise ValueError(f"A stagger is written CENTRE>OWN or CENTRE<OWN, not {text!r}.")
        centre, sign, dim = match.groups()
        staggers[dim] = Stagger(centre, _FORWARD[sign])
    return staggers


def lower_neighbours(size: int, centres: int, forward: bool) -> np.ndarray:
    """Index the tracer point before each of `size` staggered points; −1 if there is none."""
    if abs(size - centres) > 1:
        raise ValueError(f"{size} points cannot be staggered among {centres}.")
    starts_before_the_centres = size > centres or (size == centres and not forward)
    if starts_before_the_centres:
        return np.arange(size) - 1
    return np.arange(size)


def halfway(values: np.ndarray, axis: int, size: int, forward: bool) -> np.ndarray:
    """Average values from the tracer points to the staggered ones, extrapolating at the ends."""
    ends = [(1, 1) if i == axis else (0, 0) for i in range(values.ndim)]
    padded = np.pad(values.astype(float), ends, "reflect", reflect_type="odd")
    lower = lower_neighbours(size, values.shape[axis], forward) + 1
    return (padded.take(lower, axis) + padded.take(lower + 1, axis)) / 2
