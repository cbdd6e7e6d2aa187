"""Running an experiment, for one seed or a batch of them.

A run is one compiled scan, called on about twenty stretches in turn. Between them the host can
show progress, store the run or stop at a failure, and the kernel needs no callback.
"""

import dataclasses
import time
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from .. import scores
from ..cycle.assimilate import assimilate
from ..cycle.forcing import rows_of
from ..cycle.problem import Problem
from ..cycle.scan import starting_memory
from ..cycle.solution import Save, Solution
from ..filters.base import AbstractFilter, warn_of_likelihood
from ..foundation.arrays import floats_as_arrays
from ..foundation.devices import Devices, as_mesh, map_in_batches
from ..foundation.status import raise_on_failure
from ..inflation.base import Memory
from ..models.calling import Model
from ..state.space import StateSpace
from .experiment import Experiment, Settings, keys
from .record import SERIES, Run

_STRETCHES = 20
# A smaller ensemble is not worth splitting across devices.
_SMALL_ENSEMBLE = 2**15


class _Options(NamedTuple):
    keep_fields: bool
    replace_failed: bool
    likelihood: bool


def run(
    experiment: Experiment,
    settings: Settings,
    *,
    keep_fields: bool = True,
    resume: Run | None = None,
    observer: Callable[[Run], None] | None = None,
    devices: Devices = None,
) -> Run:
    """Run an experiment. A numerical failure ends it early, and is told in `Run.status`.

    Args:
        experiment: such as `named("lorenz96")`.
        settings: from `experiment.settings(...)`.
        keep_fields: keep the analysis mean and the truth of every cycle.
        resume: an unfinished or shorter run with the same settings, to go on from.
        observer: called with the run so far, about twenty times.
        devices: as for `assimilate`.
    """
    if resume is not None:
        _require_same_settings(resume, settings)
    problem = experiment.build_problem(settings)
    if resume is not None and resume.cycles_done and problem.carried is not None:
        raise ValueError("A stored run does not hold the members' `carried`, so it cannot go on.")
    latest = resume
    options = _Options(keep_fields, bool(settings.replace_failed), likelihood=True)
    for (latest,) in _stretches(experiment, [settings], [problem], options, resume, devices):
        if observer is not None:
            observer(latest)
    assert latest is not None
    return latest


def run_seeds(
    experiment: Experiment,
    settings: Settings,
    seeds: Sequence[int],
    *,
    observer: Callable[[Sequence[Run]], None] | None = None,
    devices: Devices = None,
    likelihood: bool = True,
) -> list[Run]:
    """Run one batch over the seeds, split across `devices`. No fields are kept.

    `observer` is called with the runs so far. A run's seconds are its share of the batch's.
    `likelihood=False` saves the cost of the log-likelihood, which is then NaN.
    """
    each = [dataclasses.replace(settings, seed=seed) for seed in seeds]
    problems = [experiment.build_problem(one) for one in each]
    runs: list[Run] = []
    options = _Options(False, bool(settings.replace_failed), likelihood)
    for runs in _stretches(experiment, each, problems, options, None, devices):
        if observer is not None:
            observer(runs)
    return runs


def worthwhile(devices: Devices, ensemble: Array) -> Devices:
    """The devices, unless the ensemble is too small to gain from being split."""
    return devices if ensemble.size >= _SMALL_ENSEMBLE else None


def _require_same_settings(stored: Run, settings: Settings) -> None:
    old, new = stored.settings.flat(), settings.flat()
    for name in sorted((old.keys() | new.keys()) - {"cycles"}):
        if old.get(name) != new.get(name):
            raise ValueError(
                f"The stored run has {name} {old.get(name)!s:.40}, and cannot go on at "
                f"{new.get(name)!s:.40}."
            )
    if stored.cycles_done > settings.cycles:
        raise ValueError(f"The stored run has {stored.cycles_done} cycles, past {settings.cycles}.")


