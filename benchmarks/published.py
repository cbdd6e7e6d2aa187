"""Scores that DAPPER publishes, with jaxda's and DAPPER's own on this machine."""

import functools
import json
import os
import statistics
import subprocess
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxda as da
from jaxda import experiments

from .harness import Bench, main, mean_of, with_error
from .peer_setup import dapper_python

SEEDS = range(8)
SETUPS = {
    "lorenz63": ("Lorenz63.sakov2012", 25),
    "lorenz63-anderson": ("Lorenz63.anderson2010rhf", 12),
    "lorenz96": ("Lorenz96.sakov2008", 1),
    "lorenz96-every-4": ("Lorenz96.sakov2008", 4),
    "lorenz96-every-12": ("Lorenz96.sakov2008", 12),
    "lorenz96-spantini": ("Lorenz96.spantini2019", 20),
    "kuramoto": ("KS.bocquet2019", 2),
}


class Row(NamedTuple):
    experiment: str
    filter: str
    published: float
    changes: dict[str, Any]
    method: str = ""  # DAPPER's
    arguments: dict[str, Any] | None = None


def _ensemble(members: int, inflation: float, rotate: bool = True, **more: Any) -> dict[str, Any]:
    return {"N": members, "infl": inflation, "rot": rotate, **more}


ROWS = [
    Row("lorenz63", "enkf", 0.56, {}),
    Row("lorenz63", "etkf", 0.60, {}),
    Row("lorenz63", "enkf-n", 0.54, {}),
    Row("lorenz63", "var3d", 1.04, {}, "Var3D", {"xB": 0.1}),
    Row("lorenz63", "ienks", 0.31, {}, "iEnKS", _ensemble(10, 1.02, upd_a="Sqrt")),
    Row("lorenz63", "pf", 0.38, {}, "PartFilt", {"N": 100, "reg": 2.4, "NER": 0.3}),
    Row("lorenz63", "pf", 0.28, {"members": 800}, "PartFilt", {"N": 800, "reg": 0.9, "NER": 0.2}),
    Row("lorenz63-anderson", "eakf", 0.87, {}, "EnKF", _ensemble(20, 1.01, upd_a="Serial")),
    Row("lorenz63-anderson", "rhf", 0.94, {"inflation": 0.95}, "RHF", _ensemble(50, 0.95)),
    Row("lorenz63-anderson", "rhf", 0.94, {}),
    Row("lorenz96", "enkf", 0.22, {}),
    Row("lorenz96", "denkf", 0.18, {}),
    Row("lorenz96", "etkf", 0.18, {}),
    Row("lorenz96", "enkf-du", 0.21, {}),
    Row("lorenz96", "letkf", 0.22, {}),
    Row("lorenz96", "var3d", 0.41, {}, "Var3D", {"xB": 0.02}),
    Row("lorenz96", "eakf", 0.23, {}, "SL_EAKF", _ensemble(7, 1.07, loc_rad=6)),
    Row(
        "lorenz96-every-4", "var4d", 0.46, {"lag": 1, "scale": 0.2}, "Var4D", {"Lag": 1, "xB": 0.2}
    ),
    Row(
        "lorenz96-every-4",
        "var4d",
        0.37,
        {"lag": 4, "scale": 0.02},
        "Var4D",
        {"Lag": 4, "xB": 0.02},
    ),
    Row("lorenz96-every-12", "ienks", 0.46, {}, "iEnKS", _ensemble(25, 1.2, upd_a="Sqrt")),
    Row("lorenz96-spantini", "letkf", 1.0, {}, "LETKF", _ensemble(40, 1.1, False, loc_rad=4)),
    Row(
        "lorenz96-spantini",
        "ienks",
        0.52,
        {},
        "iEnKS",
        _ensemble(40, 1.1, False, upd_a="Sqrt", Lag=2),
    ),
    Row("kuramoto", "letkf", 0.14, {"members": 6}, "LETKF", _ensemble(6, 1.06, loc_rad=25 / 1.82)),
    Row("kuramoto", "letkf", 0.11, {}, "LETKF", _ensemble(16, 1.02, loc_rad=51 / 1.82)),
]


def _dapper(row: Row, cycles: int, burn_in: int) -> dict[str, float]:
    folder, (setup, steps) = (
        Path(__file__).parent / "out" / "peer-environment",
        SETUPS[row.experiment],
    )
    task = {"setup": setup, "steps": steps, "method": row.method, "arguments": row.arguments}
    task |= {"cycles": cycles, "burn_in": burn_in, "seeds": [0]}
    command = [dapper_python(folder), Path(__file__).with_name("dapper_rows.py"), json.dumps(task)]
    quiet = os.environ | {"DAPPER_DATA_ROOT": str(folder), "MPLBACKEND": "Agg"}
    return json.loads(subprocess.check_output(command, env=quiet, stdin=subprocess.DEVNULL))


def _seconds_a_cycle(runs: list[dict]) -> float:
    return statistics.median(run["seconds"] / run["settings"]["cycles"] for run in runs)


