"""The record of one run of an experiment, and its scores."""

import dataclasses
import math
from typing import Any

import numpy as np

from ..cycle.problem import Problem
from ..settings.network_text import digest
from .experiment import Experiment, Settings

SERIES = "error", "spread", "log_likelihood", "shrinkage", "replaced"


@dataclasses.dataclass(kw_only=True)
class Run:
    """A run, finished or not. Each series has a row for every cycle, NaN from `cycles_done` on.

    Attributes:
        settings: a `Settings`.
        times: (cycles,).
        error: root mean square over the state of (analysis mean − truth), (cycles,).
        spread: root mean square over the state of the analysis standard deviation, (cycles,).
        log_likelihood: (cycles,).
        shrinkage: γ, (cycles,).
        replaced: how many failed members were replaced, (cycles,).
        mean: the analysis mean, (cycles, state), if fields are kept.
        truth: (cycles, state), if fields are kept and there is one.
        ensemble: after the last good analysis, (members, state).
        cycles_done: how many.
        status: "ok", or what failed.
        seconds: in the compiled kernel.
        compile_seconds: tracing and compiling it.
        burn_in: as in `Experiment`.
        points: as in `Experiment`.
        shape: of the state as a field.
        memory: what the filter remembers, as in `Solution`.
    """

    settings: Settings
    times: np.ndarray
    error: np.ndarray
    spread: np.ndarray
    log_likelihood: np.ndarray
    shrinkage: np.ndarray
    replaced: np.ndarray
    mean: np.ndarray | None
    truth: np.ndarray | None
    ensemble: np.ndarray
    cycles_done: int = 0
    status: str = "ok"
    seconds: float = 0.0
    compile_seconds: float = 0.0
    burn_in: int
    points: int
    shape: tuple[int, ...]
    memory: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)

    def summary(self) -> dict[str, Any]:
        """The scores, times, status and settings, as `--json` prints them.

        `rmse` and `spread` are means over the cycles after burn-in. `error_norm` is
        √(mean over all cycles of ‖analysis mean − truth‖²). A failed run has None for each.
        """
        size, done = self.ensemble.shape[1], self.cycles_done
        scores = dict.fromkeys(("rmse", "error_norm", "spread", "log_likelihood"), math.nan)
        if self.status == "ok" and done:
            kept = slice(self.burn_in if done > self.burn_in else done // 2, done)
            scores["rmse"] = self.error[kept].mean() * math.sqrt(size / self.points)
            scores["error_norm"] = math.sqrt(size * np.mean(self.error[:done] ** 2))
            scores["spread"] = self.spread[kept].mean() * math.sqrt(size / self.points)
            scores["log_likelihood"] = self.log_likelihood[kept].mean()
        return {name: float(x) if math.isfinite(x) else None for name, x in scores.items()} | {
            "replaced": int(np.nansum(self.replaced)),
            "seconds": self.seconds,
            "compile_seconds": self.compile_seconds,
            "status": self.status,
            "settings": {
                k: digest(v) if k == "network" else v for k, v in self.settings.flat().items()
            },
        }

    @classmethod
    def _start(
        cls,
        experiment: Experiment,
        settings: Settings,
        problem: Problem,
        keep_fields: bool,
        earlier: "Run | None",
    ) -> "Run":
        ensemble = np.asarray(problem.ensemble)
        cycles, size = settings.cycles, ensemble.shape[1]
        series: dict[str, Any] = {name: np.full(cycles, np.nan) for name in SERIES}
        run = cls(
            settings=settings,
            times=np.asarray(problem.times),
            mean=np.full((cycles, size), np.nan, ensemble.dtype) if keep_fields else None,
            truth=np.asarray(problem.truth) if keep_fields and problem.truth is not None else None,
            ensemble=ensemble,
            burn_in=experiment.burn_in,
            points=experiment.points or size,
            shape=experiment.shape or (size,),
            **series,
        )
        if earlier is not None:
            done = earlier.cycles_done
            same_times = np.array_equal(earlier.times[:done], run.times[:done])
            if earlier.ensemble.shape != ensemble.shape or not same_times:
                raise ValueError(
                    "The experiment's state or times have changed since the stored run."
                )
            run.ensemble, run.cycles_done, run.seconds = earlier.ensemble, done, earlier.seconds
            run.memory = earlier.memory if done else {}
            for name in (*SERIES, "mean"):
                if getattr(run, name) is not None and getattr(earlier, name) is not None:
                    getattr(run, name)[:done] = getattr(earlier, name)[:done]
        return run
