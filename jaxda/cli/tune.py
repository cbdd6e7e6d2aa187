"""`jaxda tune`."""

import dataclasses
import time
from pathlib import Path
from typing import Annotated

import numpy as np
from cyclopts import Parameter

from .. import experiments
from ..experiments import Experiment, Settings
from ..experiments.experiment import keys
from ..experiments.runner import worthwhile
from ..filters.hybrid import HybridEnKF
from ..filters.learned import LearnedEnKF
from ..formats.output import require_writable
from ..io import save_filter
from ..localization.prepared import is_small
from ..settings.filter_settings import FilterSettings, Radius, takes
from ..settings.network_text import as_text
from ..settings.stored_filter import find_filter
from ..tuning import descent
from ..tuning.leaves import DEFAULT_LEAVES
from .display import exit_status, print_json, print_table, working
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

_TRAINING = {"steps": 2000, "window": 8, "batch": 16}
# A radius may grow by this factor. More room means more neighbours, and so slower steps.
_ROOM = 1.5


def tune(
    experiment: ExperimentName,
    /,
    *,
    filter: FilterName = None,
    setup: ExperimentFlags = NO_EXPERIMENT_FLAGS,
    tunables: FilterFlags = NO_FILTER_FLAGS,
    leaves: str | None = None,
    steps: int | None = None,
    window: int | None = None,
    max_radius: float | None = None,
    batch: int | None = None,
    use_truth: Annotated[bool | None, Parameter(negative="--no-use-truth")] = None,
    out: Path | None = None,
    overwrite: Overwrite = False,
    json: Json = False,
) -> int:
    """Tune a filter by gradient descent from the given settings, and score it on the next seed.

    Args:
        leaves: Such as inflation,radius; by default the experiment's choice, or all that the
            filter has.
        steps: Number of gradient steps.
        window: Cycles in each step.
        max_radius: The largest radius to try; no limit on a small problem, else 1.5 times the
            larger of the start and the experiment's own radius.
        use_truth: Minimise the error against the truth, not the misfit to the observations. It
            is the default for a learned filter, where there is a truth.
        batch: Windows in each step.
        out: Store the tuned filter in this JSON file, for --filter.
    """
    if out:
        require_writable([out], overwrite=overwrite)
    with working() as show:
        chosen = find_experiment(experiment)
        start = chosen.settings(find_filter(filter), **setup.given(), **tunables.given())
        names = _leaf_names(leaves, chosen, start.filter)
        learns = takes(start.filter.name, "network")
        schedule = _TRAINING | dict(chosen.training) if learns else dict(chosen.tuning)
        asked = {"steps": steps, "window": window, "batch": batch}
        schedule |= {name: count for name, count in asked.items() if count is not None}
        cycles = schedule.pop("cycles", start.cycles)
        # A network trains as well in float32, and twice as fast.
        training = dataclasses.replace(
            start,
            cycles=setup.cycles or cycles,
            precision=setup.precision or ("float32" if learns else start.precision),
        )
        problem = chosen.build_problem(training)
        use_truth = learns and problem.truth is not None if use_truth is None else use_truth
        if use_truth and problem.truth is None:
            raise ValueError(f"--use-truth needs a truth, and {chosen.name} has none.")
        room: Radius | None = max_radius
        if not is_small(problem.ensemble.shape[1], problem.observations.values.shape[1]):
            room = _room_to_grow(chosen, start, max_radius)
        began = time.perf_counter()
        tuning = descent.tune(
            chosen.build_model(start),
            chosen.build_filter(start, max_radius=room),
            problem.ensemble,
            problem.observations,
            times=problem.times,
            forcing=problem.forcing,
            carried=problem.carried,
            key=keys(start)[1],
            leaves=names,
            truth=problem.truth if use_truth else None,
            progress=lambda done, total: show("tuning", done / total),
            devices=schedule.get("batch", 1) > 1 or worthwhile(True, problem.ensemble),
            **schedule,  # pyright: ignore[reportArgumentType]
        )
        seconds = time.perf_counter() - began
        values = {
            name: value.tolist() for name, value in tuning.values.items() if name in DEFAULT_LEAVES
        }
        tuned: FilterSettings = dataclasses.replace(start.filter, **values)
        if isinstance(tuning.filter, HybridEnKF):
            tuned = dataclasses.replace(tuned, terms=FilterSettings.of(tuning.filter).terms)
        if isinstance(tuning.filter, LearnedEnKF):
            tuned = dataclasses.replace(tuned, network=as_text(tuning.filter.network))
        if out:
            save_filter(out, tuned, overwrite=overwrite)

        def score(label: str, filter: FilterSettings) -> dict:
            fresh = dataclasses.replace(start, seed=start.seed + 1, filter=filter)
            return experiments.run(
                chosen,
                fresh,
                keep_fields=False,
                observer=lambda run: show(label, run.cycles_done / start.cycles),
                devices=True,
            ).summary()

        before, after = score("scoring the start", start.filter), score("scoring the result", tuned)
    lost = int(np.isnan(tuning.loss).sum())
    if json:
        extra = {"rmse_before": before["rmse"], "status_before": before["status"]}
        print_json(after | extra | {"tuning_seconds": seconds, "windows_lost": lost})
    else:
        rows = [
            [name, getattr(start.filter, name) or tuning.history[name][0].tolist(), value]
            for name, value in values.items()
        ]
        rows += [
            [name, tuning.history[name][0].tolist(), value.tolist()]
            for name, value in tuning.values.items()
            if name.startswith("terms.")
        ]
        rows += [[name, before[name], after[name]] for name in ("rmse", "spread", "log_likelihood")]
        title = f"{len(tuning.loss)} steps on seed {start.seed} in {seconds:.1f} s, "
        title += f"{lost} blown up; scored on seed {start.seed + 1}"
        print_table(title, ("", "before", "after"), rows)
    return exit_status(after["status"])


def _leaf_names(
    leaves: str | None, experiment: Experiment, filter: FilterSettings
) -> list[str] | None:
    """None stands for all that the filter has."""
    if leaves is None:
        return [name for name in experiment.tuned_leaves if name in filter.given()] or None
    names = [name.strip().replace("-", "_") for name in leaves.split(",")]
    if unknown := set(names) - set(DEFAULT_LEAVES):
        raise ValueError(f"Unknown leaf {min(unknown)!r}; choose from {', '.join(DEFAULT_LEAVES)}.")
    return names


def _room_to_grow(experiment: Experiment, start: Settings, asked: float | None) -> Radius | None:
    """The radius out to which neighbours are found: (horizontal, vertical) if both are tapered."""
    if start.filter.radius is None:
        return asked
    usual = experiment.settings(start.filter.name, members=start.members).filter
    horizontal = asked
    if horizontal is None:
        radii = [
            radius
            for filter in (start.filter, usual)
            for radius in (filter.radius, filter.target_radius, filter.correlation_radius)
            if radius
        ]
        horizontal = _ROOM * max(float(np.max(radius)) for radius in radii)
    if experiment.space is None or start.filter.vertical_radius is None:
        return horizontal
    return horizontal, _ROOM * max(start.filter.vertical_radius, usual.vertical_radius or 0)
