"""Warnings of members that can be analysed, but are probably not what the user meant."""

import itertools
import warnings
from collections.abc import Sequence

import numpy as np

from ..state.reader import State
from .apply import Applied, zeros_like_land
from .observe import Observed


def at_observations(state: State, observed: Observed) -> None:
    cells, starts = observed.cells, [*state.starts.values(), np.inf]
    spans = itertools.starmap(slice, itertools.pairwise(np.searchsorted(observed.numbers, starts)))
    each = zip(state.fields, spans, strict=True)
    of_zeros([n for n, own in each if zeros_like_land(cells.members[..., own], cells.wet[:, own])])
    _of_twins(state, observed.values)


def in_whole_state(state: State, applied: Sequence[Applied]) -> None:
    zeros = []
    for name in state.fields:
        tallies = [own.tallies[name] for own in applied if name in own.tallies]
        zeros += [name] * any(own.zeros for own in tallies)
        if np.any(holes := sum(own.holes for own in tallies)):
            warnings.warn(
                f"{state.members.label(int(np.argmax(holes)))} lacks {np.max(holes):,} cells of "
                f"{name} that other members have; those are not analysed.",
                stacklevel=1,
            )
    of_zeros(zeros)


def of_zeros(names: Sequence[str]) -> None:
    if names:
        warnings.warn(
            f"Some cells of {', '.join(names)} are 0 in every member. If they are land, they have "
            "been taken for water: give --land-value 0, or a --mask.",
            stacklevel=1,
        )


def _of_twins(state: State, values: np.ndarray) -> None:
    if len(values) < 2 or not values.size:
        return
    if (values == values[0]).all():
        warnings.warn(
            "The members are identical at the observations: with no spread, the analysis "
            "changes nothing.",
            stacklevel=1,
        )
        return
    first: dict[bytes, int] = {}
    label = state.members.label
    twins = [
        f"{label(i)} and {label(j)}"
        for j, row in enumerate(values)
        if (i := first.setdefault(row[:: 1 + len(row) // 5000].tobytes(), j)) != j
    ]
    if twins and values.shape[1] > 1:
        warnings.warn(f"Identical at every observation: {'; '.join(twins[:5])}.", stacklevel=1)
