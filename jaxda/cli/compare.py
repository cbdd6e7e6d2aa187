"""`jaxda compare`."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..experiments import Experiment, Run, Settings, run_seeds
from ..foundation.arrays import require_count
from ..settings.filter_settings import takes
from ..settings.stored_filter import find_filter
from .display import (
    exit_status,
    number,
    picture_path,
    print_json,
    print_table,
    save_figure,
    working,
)
from .flags import (
    NO_EXPERIMENT_FLAGS,
    NO_FILTER_FLAGS,
    ExperimentFlags,
    ExperimentName,
    FilterFlags,
    Json,
    Overwrite,
)
from .user import find_experiment

_SCORES = "rmse", "error_norm", "spread"


def compare(
    experiment: ExperimentName,
    /,
    *,
    filters: str | None = None,
    seeds: int = 8,
    setup: ExperimentFlags = NO_EXPERIMENT_FLAGS,
    tunables: FilterFlags = NO_FILTER_FLAGS,
    out: Path | None = None,
    overwrite: Overwrite = False,
    json: Json = False,
) -> int:
    """Run several filters on the same seeds, and show them side by side in a table and a plot.

    Args:
        filters: Names or stored filters, with commas between. A setting goes to those that have it.
        seeds: How many, counted from --seed.
        out: The plot; compare-EXPERIMENT.png by default.
    """
    from .. import plots

    require_count("seeds", seeds, 1)
    with working() as show:
        chosen = find_experiment(experiment)
        stem = re.sub(r"[^\w-]", "_", chosen.name)
        picture = picture_path(out, Path(f"compare-{stem}.png"), overwrite)
        labels = (
            [name.strip() for name in filters.split(",")]
            if filters is not None
            else chosen.compared
        )
        each = _settings(chosen, labels, setup.given(), tunables.given())
        runs = {}
        for label, settings in each.items():

            def observe(
                so_far: Sequence[Run], label: str = label, cycles: int = settings.cycles
            ) -> None:
                show(label, sum(run.cycles_done for run in so_far) / (seeds * cycles))

            show(label, 0)
            numbers = range(settings.seed, settings.seed + seeds)
            runs[label] = run_seeds(chosen, settings, numbers, observer=observe, devices=True)
    summaries = {label: _over_seeds(batch) for label, batch in runs.items()}
    failures = [f"{label}, {s['status']}" for label, s in summaries.items() if s["status"] != "ok"]
    status = failures[0] if failures else "ok"
    if json:
        print_json({"filters": summaries, "seeds": seeds, "plot": str(picture), "status": status})
    else:
        _print(chosen.name, seeds, summaries)
    save_figure(
        plots.comparison({f"{k}, N = {each[k].members}": v for k, v in runs.items()}), picture
    )
    if not json:
        print(f"Plot: {picture}")
    return exit_status(status)


def _settings(
    experiment: Experiment, labels: Sequence[str], setup: dict[str, Any], tunables: dict[str, Any]
) -> dict[str, Settings]:
    each, unused = {}, set(tunables)
    for label in labels:
        filter = find_filter(label)
        own = {k: v for k, v in tunables.items() if takes(getattr(filter, "name", label), k)}
        each[label] = experiment.settings(filter, **setup, **own)
        # A bad setting of the last filter should not wait for the others to run.
        experiment.build_filter(each[label])
        unused -= set(own)
    if unused:
        raise ValueError(f"None of {', '.join(labels)} has a {min(unused)} setting.")
    return each


def _over_seeds(runs: Sequence[Run]) -> dict[str, Any]:
    """Means and their standard errors, over the seeds that were not lost."""
    summaries = [run.summary() for run in runs]
    result: dict[str, Any] = {}
    for name in _SCORES:
        values = [summary[name] for summary in summaries if summary[name] is not None]
        result[name] = float(np.mean(values)) if values else None
        error = float(np.std(values, ddof=1) / len(values) ** 0.5) if len(values) > 1 else None
        result[f"{name}_standard_error"] = error
    lost = [f"seed {run.settings.seed}, {run.status}" for run in runs if run.status != "ok"]
    return result | {
        "seconds": sum(run.seconds for run in runs),
        "compile_seconds": sum(run.compile_seconds for run in runs),
        "lost": len(lost),
        "status": lost[0] if lost else "ok",
        "settings": summaries[0]["settings"],
    }


def _print(experiment: str, seeds: int, summaries: dict[str, dict[str, Any]]) -> None:
    def with_error(summary: dict[str, Any], name: str) -> str:
        error = summary[f"{name}_standard_error"]
        return number(summary[name]) + ("" if error is None else f" ± {error:.2g}")

    first, baseline = next(iter(summaries.items()))
    rows = [
        [
            label,
            summary["settings"]["members"],
            with_error(summary, "rmse"),
            with_error(summary, "error_norm"),
            f"{summary['error_norm'] / baseline['error_norm']:.2f}"
            if summary["error_norm"] and baseline["error_norm"]
            else None,
            summary["spread"],
            summary["lost"],
            f"{summary['seconds']:.1f}",
        ]
        for label, summary in summaries.items()
    ]
    header = "filter", "members", "rmse", "error_norm", f"÷ {first}", "spread", "lost", "seconds"
    print_table(
        f"{experiment}: mean ± standard error of {seeds} seed{'s' * (seeds > 1)}", header, rows
    )
