"""Filters that `jaxda tune` trains, scored on other seeds beside a tuned LETKF."""

import dataclasses
import functools
import json
import subprocess
import sys
from typing import Any

import jax.numpy as jnp

import jaxda as da
from jaxda import experiments
from jaxda.experiments.simple import Setup
from jaxda.io import load_filter

from .harness import Bench, main, with_error
from .search import tuned

# Training is on seed 20, and the command itself scores seed 21.
SEEDS = range(8)


def _trained(bench: Bench, name: str, *flags: Any) -> tuple[da.FilterSettings, float]:
    path = bench.folder / f"{name} {' '.join(map(str, flags))}.json"
    short = ["--steps", 2, "--batch", 2, "--cycles", 12] * bench.quick
    words = "tune", name, "--filter", "learned", "--seed", 20, *flags, *short, "--out", path
    command = [sys.executable, "-m", "jaxda", *map(str, words), "--overwrite", "--json"]
    found = bench.result(
        path.stem, lambda: json.loads(subprocess.run(command, stdout=subprocess.PIPE).stdout)
    )
    return load_filter(path), found["tuning_seconds"]


def _scores(
    bench: Bench,
    experiment: experiments.Experiment,
    filter: da.FilterSettings,
    seeds: range,
    **changes: Any,
) -> str:
    settings = experiment.settings(filter, cycles=5 if bench.quick else None, **changes)

    def compute() -> list[dict]:
        return [run.summary() for run in experiments.run_seeds(experiment, settings, seeds)]

    return with_error(bench.result(f"{experiment.name} {filter!r} {changes}", compute), "rmse")


def _whole_and_parts(
    experiment: experiments.Experiment, settings: experiments.Settings
) -> list[float]:
    """A root of a mean over more variables is larger, so the rmse is also taken 40 at a time."""
    run = experiments.run(experiment, settings)
    errors = (run.mean - run.truth)[min(experiment.burn_in, settings.cycles // 2) :]
    return [
        float(da.scores.rmse(errors.reshape(-1, n), jnp.zeros((errors.size // n, n))).mean())
        for n in (400, 40)
    ]


def sparse(bench: Bench) -> None:
    name, rows = "lorenz96-sparse", []
    usual, model = experiments.named(name), da.Lorenz96(400, dt=0.03)
    origin = functools.partial(model, jnp.sin(jnp.arange(400.0) ** 2), 0.0, 30.0)
    wide = dataclasses.replace(
        usual,
        name="400 variables",
        model=model,
        problem=Setup(origin, 5, 1.0, 4),
        geometry=da.Ring(400),
    )
    for members, flags in (10, []), (5, []), (10, ["--no-use-truth"]):
        filter, seconds = _trained(bench, name, "--members", members, *flags)
        on_40 = _scores(bench, usual, filter, SEEDS, members=members)
        settings = wide.settings(filter, members=members, cycles=5 if bench.quick else None)
        each = bench.result(f"400 {filter!r}", functools.partial(_whole_and_parts, wide, settings))
        rows.append(
            [
                f"learned, from {'observations' if flags else 'the truth'}",
                members,
                on_40,
                *each,
                seconds,
            ]
        )
    for members in 10, 5:
        start = {"inflation": 1.07, "radius": 2.2 if members > 5 else 1.4}
        best = tuned(bench, name, "letkf", start, 5 if bench.quick else 5000, members=members)
        runs = bench.runs(name, "letkf", SEEDS, **best)
        label = f"letkf, inflation {best['inflation']:.3g}, radius {best['radius']:.2g}"
        rows.append([label, members, with_error(runs, "rmse"), None, None, None])
    bench.report(
        "sparse", ["filter", "N", "rmse", "on 400 variables", "40 at a time", "training (s)"], rows
    )


def ocean(bench: Bench) -> None:
    experiment, rows = experiments.named("ocean"), []
    training, shorter = experiment.training, ["--cycles", 210, "--precision", "float32"]
    for members, steps, flags in (
        (5, training["steps"], []),
        (3, 100, ["--steps", 100, "--leaves", "network", *shorter]),
    ):
        filter, _ = _trained(bench, "ocean", "--members", members, *flags)
        options = {"members": members, "precision": "float32"}
        start = experiment.settings("learned", members=members).filter
        before, after = (
            _scores(bench, experiment, own, range(2), **options) for own in (start, filter)
        )
        # In forecasts of one member through the 300 cycles, each with its adjoint; and one truth.
        runs = members * steps * training["window"] * training["batch"] / 300
        rows.append([members, before, after, round(runs)])
    bench.report("ocean", ["N", "untrained", "trained", "model runs to train"], rows)


if __name__ == "__main__":
    main("learned", __doc__, [sparse, ocean])
