"""jaxda beside DAPPER, DAPPER's Fortran QG model and pyteda, on the same input, in turns."""

import contextlib
import itertools
import json
import os
import statistics
import subprocess
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import psutil

import jaxda as da
from jaxda import experiments
from jaxda.cycle.advance import advance
from jaxda.foundation.devices import as_mesh

from .harness import Bench, interleaved, main, no_kernel_cache, seconds
from .peer_setup import prepare

SIZE, MEMBERS, OBSERVED = 127**2, 80, 14_516
Ours = Callable[[], dict[str, float]]


class Race:
    """One peer process, and the folder in which it finds its input."""

    def __init__(self, folder: Path, worker: subprocess.Popen, repeats: int) -> None:
        self.folder, self.worker, self.repeats = folder, worker, repeats
        self.numbers = itertools.count()

    def _ask(self, task: str, label: str, threads: int) -> dict[str, float]:
        print(task, label, threads, file=self.worker.stdin, flush=True)
        answer = json.loads(self.worker.stdout.readline())
        # The peer's BLAS threads spin for a while after its turn, on the cores that ours needs.
        while psutil.Process(self.worker.pid).cpu_percent(0.1) > 0:
            pass
        return answer

    def run(
        self,
        task: str,
        ours: Ours,
        inputs: list[dict[str, Any]],
        tolerance: float,
        repeats: int | None = None,
    ) -> dict[str, Any]:
        """Give the peer its fastest input and thread count, then take turns and compare results."""
        trials = {}
        for data in inputs:
            label = f"{task}{next(self.numbers)}"
            np.savez(self.folder / f"{label}.npz", **data)
            # Where the peer has a process for each core, more threads only get in the way.
            cores = os.cpu_count()
            for threads in [1] if task in ("forecast", "ocean") else [cores, 1, cores]:
                trials[label, threads] = self._ask(task, label, threads)["seconds"]
        best = min(trials, key=trials.get)
        first = ours()
        turns = [(self._ask(task, *best), ours()) for _ in range(repeats or self.repeats)]
        theirs, own = turns[-1]
        if abs(own["check"] / theirs["check"] - 1) > tolerance:
            raise SystemExit(
                f"{task}: the two sides disagree, {own['check']} and {theirs['check']}."
            )
        peer, jaxda = (
            statistics.median(turn[side]["seconds"] for turn in turns) for side in (0, 1)
        )
        compilation = first.get("compile_seconds", max(0.0, first["seconds"] - jaxda))
        return {
            "peer": peer,
            "jaxda": jaxda,
            "compilation": compilation,
            "checks": [theirs["check"], own["check"]],
        }


@contextlib.contextmanager
def _race(bench: Bench) -> Iterator[Race]:
    folder = Path(__file__).parent / "out" / "peer-environment"
    command = [prepare(folder), Path(__file__).with_name("peer_worker.py")]
    environment = os.environ | {
        "DAPPER_DATA_ROOT": str(folder),
        "DAPPER_LIVEPLOTTING": "no",
        "MPLBACKEND": "Agg",
    }
    # Settings that hold NumPy back on this machine must not handicap the peers.
    environment = {k: v for k, v in environment.items() if not k.startswith("OPENBLAS_")}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=folder, env=environment, **pipes) as worker:
        yield Race(folder, worker, 1 if bench.quick else 5)


def _timed(call: Callable[[], Any], check: Callable[[Any], Any]) -> Ours:
    def ours() -> dict[str, float]:
        results = []
        duration = seconds(lambda: results.append(call()) or results)
        return {"seconds": duration, "check": float(check(np.asarray(results[0])))}

    return ours


def _forecast(race: Race) -> dict[str, Any]:
    experiment = experiments.named("ocean")
    ensemble = experiment.build_problem(experiment.settings("letkf", members=24, cycles=1)).ensemble
    step = jax.jit(lambda model, x, end: advance(model, x, 0 * end, end, as_mesh(True)))
    ours = _timed(
        lambda: step(experiment.model, ensemble, 5.0), lambda x: np.linalg.norm(x - ensemble)
    )
    return race.run("forecast", ours, [{"ensemble": ensemble}], 1e-3)


