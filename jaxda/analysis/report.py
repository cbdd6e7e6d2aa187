"""The summary of an analysis, and the maps that its plots are drawn from."""

import dataclasses
import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import PyTree

from ..files.outputs import extras_of
from ..formats.output import require_stamp, stamp
from ..grids.sphere import degrees
from ..grids.times import written
from ..settings.options import Options
from .apply import Applied
from .diagnostics import ranks, statistics, verdicts
from .run import Analysis

FORMAT_VERSION = 1
_MOST_DRAWN = 20_000


def plain(value: object) -> PyTree:
    """As strict JSON holds it."""
    if isinstance(value, Mapping) and not hasattr(value, "data_vars"):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return (
        value if value is None or isinstance(value, bool | int | float | str) else str(value)[:500]
    )


def settings_of(analysis: Analysis) -> dict[str, Any]:
    usual, method = vars(Options()), analysis.method
    given = {
        k: v
        for k, v in vars(analysis.options).items()
        if k not in ("progress", "filter", "key") and plain(v) != plain(usual[k])
    }
    filter = (
        {"filter": method.settings.name} | method.settings.given()
        if method.settings
        else {"filter": type(method.ready).__name__}
    )
    return plain(
        filter
        | given
        | {"key": jax.random.key_data(analysis.key).tolist(), "precision": analysis.dtype}
    )


def summarise(
    analysis: Analysis, table: pd.DataFrame, applied: Sequence[Applied]
) -> dict[str, Any]:
    types, used = statistics(analysis, table), table.loc[table["used"]]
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
    return {
        "status": "ok",
        "filter": settings["filter"],
        "variables": list(analysis.state.fields),
        "members": analysis.state.members.count,
        "time": written(analysis.time, analysis.calendar) if np.isfinite(analysis.time) else None,
        "used": len(used),
        "left_out": {
            str(k): int(n)
            for k, n in table["reason"].loc[~table["used"]].value_counts().items()
            if n
        },
        "observed": fits,
        "types": types,
        "verdicts": verdicts(types),
        "clipped": {name: count for name, count in clipped(analysis, applied).items() if count},
        "shrinkage": analysis.shrinkage,
        "log_likelihood": analysis.log_likelihood() if analysis.options.likelihood else None,
        "vertical_radius_units": analysis.state.upright and analysis.state.upright.units,
        "settings": settings,
        "seconds": analysis.workers.seconds,
    }


def clipped(analysis: Analysis, applied: Sequence[Applied]) -> dict[str, int]:
    return {
        name: sum(own.tallies[name].clipped for own in applied if name in own.tallies)
        for name in analysis.state.fields
    }


def write_summary(path: Path, summary: dict[str, Any], analysis: Analysis) -> None:
    content = stamp("analysis", FORMAT_VERSION) | summary | {"ranks": ranks(analysis)}
    path.write_text(json.dumps(plain(content), indent=1) + "\n", encoding="utf-8")


def write_maps(
    path: Path, analysis: Analysis, table: pd.DataFrame, applied: Sequence[Applied]
) -> None:
    """Rows of x, y and values: for each field at its surface, and for a sample of observations."""
    arrays: dict[str, Any] = {"format_version": FORMAT_VERSION}
    for number, (name, field) in enumerate(analysis.state.fields.items()):
        columns, *values = np.hstack(
            [own.tallies[name].sample for own in applied if name in own.tallies]
        )
        points = np.c_[field.plane.points(columns.astype(int)), np.zeros((len(columns), 2))]
        arrays[f"field_{number}"] = np.array(
            [*(points.T[1::-1] if field.plane.positions else points.T[:2]), *values], "f4"
        )
    rows, observed = analysis.rows, analysis.observed
    chosen = np.flatnonzero(table["used"].to_numpy()[observed.rows])
    chosen = chosen[:: 1 + len(chosen) // _MOST_DRAWN]
    places, own = (
        np.c_[observed.places[chosen], np.zeros((len(chosen), 2))],
        table.iloc[observed.rows[chosen]],
    )
    arrays["on_earth"] = on_earth = analysis.state.groups[0].plane.positions is not None
    x, y = degrees(places[:, :3])[::-1] if on_earth else places.T[:2]
    scaled = own["innovation"] / np.hypot(own["prior_spread"], own["std_used"])
    influence = (1 - (own["posterior_spread"] / own["prior_spread"]) ** 2).clip(0, 1)
    arrays["observations"] = np.array(
        [x, y, influence, scaled, rows.kind[observed.rows[chosen]]], "f4"
    )
    with path.open("wb") as file:
        np.savez(file, **arrays)


@dataclasses.dataclass(frozen=True)
class Report:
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