def scores(bench: Bench) -> None:
    rows = []
    for row in ROWS[: 1 if bench.quick else None]:
        runs = bench.runs(
            row.experiment, row.filter, SEEDS, cycles=5 if bench.quick else None, **row.changes
        )
        changes = "".join(f", {name} {x}" for name, x in row.changes.items() if name != "members")
        ours, theirs = _seconds_a_cycle(runs), [None] * 2
        if row.method:
            # DAPPER gets fewer cycles, and one seed.
            burn_in = min(200, experiments.named(row.experiment).burn_in)
            cycles = burn_in + (300 if ours > 2e-3 else 600 if ours > 5e-4 else 1500)
            peer = bench.result(f"DAPPER {row}", functools.partial(_dapper, row, cycles, burn_in))
            theirs = [peer["rmse"], peer["seconds"] / ours]
        label = [row.experiment, row.filter + changes, runs[0]["settings"]["members"]]
        median = float(np.median([run["rmse"] or np.inf for run in runs]))
        rows.append(
            [
                *label,
                f"{row.published:.2f}",
                with_error(runs, "rmse"),
                median,
                theirs[0],
                1e3 * ours,
                theirs[1],
            ]
        )
    header = (
        "experiment",
        "filter",
        "N",
        "published",
        "jaxda",
        "median",
        "DAPPER here",
        "ms a cycle",
        "times as fast",
    )
    bench.report("scores", header, rows)


def ocean(bench: Bench) -> None:
    short = {"precision": "float32", "cycles": 2 if bench.quick else 50}
    runs = bench.runs("ocean", "eakf", SEEDS, **short | {"cycles": 2 if bench.quick else 130})
    experiment = experiments.named("ocean-model-error")

    def forecast_error(seed: int) -> dict[str, float | None]:
        settings = experiment.settings("letkf", seed=seed, **short)
        problem = experiment.build_problem(settings)
        data, save = (
            (problem.ensemble, problem.observations),
            da.Save(mean=False, forecast_mean=True),
        )
        run = da.assimilate(
            experiment.model, experiment.build_filter(settings), *data, times=problem.times,
            key=jax.random.key(seed), save=save, throw=False, likelihood=False,
        )  # fmt: skip
        errors = da.scores.rmse(run.forecast_mean, problem.truth) * 127 / 129
        burn_in = min(experiment.burn_in, settings.cycles // 2)
        return {"rmse": float(errors[burn_in:].mean()) if run.status.ok else None}

    forecasts = [
        bench.result(f"Counillon {s}", functools.partial(forecast_error, s)) for s in SEEDS
    ]
    rows = [
        ["ocean", "eakf", 25, "0.58", with_error(runs, "rmse")],
        ["ocean-model-error, forecast", "letkf", 25, "1.11", with_error(forecasts, "rmse")],
    ]
    bench.report("ocean", ["experiment", "filter", "N", "published", "jaxda"], rows)


def nonlinearity(bench: Bench) -> None:
    """Lorenz-96, observed ever less often. Each method has the best of three settings."""
    gaps, rows = {"lorenz96": 0.05, "lorenz96-every-4": 0.2, "lorenz96-every-12": 0.6}, []
    figure = Figure((11, 3.6), layout="constrained")
    for axes, (name, gap) in zip(figure.subplots(1, 3, sharey=True), gaps.items(), strict=True):
        for number, filter in enumerate(("var3d", "var4d", "etkf", "letkf", "ienks")):
            usual, cycles = (
                experiments.named(name).settings(filter).filter,
                5 if bench.quick else 600,
            )
            if usual.scale:
                trials = [{"scale": usual.scale * factor} for factor in (0.4, 1, 2.5)]
            else:
                trials = [{"inflation": 1 + (usual.inflation - 1) * f} for f in (0.6, 1, 1.7)]
            best = min(
                trials,
                key=lambda own: (
                    mean_of(bench.runs(name, filter, range(8, 11), cycles=cycles, **own), "rmse")
                    or 9
                ),
            )
            runs = bench.runs(name, filter, range(3), cycles=cycles, **best)
            point = (
                1e3 * _seconds_a_cycle(runs),
                float(np.median([run["rmse"] or 9 for run in runs])),
            )
            axes.loglog(*point, "sD^vo"[number], color=f"C{number}", label=filter)
            rows.append([gap, filter, runs[0]["settings"]["members"], best, *point])
        axes.set(title=f"Observed every {gap}", xlabel="ms a cycle", xlim=(0.02, 20))
        axes.set_yticks(ticks := [0.15, 0.2, 0.3, 0.5, 1, 2], map(str, ticks))
        axes.minorticks_off()
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("rmse")
    figure.axes[0].legend(loc="upper left")
    figure.savefig(bench.folder / "nonlinearity.png", dpi=100)
    bench.report("nonlinearity", ["every", "method", "N", "setting", "ms a cycle", "rmse"], rows)


if __name__ == "__main__":
    main("published", __doc__, [scores, ocean, nonlinearity])
