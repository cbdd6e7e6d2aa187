"""`jaxda compare`."""

import functools
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..experiments import Experiment, Run, Settings, run_seeds
from ..experiments.field_scores import FieldScores
from ..foundation.arrays import require_count
from ..settings.filter_settings import FilterSettings, takes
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
    seeds: int | None = None,
    setup: ExperimentFlags = NO_EXPERIMENT_FLAGS,
    tunables: FilterFlags = NO_FILTER_FLAGS,
    out: Path | None = None,
    overwrite: Overwrite = False,
    json: Json = False,
) -> int:
    """Run several filters on the same seeds, and show them side by side in a table and a plot.

    Args:
        filters: Names or stored filters, with commas between; letkf:10 has ten members. A setting
            goes to those that have it.
        seeds: How many, counted from --seed; 8 for most experiments.
        out: The plot; compare-EXPERIMENT.png by default.
    """
    from .. import plots

    with working() as show:
        chosen = find_experiment(experiment)
        seed_count = chosen.seeds if seeds is None else seeds
        require_count("seeds", seed_count, 1)
        stem = re.sub(r"[^\w-]", "_", chosen.name)
        picture = picture_path(out, Path(f"compare-{stem}.png"), overwrite)
        labels = _labels(chosen, filters, setup.members)
        settings_by_label = _settings(chosen, labels, setup.given(), tunables.given())
        runs = {
            label: _run(chosen, settings, seed_count, functools.partial(show, label))
            for label, settings in settings_by_label.items()
        }
    summaries = {label: _over_seeds(batch) for label, batch in runs.items()}
    failures = [f"{label}, {s['status']}" for label, s in summaries.items() if s["status"] != "ok"]
    status = failures[0] if failures else "ok"
    if json:
        print_json(
            {"filters": summaries, "seeds": seed_count, "plot": str(picture), "status": status}
        )
    else:
        _print(chosen.name, seed_count, summaries)
        fields = runs[labels[0]][0].fields
        if fields is not None:
            _print_fields(fields, summaries)
    legend = {
        f"{_split(label)[0]}, N = {batch[0].settings.members}": batch
        for label, batch in runs.items()
    }
    save_figure(plots.comparison(legend), picture)
    if not json:
        print(f"Plot: {picture}")
    return exit_status(status)


def _split(label: str) -> tuple[str, int | None]:
    """The filter of a label such as letkf:10, and its number of members if it has one."""
    match = re.fullmatch(r"(.+):([0-9]+)", label)
    if match is None:
        return label, None
    return match[1], int(match[2])


def _labels(experiment: Experiment, filters: str | None, members: int | None) -> list[str]:
    if filters is not None:
        return [label.strip() for label in filters.split(",")]
    if members is None:
        return list(experiment.compared)
    # --members replaces the sizes that the experiment would have compared.
    return list(dict.fromkeys(_split(label)[0] for label in experiment.compared))


def _settings(
    experiment: Experiment, labels: Sequence[str], setup: dict[str, Any], tunables: dict[str, Any]
) -> dict[str, Settings]:
    settings_by_label = {}
    unused = set(tunables)
    for label in labels:
        name_or_path, members = _split(label)
        filter = find_filter(name_or_path)
        name = filter.name if isinstance(filter, FilterSettings) else name_or_path
        changes = {setting: value for setting, value in tunables.items() if takes(name, setting)}
        unused -= set(changes)
        changes |= setup
        if members is not None:
            changes["members"] = members
        settings_by_label[label] = experiment.settings(filter, **changes)
        # A bad setting of the last filter should not wait for the others to run.
        experiment.build_filter(settings_by_label[label])
    if unused:
        raise ValueError(f"None of {', '.join(labels)} has a {min(unused)} setting.")
    return settings_by_label


def _run(
    experiment: Experiment, settings: Settings, seed_count: int, show: Callable[[float], None]
) -> list[Run]:
    def observe(so_far: Sequence[Run]) -> None:
        show(sum(run.cycles_done for run in so_far) / (seed_count * settings.cycles))

    show(0)
    seeds = range(settings.seed, settings.seed + seed_count)
    # No comparison reports the likelihood, which can cost more than the analysis.
    return run_seeds(experiment, settings, seeds, observer=observe, devices=True, likelihood=False)


def _mean_and_error(scores: Sequence[float | None]) -> tuple[float | None, float | None]:
    """The mean and its standard error, over the seeds that were not lost."""
    values = [score for score in scores if score is not None]
    if not values:
        return None, None
    if len(values) == 1:
        return values[0], None
    return float(np.mean(values)), float(np.std(values, ddof=1) / len(values) ** 0.5)


def _over_seeds(runs: Sequence[Run]) -> dict[str, Any]:
    summaries = [run.summary() for run in runs]
    result: dict[str, Any] = {}
    for name in _SCORES:
        scores = [summary[name] for summary in summaries]
        result[name], result[f"{name}_standard_error"] = _mean_and_error(scores)
    for name in "rmse_by_field", "spread_by_field":
        if name in summaries[0]:
            result[name] = {
                field: _mean_and_error([summary[name][field] for summary in summaries])[0]
                for field in summaries[0][name]
            }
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


def _print_fields(fields: FieldScores, summaries: dict[str, dict[str, Any]]) -> None:
    header = ["filter", *(fields.label(name) for name in fields.names)]
    rows = [[label, *summary["rmse_by_field"].values()] for label, summary in summaries.items()]
    print_table(f"The scores above are of {fields.scored}. The rmse of each field:", header, rows)