def _stretches(
    experiment: Experiment,
    each: list[Settings],
    problems: list[Problem],
    options: _Options,
    resume: Run | None,
    devices: Devices,
) -> Iterator[list[Run]]:
    settings = each[0]
    model, filter = floats_as_arrays(
        (experiment.build_model(settings), experiment.build_filter(settings))
    )
    runs, batches = {}, {}
    for index, (one, problem) in enumerate(zip(each, problems, strict=True)):
        prepared = filter.prepare(floats_as_arrays(problem.observations))
        data = eqx.tree_at(lambda p: p.observations, problem, prepared), keys(one)[1]
        # Seeds whose neighbour tables differ in size cannot share a batch.
        shapes = tuple(np.shape(leaf) for leaf in jax.tree.leaves(data))
        batches.setdefault(shapes, {})[index] = data
        runs[index] = Run._start(experiment, one, problem, options.keep_fields, resume)

    first = runs[0].cycles_done
    left = settings.cycles - first
    length = max(k for k in range(1, -(-settings.cycles // _STRETCHES) + 1) if left % k == 0)
    for batch in batches.values():
        parts = [eqx.partition(data, eqx.is_array) for data in batch.values()]
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *(arrays for arrays, _ in parts))
        fixed = model, filter, experiment.space, stacked, parts[0][1], length, options, devices
        ensembles = np.stack([runs[index].ensemble for index in batch])
        memories = [
            runs[index].memory or _first_memory(model, filter, runs[index], problems[index])
            for index in batch
        ]
        memory = jax.tree.map(lambda *leaves: np.stack(leaves), *memories)
        carried = ensembles, memory, stacked[0].carried
        began = time.perf_counter()
        kernel = _stretch.lower(np.array(0, np.int32), carried, *fixed).compile()  # pyright: ignore[reportFunctionMemberAccess]
        for index in batch:
            runs[index].compile_seconds = (time.perf_counter() - began) / len(batch)
        for done in range(first, settings.cycles, length):
            began = time.perf_counter()
            solutions = jax.device_get(kernel(np.array(done, np.int32), carried, *fixed))
            carried = solutions.ensemble, solutions.memory, solutions.carried
            seconds = (time.perf_counter() - began) / len(batch)
            for place, index in enumerate(batch):
                solution = jax.tree.map(lambda leaf, place=place: leaf[place], solutions)
                _extend(runs[index], solution, seconds)
            yield list(runs.values())
            if all(runs[index].status != "ok" for index in batch):
                break


def _extend(run: Run, solution: Solution, seconds: float) -> None:
    if run.status != "ok":
        return
    status, done = solution.status, run.cycles_done
    if status.is_bad_input:
        raise_on_failure(status, None)
    good = len(solution.log_likelihood) if status.ok else int(status.cycle) - done
    cycles = slice(done, done + good)
    values = vars(solution) | solution.saved
    if run.fields is not None:
        run.fields.error[cycles] = values["error"][:good]
        run.fields.spread[cycles] = values["spread"][:good]
        column = run.fields.names.index(run.fields.scored)
        values["error"] = values["error"][:, column]
        values["spread"] = values["spread"][:, column]
    for name in (*SERIES, "mean"):
        if values[name] is not None:
            getattr(run, name)[cycles] = values[name][:good]
    run.ensemble = np.asarray(solution.ensemble)
    run.memory = {name: np.asarray(value) for name, value in solution.memory.items()}
    run.cycles_done = done + good
    warn_of_likelihood(solution.likelihood_converged, status)
    run.status = str(status)
    run.seconds += seconds


def _first_memory(model: Model, filter: AbstractFilter, run: Run, problem: Problem) -> Memory:
    t0 = jnp.zeros((), run.times.dtype)
    return starting_memory(model, filter, jnp.asarray(run.ensemble), t0, problem.forcing)


def _distance(first: Array, second: Array, space: StateSpace | None) -> Array:
    """The root mean square difference, (cycles,); on a space, by field, (cycles, fields)."""
    if space is None:
        return scores.rmse(first, second)
    by_field = scores.rmse_by_field(first, second, space)
    return jnp.stack([by_field[name] for name in space.spans], -1)


@eqx.filter_jit
def _stretch(
    done: Array,
    carried: tuple[Array, Memory, PyTree],
    model: Model,
    filter: AbstractFilter,
    space: StateSpace | None,
    stacked: tuple[Problem, PRNGKeyArray],
    structure: PyTree,
    length: int,
    options: _Options,
    devices: Devices,
) -> Solution:
    alone = len(carried[0]) == 1

    def one(done: Array, model: Model, filter: AbstractFilter, item: tuple) -> Solution:
        cycles = done + jnp.arange(length)
        problem, key = eqx.combine(item[1], structure)
        truth = None if problem.truth is None else problem.truth[cycles]
        ensemble, memory, members_carried = item[0]
        solution = assimilate(
            model,
            filter,
            ensemble,
            problem.observations.at(cycles),
            times=problem.times[cycles],
            key=key,
            t0=jnp.where(done > 0, problem.times[done - 1], 0),
            first_cycle=done,
            save=Save(mean=True, spread=True),
            memory=memory,
            forcing=rows_of(problem.forcing, cycles),
            carried=members_carried,
            replace_failed=options.replace_failed,
            likelihood=options.likelihood,
            throw=False,
            devices=worthwhile(devices, ensemble) if alone else None,
        )
        spread = _distance(solution.spread, jnp.zeros_like(solution.spread), space)
        error = spread * jnp.nan if truth is None else _distance(solution.mean, truth, space)
        saved = {"error": error, "spread": spread}
        mean = solution.mean if options.keep_fields else None
        return dataclasses.replace(solution, mean=mean, spread=None, saved=saved)

    if alone:
        return jax.tree.map(
            lambda x: x[None],
            one(done, model, filter, jax.tree.map(lambda x: x[0], (carried, stacked))),
        )
    # On a CPU, `vmap` only takes the runs out of its cache.
    at_once = 1 if jax.default_backend() == "cpu" else None
    return map_in_batches(
        eqx.Partial(one, done, model, filter), (carried, stacked), at_once, as_mesh(devices)
    )
