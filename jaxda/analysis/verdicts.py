"""What the departures say of bias, of the stated errors and of the spread.

The departures' variance is the sum of the forecast's error variance and the observations'. Its
size alone cannot tell which of the two is misjudged. Neighbours can: they share much of the
forecast's error, and not their own (Hollingsworth and Lönnberg 1986).
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..observations.rows import Rows
from .observe import Observed

# With fewer observations, the statistics are mostly noise.
_FEWEST_TO_JUDGE = 30
# A verdict needs a ratio beyond these factors, after this many standard errors are allowed for.
# Errors that are stated too large do less harm, so they are allowed more.
_TOLERANCE = 1.15
_CAUTIOUS_ERROR_TOLERANCE = 1.25
_SPREAD_TOLERANCE = 1.3
_SAMPLING_MARGIN = 3
# A mean departure is worth naming once it is this share of the scatter about it.
_NOTABLE_BIAS = 0.5
# Neighbours say nothing if the members put more than this share of their variance between them.
_MOST_UNSHARED = 0.6
# How far the members may be wrong about that share, relative to it.
_UNSHARED_DOUBT = 0.5
# Larger types are thinned to about so many rows.
_MOST_ROWS = 50_000
# In km. Keeps the rows of different cycles from being neighbours.
_BETWEEN_CYCLES = 1e7
# In km. Among rows at one position, makes those of the nearest levels neighbours.
_THROUGH_ALL_CELLS = 1e-3


class _Sample(NamedTuple):
    """The rows of one type."""

    departures: np.ndarray
    stated_error: float
    spread: float
    anomalies: np.ndarray  # (members, rows)
    places: np.ndarray


class _Range(NamedTuple):
    """Of a variance."""

    least: float
    likeliest: float
    most: float


def verdicts(
    rows: Rows,
    table: pd.DataFrame,
    observed: Observed,
    run_entries: np.ndarray | None = None,
) -> list[str]:
    """A sentence for each bias, stated error or spread that the departures show to be wrong.

    Args:
        rows: after the guards.
        table: their diagnostics.
        observed: the members at the rows; in a run, the first members.
        run_entries: in a run, each row's place in `observed`. The table then has a `cycle`.
    """
    sentences = []
    for kind, name in enumerate(rows.types):
        compared = (rows.kind == kind) & rows.reasons.open
        used = compared & ~rows.evaluated
        chosen = np.flatnonzero(used if used.any() else compared)
        if len(chosen) >= _FEWEST_TO_JUDGE:
            chosen = chosen[:: 1 + len(chosen) // _MOST_ROWS]
            sentences += _judged(name, _sample(table, chosen, observed, run_entries))
    return sentences


def _sample(
    table: pd.DataFrame, chosen: np.ndarray, observed: Observed, run_entries: np.ndarray | None
) -> _Sample:
    def column(name: str) -> np.ndarray:
        return table[name].iloc[chosen].to_numpy(float)

    if run_entries is None:
        entries = np.searchsorted(observed.rows, chosen)
        cycles = np.zeros(len(chosen))
    else:
        entries = run_entries[chosen].astype(int)
        cycles = column("cycle")
    cells = observed.cell_indices[np.asarray(observed.operator.indices)[entries, 0]]
    horizontal = np.nan_to_num(observed.places[entries, : observed.cells.places.shape[1]])
    members = observed.values[:, entries]
    return _Sample(
        column("innovation"),
        float(np.sqrt(np.mean(column("std_used") ** 2))),
        float(np.sqrt(np.mean(column("prior_spread") ** 2))),
        members - members.mean(0),
        np.c_[horizontal, _BETWEEN_CYCLES * cycles, _THROUGH_ALL_CELLS * cells / (1 + cells.max())],
    )


def _judged(name: str, sample: _Sample) -> list[str]:
    sentences = []
    if _is_biased(sample):
        bias = sample.departures.mean()
        side = "above" if bias > 0 else "below"
        sentences.append(
            f"There is a bias in {name}: the observations lie {abs(bias):.3g} {side} the forecast "
            "on average. Look for an offset in them or in the model."
        )
        sample = sample._replace(departures=sample.departures - bias)
    variance = float(np.mean(sample.departures**2))
    chance = (1 + _SAMPLING_MARGIN / (2 * len(sample.departures)) ** 0.5) ** 2
    total = _Range(variance / chance, variance, variance * chance)
    error = _error_variance(sample, total)
    causes = _error_verdict(name, sample, error) + _spread_verdict(name, sample, total, error)
    return sentences + (causes or _undecided_verdict(name, sample, total))


def _is_biased(sample: _Sample) -> bool:
    """An error that all rows share is no bias if the members differ by as much in their means."""
    bias = abs(sample.departures.mean())
    scatter = sample.departures.std()
    shared_variance = _share(sample.anomalies.mean(1), sample.anomalies) * sample.spread**2
    by_chance = np.sqrt(shared_variance + scatter**2 / len(sample.departures))
    expected = np.hypot(sample.spread, sample.stated_error)
    return bool(bias > max(_SAMPLING_MARGIN * by_chance, _NOTABLE_BIAS * max(scatter, expected)))


def _share(part: np.ndarray, anomalies: np.ndarray) -> float:
    """The variance of a part of the anomalies, relative to theirs; 0 if they have none."""
    variance = np.mean(anomalies**2)
    return float(np.mean(part**2) / variance) if variance > 0 else 0.0


def _error_variance(sample: _Sample, total: _Range) -> _Range:
    """Of the observations. Without neighbours to tell, it may be any part of the total.

    Half the variance of neighbours' differences is σₒ² + r σ_f², and the total is σₒ² + σ_f². The
    members give r, which does not depend on whether their spread is right.
    """
    unknown = _Range(0, min(total.likeliest, sample.stated_error**2), total.most)
    if not sample.anomalies.any():
        return unknown
    neighbours = _nearest_others(sample.places)
    unshared = _share(sample.anomalies - sample.anomalies[:, neighbours], sample.anomalies) / 2
    if unshared > _MOST_UNSHARED:
        return unknown
    halved_squares = (sample.departures - sample.departures[neighbours]) ** 2 / 2
    between = float(halved_squares.mean())
    estimate = (between - unshared * total.likeliest) / (1 - unshared)
    # Two rows are often each other's neighbour, so about half of the pairs are distinct.
    sampling = _SAMPLING_MARGIN * halved_squares.std() / (len(neighbours) / 2) ** 0.5
    doubt = _UNSHARED_DOUBT * unshared * max(total.likeliest - estimate, 0)
    margin = float(np.hypot(sampling, doubt)) / (1 - unshared)
    least, likeliest = np.clip([estimate - margin, estimate], 0, total.likeliest)
    return _Range(least, likeliest, min(max(estimate, 0) + margin, total.most))


def _nearest_others(places: np.ndarray) -> np.ndarray:
    from scipy.spatial import KDTree

    # A tree cannot split points that coincide, and would search among them one by one.
    jitter = np.random.default_rng(0).uniform(size=len(places)) * _THROUGH_ALL_CELLS**4
    distinct = np.c_[places, jitter]
    nearest = np.asarray(KDTree(distinct).query(distinct, 2)[1])
    return np.where(nearest[:, 0] == np.arange(len(places)), nearest[:, 1], nearest[:, 0])


def _error_verdict(name: str, sample: _Sample, error: _Range) -> list[str]:
    stated = sample.stated_error
    if error.least > (_TOLERANCE * stated) ** 2:
        how = "too small, so they are overconfident"
    elif error.most < (stated / _CAUTIOUS_ERROR_TOLERANCE) ** 2:
        how = "too large"
    else:
        return []
    return [
        f"The stated errors of {name} look {how}: {stated:.3g}, where the departures "
        f"suggest {error.likeliest**0.5:.3g}."
    ]


def _spread_verdict(name: str, sample: _Sample, total: _Range, error: _Range) -> list[str]:
    if total.least - error.most > (_SPREAD_TOLERANCE * sample.spread) ** 2:
        how = "overconfident"
    elif total.most - error.least < (sample.spread / _SPREAD_TOLERANCE) ** 2:
        how = "underconfident"
    else:
        return []
    return [
        f"The ensemble is {how} in {name}: its spread is {sample.spread:.3g}, and its error about "
        f"{(total.likeliest - error.likeliest) ** 0.5:.3g}."
    ]


def _undecided_verdict(name: str, sample: _Sample, total: _Range) -> list[str]:
    expected = float(np.hypot(sample.spread, sample.stated_error))
    if total.least > (_TOLERANCE * expected) ** 2:
        causes = "the ensemble is too narrow or the observations are noisier than stated"
    elif total.most < (expected / _CAUTIOUS_ERROR_TOLERANCE) ** 2:
        causes = "the ensemble is too wide or the observations are better than stated"
    else:
        return []
    return [
        f"The departures of {name} are about {total.likeliest**0.5:.3g}, where the spread and the "
        f"errors predict {expected:.3g}. These rows cannot tell whether {causes}."
    ]
