"""`jaxda run`."""

import time
from pathlib import Path
from typing import Any

from .. import experiments
from ..experiments import Run, Settings
from ..experiments.field_scores import FieldScores
from ..formats.output import require_writable
from ..io import load_run, save_run
from ..settings.stored_filter import find_filter
from .display import describe, exit_status, print_json, print_table, working
from .flags import (
    NO_EXPERIMENT_FLAGS,
    NO_FILTER_FLAGS,
    ExperimentFlags,
    ExperimentName,
    FilterFlags,
    FilterName,
    Json,
    Overwrite,
)
from .user import find_experiment


def run(
    experiment: ExperimentName,
    /,
    *,
    filter: FilterName = None,
    setup: ExperimentFlags = NO_EXPERIMENT_FLAGS,
    tunables: FilterFlags = NO_FILTER_FLAGS,
    out: Path | None = None,
    resume: bool = False,
    overwrite: Overwrite = False,
    json: Json = False,
) -> int:
    """Run one filter on an experiment, and print its scores.

    Args:
        out: Store the run in this NetCDF file, as it goes.
        resume: Go on from the run in --out, with its settings. --cycles may lengthen it.
    """
    if resume and out is None:
        raise ValueError("--resume needs --out, the stored run to go on from.")
    stored = load_run(out) if resume and out and out.exists() else None
    if out:
        require_writable([out], overwrite=overwrite or stored is not None)
    with working() as show:
        chosen, changes = find_experiment(experiment), setup.given() | tunables.given()
        if stored is None:
            settings = chosen.settings(find_filter(filter), **changes)
        else:
            asked = find_filter(filter) or stored.settings.filter
            own = (
                {"filter": asked}
                if isinstance(asked, str)
                else {"filter": asked.name} | asked.given()
            )
            settings = Settings.from_flat(
                stored.settings.flat() | own | changes | {"experiment": chosen.name}
            )
        due = 0.0

        def observe(so_far: Run) -> None:
            nonlocal due
            show(settings.filter.name, so_far.cycles_done / settings.cycles)
            ended = so_far.cycles_done == settings.cycles or so_far.status != "ok"
            if out and (ended or time.monotonic() >= due):
                began = time.monotonic()
                save_run(out, so_far, overwrite=True)
                # Storing takes at most a tenth of the time.
                due = began + 10 * (time.monotonic() - began)

        result = experiments.run(
            chosen,
            settings,
            keep_fields=out is not None,
            resume=stored,
            observer=observe,
            devices=True,
        )
    summary = result.summary()
    if json:
        print_json(summary)
    elif result.status == "ok":
        names = "rmse", "error_norm", "spread", "log_likelihood", "seconds", "compile_seconds"
        print_table(describe(summary["settings"]), names, [[summary[name] for name in names]])
        if result.fields is not None:
            _print_fields(result.fields, summary)
        if summary["replaced"]:
            print(f"Failed members replaced: {summary['replaced']}")
    return exit_status(result.status)


def _print_fields(fields: FieldScores, summary: dict[str, Any]) -> None:
    rows = [
        [fields.label(name), summary["rmse_by_field"][name], summary["spread_by_field"][name]]
        for name in fields.names
    ]
    title = f"The scores above are of {fields.scored}. Each field, weighted by area:"
    print_table(title, ("field", "rmse", "spread"), rows)
