"""Judging single rows by the forecast, before `--superob` merges them."""

from collections.abc import Callable

import numpy as np

from ..files.budget import Budget
from ..observations import guards
from ..observations.rows import Rows
from ..observations.superob import merged
from .plan import Plan

# Takes a mask of rows. Gives those that were observed, and the forecast's mean and spread there.
ForecastAtRows = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]

# A batch takes at most this share of the memory that is left. A larger one is no faster.
_BATCH_SHARE = 0.5
_LARGEST_BATCH = 500_000
_SMALLEST_BATCH = 1000


def judge_and_merge(plan: Plan, forecast_at: ForecastAtRows, bytes_per_row: float) -> np.ndarray:
    """Merge the plan's rows that pass the guards, in place, so that the single ones are freed.

    Only a batch of rows has its members' values in memory at once.

    Returns:
        Which rows of the merged table the forecast has rejected.
    """
    rows = plan.rows
    assert rows is not None
    mean = np.full(len(rows.table), np.nan)
    spread = np.full(len(rows.table), np.nan)
    for batch in _batches(rows, plan.budget, bytes_per_row):
        wanted = np.zeros(len(rows.table), bool)
        wanted[batch] = True
        seen, batch_mean, batch_spread = forecast_at(wanted)
        mean[seen] = batch_mean
        spread[seen] = batch_spread
    seen = np.flatnonzero(rows.reasons.open)
    guards.reject(rows, seen, mean[seen], spread[seen], plan.fields.all, plan.options)
    rejected = seen[~rows.reasons.open[seen]]
    del mean, spread, seen

    merged_rows, destinations = merged(rows, plan.fields.all)
    plan.budget.held -= rows.bytes_held() - merged_rows.bytes_held()
    rows.replace_with(merged_rows)
    return destinations[rejected]


def _batches(rows: Rows, budget: Budget, bytes_per_row: float) -> list[np.ndarray]:
    room = _BATCH_SHARE * (budget.total - budget.held)
    size = int(np.clip(room / bytes_per_row, _SMALLEST_BATCH, _LARGEST_BATCH))
    wanted = np.flatnonzero(rows.reasons.open)
    return [wanted[start : start + size] for start in range(0, len(wanted), size)]
