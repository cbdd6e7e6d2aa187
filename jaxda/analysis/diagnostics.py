"""What became of each observation, and what they say of the system's health."""

from typing import Any

import numpy as np
import pandas as pd

from ..formats.table import text_column
from ..grids.times import as_datetimes
from .run import Analysis

_FEWEST_TO_JUDGE = 30


def diagnostics_table(analysis: Analysis, posterior: np.ndarray | None) -> pd.DataFrame:
    rows, observed, table = analysis.rows, analysis.observed, analysis.rows.table

    def at_rows(values: np.ndarray) -> np.ndarray:
        column = np.full(len(table), np.nan)
        column[observed.rows] = values
        return column

    added: dict[str, Any] = {}
    if not np.array_equal(rows.value, table["value"], equal_nan=True):
        units = [field.units for field in analysis.state.fields.values()]
        added = {"value": rows.value, "units": text_column(rows.field, units)}
        added |= {
            name: rows.std**power for name, power in (("std", 1), ("variance", 2)) if name in table
        }
    added |= {"prior_mean": at_rows(analysis.mean), "prior_spread": at_rows(analysis.spread)}
    if posterior is not None:
        spread = (
            posterior.std(0, ddof=1) if len(posterior) > 1 else np.full(posterior.shape[1], np.nan)
        )
        added |= {"posterior_mean": at_rows(posterior.mean(0)), "posterior_spread": at_rows(spread)}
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
    if "merged" in table and rows.seconds is not None and analysis.options.superob:
        table = table.assign(
            time=as_datetimes(rows.seconds)
            if "gregorian" in analysis.calendar or analysis.calendar == "standard"
            else ""
        )
    return table.rename(columns={name: f"{name}_input" for name in added}).assign(**added)


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def statistics(analysis: Analysis, table: pd.DataFrame) -> dict[str, dict[str, Any]]:
    """For each type, over the rows that were assimilated; over those evaluated, if none was."""
    rows, found = analysis.rows, {}
    weights = (
        np.nan_to_num(table["merged"].to_numpy(float), nan=1)
        if analysis.options.superob
        else np.ones(len(table))
    )
    for kind, name in enumerate(rows.types):
        own = rows.kind == kind
        used, compared = own & table["used"].to_numpy(), own & rows.reasons.open
        counts = np.bincount(rows.reasons.codes[own], weights[own], len(rows.reasons.texts))
        found[name] = {
            "used": int(used.sum()),
            "evaluated": int((compared & ~used).sum()),
            "left_out": {
                reason: int(n)
                for reason, n in zip(rows.reasons.texts, counts, strict=True)
                if reason and n
            },
        }
        if compared.any() and "posterior_mean" in table:
            found[name] |= _fit(table.loc[used if used.any() else compared], bool(used.any()))
            if used.any() and (compared & ~used).any():
                found[name]["evaluation"] = _fit(table.loc[compared & ~used], False)
    return found


def _fit(rows: pd.DataFrame, assimilated: bool) -> dict[str, Any]:
    before, std, spread = (
        rows[name].to_numpy() for name in ("innovation", "std_used", "prior_spread")
    )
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


def verdicts(types: dict[str, dict[str, Any]]) -> list[str]:
    said = []
    for name, fit in types.items():
        count = fit["used"] or fit["evaluated"]
        if count < _FEWEST_TO_JUDGE or "ratio" not in fit:
            continue
        stated, error = fit["stated_error"], fit["desroziers_error"] or fit["stated_error"]
        chance = 1 + 3 / count**0.5
        if not 1 / (1.25 * chance) < error / stated < 1.15 * chance:
            how = "too small, so they are overconfident" if error > stated else "too large"
            said.append(
                f"The stated errors of {name} look {how}: {stated:.3g}, where the departures "
                f"suggest {error:.3g}."
            )
        actual, spread = max(fit["prior_rms"] ** 2 - error**2, 0) ** 0.5, fit["prior_spread"]
        expected = float(np.hypot(spread, error))
        if (
            not 1 / (1.15 * chance) < fit["prior_rms"] / expected < 1.15 * chance
            and not spread / 1.3 < actual < spread * 1.3
        ):
            how = "overconfident" if actual > spread else "underconfident"
            said.append(
                f"The ensemble is {how} in {name}: its spread is {spread:.3g}, and its error about "
                f"{actual:.3g}."
            )
    return said


def ranks(analysis: Analysis) -> dict[str, list[int]]:
    """Of each observation among the members, each with a draw of the observation's error."""
    rows, observed, rng = analysis.rows, analysis.observed, np.random.default_rng(0)
    value, std, rank = (
        rows.value[observed.rows],
        rows.std[observed.rows],
        np.zeros(len(observed.rows), int),
    )
    for member in observed.values:
        rank += member + std * rng.standard_normal(len(std)) < value
    kinds = np.where(rows.reasons.open[observed.rows], rows.kind[observed.rows], -1)
    return {
        rows.types[kind]: np.bincount(
            rank[kinds == kind], minlength=len(observed.values) + 1
        ).tolist()
        for kind in np.unique(kinds[kinds >= 0])
    }
