"""The record of one run of an experiment, and its scores."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..cycle.problem import Problem
from ..settings.network_text import digest
from .experiment import Experiment, Settings
from .field_scores import FieldScores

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
        fields: if the geometry is a `StateSpace`, the `names` and `units` of its fields, with their
            `error` and `spread`, (cycles, fields), weighted by area. The run's own `error` and
            `spread` are then those of the field `fields.scored`.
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
    fields: FieldScores | None = None

    def summary(self) -> dict[str, Any]:
        """The scores, times, status and settings, as `--json` prints them.

        `rmse` and `spread` are means over the cycles after burn-in. `error_norm` is
        √(mean over all cycles of ‖analysis mean − truth‖²). A failed run has None for each.
        A run on a `StateSpace` also has `rmse_by_field` and `spread_by_field`.
        """
        size = self.ensemble.shape[1] if self.fields is None else self.fields.scored_size
        over_points = math.sqrt(size / self.points)
        error_norm = math.nan
        if self._has_scores:
            error_norm = math.sqrt(size * np.mean(self.error[: self.cycles_done] ** 2))
        scores: dict[str, Any] = {
            "rmse": _finite(self._after_burn_in(self.error) * over_points),
            "error_norm": _finite(error_norm),
            "spread": _finite(self._after_burn_in(self.spread) * over_points),
            "log_likelihood": _finite(self._after_burn_in(self.log_likelihood)),
        }
        if self.fields is not None:
            scores["rmse_by_field"] = self._by_field(self.fields.names, self.fields.error)
            scores["spread_by_field"] = self._by_field(self.fields.names, self.fields.spread)
        return scores | {
            "replaced": int(np.nansum(self.replaced)),
            "seconds": self.seconds,
            "compile_seconds": self.compile_seconds,
            "status": self.status,
            "settings": {
                k: digest(v) if k == "network" else v for k, v in self.settings.flat().items()
            },
        }

    @property
    def _has_scores(self) -> bool:
        return self.status == "ok" and self.cycles_done > 0

    def _after_burn_in(self, series: np.ndarray) -> float:
        if not self._has_scores:
            return math.nan
        done = self.cycles_done
        first = self.burn_in if done > self.burn_in else done // 2
        return series[first:done].mean()

    def _by_field(self, names: Sequence[str], series: np.ndarray) -> dict[str, float | None]:
        return {
            name: _finite(self._after_burn_in(column))
            for name, column in zip(names, series.T, strict=True)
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
        if experiment.space is not None:
            run.fields = FieldScores.blank(experiment.space, experiment.scored_field, cycles)
            run.points = run.fields.scored_size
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
            _resume_fields(run.fields, earlier.fields, done)
        return run


def _finite(score: float) -> float | None:
    return float(score) if math.isfinite(score) else None


def _resume_fields(fields: FieldScores | None, stored: FieldScores | None, done: int) -> None:
    if fields is None and stored is None:
        return
    if fields is None or stored is None or not fields.is_like(stored):
        raise ValueError("The experiment's fields have changed since the stored run.")
    fields.error[:done] = stored.error[:done]
    fields.spread[:done] = stored.spread[:done]
