"""The largest change of the members' mean, in units of their spread."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

# The members leave almost no chance of a truth that is so many spreads from their mean.
_MANY_SPREADS = 10


class CellMoments(NamedTuple):
    """The members' mean and variance in each cell of a window, (levels, columns)."""

    mean: np.ndarray
    variance: np.ndarray

    @classmethod
    def of(cls, members: np.ndarray) -> "CellMoments":
        mean, variance = np.empty((2, *members.shape[1:]), members.dtype)
        with np.errstate(all="ignore"):  # land may hold anything
            for level in range(len(mean)):
                mean[level] = members[:, level].mean(0)
                anomalies = members[:, level] - mean[level]
                variance[level] = np.einsum("mc,mc->c", anomalies, anomalies)
        return cls(mean, variance / max(1, len(members) - 1))


class LevelIncrements(NamedTuple):
    """Of one field in one window, with an entry for each level."""

    largest: np.ndarray  # with its sign
    variance_there: np.ndarray
    total_variance: np.ndarray
    cells: np.ndarray  # that have a spread

    @classmethod
    def of(cls, forecast: CellMoments, mean: np.ndarray, wet: np.ndarray) -> "LevelIncrements":
        increment = np.where(wet, mean - forecast.mean, 0)
        variance = np.where(wet, forecast.variance, 0)
        at = np.arange(len(wet)), abs(increment).argmax(1)
        return cls(increment[at], variance[at], variance.sum(1, float), (variance > 0).sum(1))


def largest_increment(windows: Sequence[LevelIncrements]) -> dict[str, float] | None:
    """Of each level's largest, the one of the most spreads. None if the members have no spread.

    A cell's spread counts as at least that of its level, since chance can leave it near zero.
    """
    largest, variance_there, total_variance, cells = np.stack(windows, 1)
    at = abs(largest).argmax(0), np.arange(largest.shape[1])
    level_variance = total_variance.sum(0) / np.maximum(cells.sum(0), 1)
    spread = np.sqrt(np.maximum(variance_there[at], level_variance))
    if not spread.any():
        return None
    spreads = abs(largest[at]) / np.where(spread > 0, spread, np.inf)
    level = int(spreads.argmax())
    return {
        "increment": float(largest[at][level]),
        "spreads": float(spreads[level]),
        "level": level + 1,
    }


def warn_of_many_spreads(largest: dict[str, dict[str, float]]) -> None:
    for name, of_field in largest.items():
        if of_field["spreads"] > _MANY_SPREADS:
            warnings.warn(
                f"The analysis moves {name} by {of_field['increment']:.3g} on level "
                f"{of_field['level']}, which is {of_field['spreads']:.0f} times the members' "
                "spread. Check the observations and their errors, or limit it with --k-factor.",
                stacklevel=1,
            )
