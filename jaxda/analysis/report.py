"""The summary of an analysis, and the maps that its plots are drawn from."""

import dataclasses
import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import PyTree

from ..files.outputs import extras_of
from ..formats.output import require_stamp, stamp
from ..grids.plane import Plane
from ..grids.times import written
from ..settings.filter_settings import FilterSettings
from ..settings.options import Options
from .contributions import contributions
from .diagnostics import ranks, statistics
from .stages import AppliedAnalysis, SolvedAnalysis
from .verdicts import verdicts

FORMAT_VERSION = 1
# More observations than this only cover one another on a map.
_MOST_DRAWN = 20_000
# An option such as a dataset is recorded by the start of its text.
_LONGEST_TEXT = 500


def plain(value: object) -> PyTree:
    """The value in types that strict JSON can hold."""
    if isinstance(value, Mapping) and not hasattr(value, "data_vars"):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    if value is None or isinstance(value, bool | int | float | str):
        return value
    return str(value)[:_LONGEST_TEXT]


def settings_of(analysis: SolvedAnalysis) -> dict[str, Any]:
    """The filter's settings, and the options that are not at their defaults."""
    plan = analysis.plan
    defaults = vars(Options())
    options = {
        name: value
        for name, value in vars(plan.options).items()
        if name not in ("progress", "filter", "key") and plain(value) != plain(defaults[name])
    }
    filter = {"filter": type(plan.chosen).__name__}
    if isinstance(plan.chosen, FilterSettings):
        filter = {"filter": plan.chosen.name} | plan.chosen.given()
    key = jax.random.key_data(plan.key).tolist()
    return plain(filter | options | {"key": key, "precision": analysis.dtype})


def summarise(
    analysis: SolvedAnalysis,
    applied: AppliedAnalysis,
    table: pd.DataFrame,
    seconds: dict[str, float],
) -> dict[str, Any]:
    """`seconds` are those of each stage, to which later stages add."""
    plan = analysis.plan
    ensemble = plan.ensemble
    types = statistics(analysis.comparison.rows, table, plan.options.superob)
    compared_rows = analysis.comparison.rows
    for name, contribution in contributions(plan, compared_rows, table).items():
        types[name] |= contribution
    used = table.loc[table["used"]]
    fits = {
        name: {
            "used": len(rows),
            "prior_misfit": float(np.sqrt(np.mean(rows["innovation"] ** 2))),
            "posterior_misfit": float(
                np.sqrt(np.mean((rows["value"] - rows["posterior_mean"]) ** 2))
            ),
            "prior_spread": float(np.sqrt(np.mean(rows["prior_spread"] ** 2))),
            "posterior_spread": float(np.sqrt(np.mean(rows["posterior_spread"] ** 2))),
        }
        for name, rows in used.groupby("variable", observed=True)
    }
    settings = settings_of(analysis)
    validation = analysis.cross_validation
    return {
        "status": "ok",
        **({} if validation is None else {"cross_validation": validation}),
        "filter": settings["filter"],
        "variables": list(plan.fields.by_name),
        "members": ensemble.members.count,
        "time": written(ensemble.time, ensemble.calendar) if np.isfinite(ensemble.time) else None,
        "used": len(used),
        "left_out": {
            str(k): int(n)
            for k, n in table["reason"].loc[~table["used"]].value_counts().items()
            if n
        },
        "observed": fits,
        "types": types,
        **({} if plan.biases is None else {"biases": plan.biases.summary(compared_rows)}),
        "verdicts": verdicts(analysis.comparison.rows, table, analysis.comparison.observed),
        "clipped": {name: count for name, count in applied.clipped.items() if count},
        "largest_increments": applied.largest_increments,
        "replaced": [ensemble.members.label(m) for m in analysis.survey.reader.members.stand_ins],
        "shrinkage": analysis.solved.shrinkage,
        "log_likelihood": analysis.solved.log_likelihood() if plan.options.likelihood else None,
        "vertical_radius_units": plan.fields.vertical and plan.fields.vertical.units,
        "settings": settings,
        "seconds": seconds,
    }


def write_summary(path: Path, summary: dict[str, Any], analysis: SolvedAnalysis) -> None:
    content = stamp("analysis", FORMAT_VERSION) | summary | {"ranks": ranks(analysis.comparison)}
    path.write_text(json.dumps(plain(content), indent=1) + "\n", encoding="utf-8")


def write_maps(
    path: Path, analysis: SolvedAnalysis, applied: AppliedAnalysis, table: pd.DataFrame
) -> None:
    """Rows of x, y and values: for each field at its surface, and for a sample of observations."""
    fields = analysis.plan.fields
    arrays: dict[str, Any] = {"format_version": FORMAT_VERSION}
    for number, (name, field) in enumerate(fields.by_name.items()):
        columns, *values = np.hstack([tally.sample for tally in applied.tallies[name]])
        points = _padded(field.plane.points(columns.astype(int)))
        # Positions are (latitude, longitude), and a map has longitude along x.
        x, y = points.T[1::-1] if field.plane.positions else points.T[:2]
        arrays[f"field_{number}"] = np.array([x, y, *values], "f4")
    on_earth = fields.groups[0].plane.positions is not None
    arrays["on_earth"] = on_earth
    arrays["observations"] = _observation_map(analysis, table, fields.groups[0].plane)
    with path.open("wb") as file:
        np.savez(file, **arrays)


def _padded(points: np.ndarray) -> np.ndarray:
    """With two columns of zeros, so that a grid with fewer than two axes has an x and a y."""
    return np.c_[points, np.zeros((len(points), 2))]


def _observation_map(analysis: SolvedAnalysis, table: pd.DataFrame, plane: Plane) -> np.ndarray:
    """Rows of x, y, influence, standardized innovation and type."""
    observed = analysis.comparison.observed
    chosen = np.flatnonzero(table["used"].to_numpy()[observed.rows])
    chosen = chosen[:: 1 + len(chosen) // _MOST_DRAWN]
    drawn = table.iloc[observed.rows[chosen]]
    points = _padded(plane.points_at(observed.places[chosen]))
    x, y = points.T[1::-1] if plane.positions else points.T[:2]
    scaled = drawn["innovation"] / np.hypot(drawn["prior_spread"], drawn["std_used"])
    influence = (1 - (drawn["posterior_spread"] / drawn["prior_spread"]) ** 2).clip(0, 1)
    kind = analysis.comparison.rows.kind[observed.rows[chosen]]
    return np.array([x, y, influence, scaled, kind], "f4")


@dataclasses.dataclass(frozen=True)
class Report:
    """The summary and the maps of an analysis, read back from its output."""

    summary: dict[str, Any]
    maps: dict[str, np.ndarray]

    @classmethod
    def load(cls, out: Path) -> "Report":
        folder = extras_of(out)
        try:
            summary = json.loads((folder / "analysis.json").read_bytes())
        except ValueError as error:
            raise ValueError(f"{folder / 'analysis.json'} is not valid JSON: {error}.") from None
        require_stamp(folder / "analysis.json", summary, "analysis", FORMAT_VERSION)
        with np.load(folder / "maps.npz") as maps:
            return cls(summary, dict(maps))
