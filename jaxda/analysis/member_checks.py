"""Warnings of members that can be analysed, but are probably not what the user meant."""

import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..state.reader import StateReader
from .observe import Observed

# Zeros are not land if a twentieth of the other values are below this share of their mean.
_FADES_TO_ZERO = 0.02
# Members are compared at about so many observations, to find two that are the same.
_COMPARED = 5000


class FieldFindings(NamedTuple):
    """Of the forecast of one field, in one window."""

    holes: np.ndarray  # how many cells each member lacks that others have
    zeros: int  # cells that look like land


def findings_of(members: np.ndarray, wet: np.ndarray) -> FieldFindings:
    is_hole = ~wet & (np.isfinite(members[0]) | np.isfinite(members[-1]))
    return FieldFindings(np.isnan(members[:, is_hole]).sum(1), zeros_like_land(members, wet))


def zeros_like_land(members: np.ndarray, wet: np.ndarray) -> int:
    """Cells that are 0 in every member, of a quantity that elsewhere does not fade to 0."""
    has_value = wet & (members[0] != 0)
    is_zero = wet & ~has_value & has_value.any(1, keepdims=True)
    count = int((members[:, is_zero] == 0).all(0).sum())
    if not count:
        return 0
    sizes = abs(members[0][has_value])
    return count if np.percentile(sizes, 5) > _FADES_TO_ZERO * sizes.mean() else 0


def at_observations(reader: StateReader, observed: Observed) -> None:
    cells, like_land = observed.cells, []
    for field in reader.fields.all:
        first, levels, _ = reader.fields.cells_of(field, observed.cell_indices)
        span = slice(first, first + len(levels))
        if zeros_like_land(cells.members[..., span], cells.wet[:, span]):
            like_land.append(field.name)
    of_zeros(like_land)
    _of_twins(reader, observed.values)


def in_whole_state(reader: StateReader, findings: Mapping[str, Sequence[FieldFindings]]) -> None:
    for name, of_windows in findings.items():
        holes = np.sum([window.holes for window in of_windows], 0)
        if holes.any():
            warnings.warn(
                f"{reader.members.label(int(holes.argmax()))} lacks {holes.max():,} cells of "
                f"{name} that other members have; those are not analysed.",
                stacklevel=1,
            )
    of_zeros([name for name, windows in findings.items() if any(w.zeros for w in windows)])


def of_zeros(names: Sequence[str]) -> None:
    if names:
        warnings.warn(
            f"Some cells of {', '.join(names)} are 0 in every member. If they are land, they have "
            "been taken for water: give --land-value 0, or a --mask.",
            stacklevel=1,
        )


def _of_twins(reader: StateReader, values: np.ndarray) -> None:
    if len(values) < 2 or not values.size:
        return
    if (values == values[0]).all():
        warnings.warn(
            "The members are identical at the observations: with no spread, the analysis "
            "changes nothing.",
            stacklevel=1,
        )
        return
    first_with: dict[bytes, int] = {}
    twins = []
    for member, row in enumerate(values):
        first = first_with.setdefault(row[:: 1 + len(row) // _COMPARED].tobytes(), member)
        if first != member:
            twins.append(f"{reader.members.label(first)} and {reader.members.label(member)}")
    if twins and values.shape[1] > 1:
        warnings.warn(f"Identical at every observation: {'; '.join(twins[:5])}.", stacklevel=1)
