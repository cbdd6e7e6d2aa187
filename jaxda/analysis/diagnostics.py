"""What became of each observation, and what they say of the system's health."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..formats.table import text_column
from ..grids.times import as_datetimes
from ..observations.rows import Rows, measures_of
from ..state.opening import OpenedEnsemble
from .plan import Plan
from .stages import Comparison


class Moments(NamedTuple):
    """The members' mean and spread at each row that was compared with them."""

    mean: np.ndarray
    spread: np.ndarray

    @classmethod
    def of(cls, members: np.ndarray) -> "Moments":
        """One member has no spread to speak of."""
        spread = members.std(0, ddof=1) if len(members) > 1 else np.full(members.shape[1], np.nan)
        return cls(members.mean(0), spread)


def diagnostics_table(
    ensemble: OpenedEnsemble,
    rows: Rows,
    seen: np.ndarray,
    prior: Moments,
    posterior: Moments | None,
    is_merged: bool,
) -> pd.DataFrame:
    """The table that was given, with what became of each row. `seen` are the rows compared."""
    table = rows.table

    def at_rows(values: np.ndarray) -> np.ndarray:
        column = np.full(len(table), np.nan)
        column[seen] = values
        return column

    added: dict[str, Any] = {}
    if not np.array_equal(rows.value, table["value"], equal_nan=True):
        units = [
            measure.units for measure in measures_of(rows, ensemble.description.fields.values())
        ]
        added = {"value": rows.value, "units": text_column(rows.measured(), units)}
        added |= {
            name: rows.std**power for name, power in (("std", 1), ("variance", 2)) if name in table
        }
    added |= {"prior_mean": at_rows(prior.mean), "prior_spread": at_rows(prior.spread)}
    if posterior is not None:
        added["posterior_mean"] = at_rows(posterior.mean)
        added["posterior_spread"] = at_rows(posterior.spread)
    evaluated = rows.reasons.open & rows.evaluated
    added |= {
        "innovation": rows.value - added["prior_mean"],
        "used": rows.reasons.open & ~evaluated,
        "reason": text_column(
            np.where(evaluated, len(rows.reasons.texts), rows.reasons.codes),
            [*rows.reasons.texts, "only evaluated"],
        ),
        "std_used": rows.std,
    }
    if is_merged and "merged" in table and rows.seconds is not None:
        is_gregorian = "gregorian" in ensemble.calendar or ensemble.calendar == "standard"
        table = table.assign(time=as_datetimes(rows.seconds) if is_gregorian else "")
    return table.rename(columns={name: f"{name}_input" for name in added}).assign(**added)


def table_of(plan: Plan, comparison: Comparison, posterior: np.ndarray | None) -> pd.DataFrame:
    """For one analysis, whose members at the observations are `posterior`."""
    return diagnostics_table(
        plan.ensemble,
        comparison.rows,
        comparison.observed.rows,
        Moments(comparison.mean, comparison.spread),
        None if posterior is None else Moments.of(posterior),
        plan.options.superob,
    )


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def statistics(rows: Rows, table: pd.DataFrame, is_merged: bool) -> dict[str, dict[str, Any]]:
    """For each type, over the rows that were assimilated; over those evaluated, if none was."""
    types = {}
    weights = (
        np.nan_to_num(table["merged"].to_numpy(float), nan=1) if is_merged else np.ones(len(table))
    )
    for kind, name in enumerate(rows.types):
        of_type = rows.kind == kind
        used = of_type & table["used"].to_numpy()
        compared = of_type & rows.reasons.open
        counts = np.bincount(rows.reasons.codes[of_type], weights[of_type], len(rows.reasons.texts))
        types[name] = {
            "used": int(used.sum()),
            "evaluated": int((compared & ~used).sum()),
            "left_out": {
                reason: int(n)
                for reason, n in zip(rows.reasons.texts, counts, strict=True)
                if reason and n
            },
        }
        if compared.any() and "posterior_mean" in table:
            types[name] |= _fit(table.loc[used if used.any() else compared], bool(used.any()))
            if used.any() and (compared & ~used).any():
                types[name]["evaluation"] = _fit(table.loc[compared & ~used], False)
    return types


def _fit(rows: pd.DataFrame, assimilated: bool) -> dict[str, Any]:
    """Statistics of the departures before and after the analysis."""
    before = rows["innovation"].to_numpy()
    std = rows["std_used"].to_numpy()
    spread = rows["prior_spread"].to_numpy()
    after = before + (rows["prior_mean"] - rows["posterior_mean"]).to_numpy()
    estimate = float(np.mean(before * after))
    return {
        "prior_bias": float(before.mean()),
        "posterior_bias": float(after.mean()),
        "prior_rms": _rms(before),
        "posterior_rms": _rms(after),
        "prior_spread": _rms(spread),
        "posterior_spread": _rms(rows["posterior_spread"].to_numpy()),
        "stated_error": _rms(std),
        # The departures' size over the size that the spread and the errors predict.
        "ratio": _rms(before / np.hypot(spread, std)),
        "desroziers_error": estimate**0.5 if assimilated and estimate > 0 else None,
    }


def ranks(comparison: Comparison) -> dict[str, list[int]]:
    """Each type's rank histogram, among members perturbed by the observations' errors."""
    rows = comparison.rows
    observed = comparison.observed
    rng = np.random.default_rng(0)
    value = rows.value[observed.rows]
    std = rows.std[observed.rows]
    rank = np.zeros(len(observed.rows), int)
    for member in observed.values:
        rank += member + std * rng.standard_normal(len(std)) < value
    kinds = np.where(rows.reasons.open[observed.rows], rows.kind[observed.rows], -1)
    return {
        rows.types[kind]: np.bincount(
            rank[kinds == kind], minlength=len(observed.values) + 1
        ).tolist()
        for kind in np.unique(kinds[kinds >= 0])
    }