def _analysis(
    race: Race, task: str, filter: da.AbstractFilter, tolerance: float, **options: Any
) -> dict[str, Any]:
    rng = np.random.default_rng(0)
    fields = rng.normal(size=(MEMBERS + 1, SIZE))
    indices = np.sort(rng.permutation(SIZE)[:OBSERVED])
    data = {"ensemble": fields[1:], "indices": indices, "values": fields[0, indices], "std": 0.1}
    observation = da.Observation(data["values"], da.Select(indices), da.DiagonalNoise(std=0.1))
    ensemble, key = jnp.asarray(fields[1:]), jax.random.key(0)
    ours = _timed(
        lambda: filter.analyse(ensemble, observation, key=key).ensemble,
        lambda x: np.linalg.norm(x.mean(0) - fields[1:].mean(0)),
    )
    return race.run(task, ours, [data | options], tolerance)


def _cycled(
    race: Race,
    name: str,
    filter: str,
    cycles: int,
    burn_in: int,
    repeats: int,
) -> dict[str, Any]:
    experiment = experiments.named(name)
    settings = experiment.settings(filter, cycles=cycles)
    problem = experiment.build_problem(settings)
    data = {
        "ensemble": problem.ensemble,
        "truth": problem.truth,
        "times": problem.times,
        "burn_in": burn_in,
        "values": problem.observations.values,
        "indices": problem.observations.operator.indices,
    }

    def ours() -> dict[str, float]:
        run = experiments.run(experiment, settings, keep_fields=False, devices=True)
        # DAPPER finds each cycle's neighbours as it goes, so our search counts too.
        search = seconds(lambda: experiment.build_filter(settings).prepare(problem.observations))
        return run.summary() | {
            "seconds": run.seconds + search,
            "check": run.error[burn_in:].mean(),
        }

    inputs = [
        data | {"parallel": parallel}
        for parallel in ((False, True) if name == "ocean" else (False,))
    ]
    return race.run(name, ours, inputs, 0.05, repeats)


def _product_rate() -> float:
    matrix = jnp.ones((2000, 2000))
    return 2 * 2000**3 / interleaved({"product": lambda: matrix @ matrix}, 5)["product"]


def peers(bench: Bench) -> None:
    stretch, lorenz_cycles = (2, 1000) if bench.quick else (10, 5000)
    with _race(bench) as race, no_kernel_cache():
        works = {
            "QG 127², 24 members, 4 steps": ("Fortran", lambda: _forecast(race)),
            "lorenz96, ETKF, whole run": (
                "DAPPER",
                lambda: _cycled(race, "lorenz96", "etkf", lorenz_cycles, 400, repeats=3),
            ),
            "FullSpaceEnKF analysis": (
                "pyteda",
                lambda: _analysis(race, "shrinkage", da.FullSpaceEnKF(), 0.01),
            ),
            "ETKF analysis": (
                "DAPPER",
                lambda: _analysis(race, "etkf", da.ETKF(), 1e-9, sparse=False),
            ),
            "the same, with a sparse R": (
                "DAPPER, helped",
                lambda: _analysis(race, "etkf", da.ETKF(), 1e-9, sparse=True),
            ),
            f"ocean, letkf, {stretch} cycles": (
                "DAPPER",
                lambda: _cycled(race, "ocean", "letkf", stretch, 0, repeats=2),
            ),
        }
        results = {
            work: (peer, bench.result(work, compute)) for work, (peer, compute) in works.items()
        }
    rows = [
        [
            work,
            peer,
            r["peer"],
            r["jaxda"],
            r["peer"] / r["jaxda"],
            r["compilation"],
            "{:.4g} / {:.4g}".format(*r["checks"]),
        ]
        for work, (peer, r) in results.items()
    ]

    header = (
        "work",
        "peer",
        "peer (s)",
        "jaxda (s)",
        "ratio",
        "compilation (s)",
        "results, peer / jaxda",
    )
    bench.report("peers", header, rows)

    # ETKF: VᵀV and the update. FullSpaceEnKF: also the Gram matrix, ΠᵀΓ⁻¹D and Z.
    rate = bench.result("product rate", _product_rate)
    products = {"ETKF": (1, 1), "FullSpaceEnKF": (3, 2)}
    floors = []
    for name, (on_observations, on_state) in products.items():
        floor = 2 * MEMBERS**2 * (on_observations * OBSERVED + on_state * SIZE) / rate
        taken = results[f"{name} analysis"][1]["jaxda"]
        floors.append([name, 1e3 * taken, 1e3 * floor, taken / floor])
    bench.report(
        "floors", ["analysis", "ms", f"floor at {rate / 1e9:.0f} GFLOP/s (ms)", "ratio"], floors
    )


if __name__ == "__main__":
    main("peers", __doc__, [peers])
