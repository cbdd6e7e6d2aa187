"""The global atmosphere: one search for every filter's settings, then scores on other seeds."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

import jaxda as da
from jaxda import experiments

from .harness import Bench, main, with_error

TUNING_SEED = 7
SCORING_SEEDS = 0, 1
TRIALS = 10
# Each trial starts afresh, since much of the error is that of finding the flow in the first weeks.
TRIAL_CYCLES = 96
SCORED_CYCLES = 36  # the last of a trial
# A setting is first multiplied or divided by this, and in each later sweep by the last step's root.
FIRST_STEP = 1.3
# These stay between 0 and 1, so it is their odds that are stepped.
FRACTIONS = "rtps", "shrinkage"
# Neighbours are found once, out to this times the starting radii, so that no trial compiles anew.
ROOM = 1.35
LOST = 100.0  # m/s, the score of a trial that fails

Point = dict[str, float]


class Entry(NamedTuple):
    filter: str
    members: int
    start: Point  # the searched settings, in the order in which they are tried

    @property
    def label(self) -> str:
        return f"{self.filter}:{self.members}"


# The starts are the best settings of earlier searches.
ENTRIES = [
    Entry("denkf", 5, {"rtps": 0.5, "radius": 490.0, "vertical_radius": 0.4}),
    Entry("denkf", 10, {"rtps": 0.55, "radius": 830.0, "vertical_radius": 0.4}),
    Entry("letkf", 5, {"rtps": 0.85, "radius": 520.0, "vertical_radius": 0.35}),
    Entry("letkf", 10, {"rtps": 0.75, "radius": 900.0, "vertical_radius": 0.5}),
    Entry(
        "enkf-ls",
        5,
        {
            "rtps": 0.45,
            "radius": 1000.0,
            "shrinkage": 0.98,
            "vertical_radius": 0.6,
            "correlation_radius": 845.0,
        },
    ),
]


def _stepped(name: str, value: float, factor: float) -> float:
    if name in FRACTIONS:
        odds = value / (1 - value) * factor**2
        return round(odds / (1 + odds), 3)
    return float(f"{value * factor:.3g}")


def coordinate_search(
    score: Callable[[Point], float], start: Point, trials: int, limits: Point
) -> Point:
    """The best of so many points. Each differs from the best so far in one setting."""
    scores = {tuple(start.values()): score(start)}
    best = start

    def improves(name: str, factor: float) -> bool:
        nonlocal best
        value = _stepped(name, best[name], factor)
        point = best | {name: min(value, limits.get(name, np.inf))}
        key = tuple(point.values())
        if key in scores or len(scores) >= trials:
            return False
        scores[key] = score(point)
        if scores[key] >= scores[tuple(best.values())]:
            return False
        best = point
        return True

    step = FIRST_STEP
    # Steps below 1% are lost in the rounding to three digits.
    while len(scores) < trials and step > 1.01:
        for name in start:
            for factor in step, 1 / step:
                if improves(name, factor):
                    while improves(name, factor):
                        pass
                    break
        step **= 0.5
    return best


@functools.cache
def _experiment() -> experiments.Experiment:
    return experiments.named("atmosphere")


@eqx.filter_jit
def _assimilate(*arguments: Any, **keywords: Any) -> da.Solution:
    return da.assimilate(*arguments, **keywords, likelihood=False, throw=False)


def _searched(bench: Bench, entry: Entry) -> Point:
    experiment = _experiment()
    length = 2 if bench.quick else TRIAL_CYCLES
    shared = {"members": entry.members, "seed": TUNING_SEED, "cycles": length}
    problem = experiment.build_problem(experiment.settings(entry.filter, **shared))
    widest = round(ROOM * max(entry.start["radius"], entry.start.get("correlation_radius", 0)), 0)
    tallest = round(ROOM * entry.start["vertical_radius"], 2)
    limits = {"radius": widest, "correlation_radius": widest, "vertical_radius": tallest}

    def filter_at(point: Point) -> da.AbstractFilter:
        settings = experiment.settings(entry.filter, **shared, **point)
        return experiment.build_filter(settings, max_radius=(widest, tallest))

    observations = filter_at(entry.start).prepare(problem.observations)

    def trial(point: Point) -> float:
        solution = _assimilate(
            experiment.model, filter_at(point), problem.ensemble, observations, times=problem.times
        )
        if not solution.status.ok:
            return LOST
        errors = da.scores.rmse_by_field(solution.mean, problem.truth, experiment.space)
        return float(errors["u"][-SCORED_CYCLES:].mean())

    def score(point: Point) -> float:
        return bench.result(f"trial {entry.label} {point}", lambda: trial(point))

    return coordinate_search(score, entry.start, 2 if bench.quick else TRIALS, limits)


def _entries(bench: Bench) -> list[Entry]:
    return [entry for entry in ENTRIES if bench.options.only in (None, entry.label)]


def _in_words(settings: dict[str, Any], entry: Entry) -> str:
    return ", ".join(f"{name.replace('_', ' ')} {settings[name]:g}" for name in entry.start)


def search(bench: Bench) -> None:
    """The settings that the experiment should carry."""
    rows = [
        [entry.filter, entry.members, _in_words(_searched(bench, entry), entry)]
        for entry in _entries(bench)
    ]
    bench.report("search", ["filter", "members", "settings"], rows)


def scores(bench: Bench) -> None:
    """The scores of the settings that it does carry."""
    experiment = _experiment()
    rows = []
    for entry in _entries(bench):
        cycles = 2 if bench.quick else None
        settings = experiment.settings(entry.filter, members=entry.members, cycles=cycles)

        def compute(settings: experiments.Settings = settings) -> list[dict]:
            runs = experiments.run_seeds(experiment, settings, SCORING_SEEDS, likelihood=False)
            return [run.summary() for run in runs]

        summaries = bench.result(f"scores {settings.flat()}", compute)
        by_field = [summary["rmse_by_field"] for summary in summaries]
        rows.append(
            [
                entry.filter,
                entry.members,
                *(with_error(by_field, name) for name in ("u", "T", "ps")),
                with_error(summaries, "spread"),
                _in_words(settings.flat(), entry),
            ]
        )
    header = "filter", "members", "u (m/s)", "T (K)", "ps (Pa)", "spread of u", "settings"
    bench.report("scores", header, rows)


if __name__ == "__main__":
    main(
        "atmosphere",
        __doc__,
        [search, scores],
        lambda parser: parser.add_argument("--only", help="one entry, such as letkf:10"),
    )
