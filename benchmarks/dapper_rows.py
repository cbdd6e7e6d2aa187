"""DAPPER on its own published setups, keeping only the rmse. It runs without jaxda.

The argument is a JSON object. The answer is a line of JSON for each seed.
"""

import collections
import importlib
import json
import sys
import time
from typing import Any

import numpy as np


class Errors:
    """Stands in for DAPPER's statistics, which take most of its time."""

    def __init__(self, truth: np.ndarray) -> None:
        self.truth, self.rmse = truth, {}

    def assess(self, step: int, cycle: int | None = None, stage: str = "a", **state: Any) -> None:
        if cycle is not None and "a" in (stage or "a"):
            mean = state["mu"] if "mu" in state else np.average(state["E"], 0, state.get("w"))
            self.rmse[cycle] = np.sqrt(np.mean((mean - self.truth[step]) ** 2))

    def __getattr__(self, name: str) -> "Ignored":
        return Ignored()


class Ignored(collections.defaultdict):
    def __call__(self, *_: Any, **__: Any) -> None: ...

    def __getattr__(self, name: str) -> "Ignored":
        return self


def run(task: dict[str, Any]) -> None:
    answers, sys.stdout = sys.stdout, sys.stderr
    import dapper
    import dapper.da_methods as methods
    import dapper.mods as modelling
    import dapper.tools.progressbar

    dapper.tools.progressbar.disable_progbar = True
    setup = importlib.import_module(f"dapper.mods.{task['setup']}").HMM
    steps = task.get("steps", setup.tseq.dko)
    setup.tseq = modelling.Chronology(setup.tseq.dt, dko=steps, Ko=task["cycles"] - 1, BurnIn=0)
    for seed in task["seeds"]:
        dapper.set_seed(seed + 1)
        truth, values = setup.simulate()
        method = getattr(methods, task["method"])(**task["arguments"])
        method.stats = errors = Errors(truth)
        began = time.perf_counter()
        method._assimilate(setup, truth, values)
        seconds = (time.perf_counter() - began) / task["cycles"]
        rmse = np.mean([error for cycle, error in errors.rmse.items() if cycle >= task["burn_in"]])
        print(json.dumps({"rmse": rmse, "seconds": seconds}), file=answers, flush=True)


if __name__ == "__main__":
    run(json.loads(sys.argv[1]))
