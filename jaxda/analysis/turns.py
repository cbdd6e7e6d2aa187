"""Which observations are assimilated together, when types differ in what they may change."""

from typing import NamedTuple

import numpy as np

from ..filters.streaming import AbstractStreamingFilter
from ..observations.rows import Rows
from . import method
from .plan import Plan


class Influence(NamedTuple):
    """What an observation may change. None leaves a radius as the filter has it."""

    radius: float | None
    vertical_radius: float | None
    variables: tuple[int, ...] | None  # by their places among the fields; None for all

    def limit(self, filter: AbstractStreamingFilter) -> AbstractStreamingFilter:
        if self.radius is not None:
            filter = method.with_radius(filter, self.radius)
        if self.vertical_radius is not None:
            filter = method.with_vertical_radius(filter, self.vertical_radius)
        return filter


def group_by_influence(
    plan: Plan, rows: Rows, seen: np.ndarray, is_used: np.ndarray
) -> list[tuple[Influence, np.ndarray]]:
    """Each influence with a mask of the rows `seen` that have it, in the order of assimilation.

    The widest radius comes first, then the widest vertical radius, then the most variables.
    Where two names match a row, the later one holds.
    """
    options, filter = plan.options, plan.streamed
    assert filter is not None
    if not (options.type_radius or options.type_vertical_radius or plan.updates):
        return [(Influence(None, None, None), is_used)]

    radii = np.zeros(len(seen))
    if options.type_radius:
        radii[:] = method.horizontal_radius(filter)
    for name, radius in options.type_radius.items():
        radii[rows.of_type(name, "--type-radius")[seen]] = radius

    vertical_radii = np.zeros(len(seen))
    if options.type_vertical_radius:
        vertical_radii[:] = method.vertical_radius(filter)
    for name, radius in options.type_vertical_radius.items():
        vertical_radii[rows.of_type(name, "--type-vertical-radius")[seen]] = radius

    every_variable = tuple(range(len(plan.fields.all)))
    variable_sets = sorted({every_variable, *plan.updates.values()}, key=lambda x: (-len(x), x))
    set_numbers = np.zeros(len(seen))
    for name, variables in plan.updates.items():
        set_numbers[rows.of_type(name, "--updates")[seen]] = variable_sets.index(variables)

    keys = np.column_stack([-radii, -vertical_radii, set_numbers])
    groups = []
    for key in np.unique(keys[is_used], axis=0):
        influence = Influence(
            float(-key[0]) if options.type_radius else None,
            float(-key[1]) if options.type_vertical_radius else None,
            variable_sets[int(key[2])] if key[2] > 0 else None,
        )
        groups.append((influence, is_used & (keys == key).all(1)))
    return groups
