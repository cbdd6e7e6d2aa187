"""The peers' side of `benchmarks.peers`. It runs in their own environment, without jaxda.

Each line on standard input names a task, whose input is TASK.npz in the working folder. The answer
is one line of JSON; the first call of a task sets it up.
"""

import json
import multiprocessing
import os
import sys
import time
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
import threadpoolctl

Task = Callable[[], dict[str, Any]]
CORES = os.cpu_count() or 1
# Sakov's namelist, for the ocean experiment's four steps.
NAMELIST = """&parameters
dtout=5.0, dt=1.25, RKB=0, RKH=0, RKH2=2e-12, F=1600, R=1e-5, scheme='rk4'
tend=0, verbose=0, rstart=0, restartfname='', outfname=''
/
"""


def _fortran_step(interior: np.ndarray) -> np.ndarray:
    from fortran_qg import interface_mod

    field = np.asfortranarray(np.pad(interior.reshape(127, 127), 1).T)
    interface_mod.step(0.0, field, "namelist.txt")
    return field.T[1:-1, 1:-1].ravel()


def _fortran_model() -> Callable[..., np.ndarray]:
    """The members shared among one lasting process for each core."""
    Path("namelist.txt").write_text(NAMELIST)
    pool = multiprocessing.get_context("fork").Pool(CORES)
    return lambda ensemble, *_: np.array(pool.map(_fortran_step, ensemble, 1))


def forecast(data: Any) -> Task:
    model = _fortran_model()
    return lambda: {"check": float(np.linalg.norm(model(data["ensemble"]) - data["ensemble"]))}


def _mean_change(before: np.ndarray, after: np.ndarray) -> dict[str, float]:
    return {"check": float(np.linalg.norm(after.mean(0) - before.mean(0)))}


def etkf(data: Any) -> Task:
    from dapper.da_methods.ensemble import EnKF_analysis
    from dapper.tools.randvars import GaussRV

    ensemble, indices, values = data["ensemble"], data["indices"], data["values"]
    if data["sparse"]:
        root = scipy.sparse.eye_array(len(indices)) / float(data["std"])
        noise = types.SimpleNamespace(C=types.SimpleNamespace(sym_sqrt_inv=root, inv=root @ root))
    else:
        noise = GaussRV(C=float(data["std"]) ** 2, M=len(indices))
        # DAPPER would find these m×m matrices by products that take minutes.
        noise.C.sym_sqrt_inv = np.eye(len(indices)) / float(data["std"])
        noise.C.inv = noise.C.sym_sqrt_inv**2
    # Its default form also computes HK, of m×m, as a statistic.
    return lambda: _mean_change(
        ensemble, EnKF_analysis(ensemble, ensemble[:, indices], noise, values, "Sqrt svd")
    )


def shrinkage(data: Any) -> Task:
    from pyteda.analysis.analysis_enkf_rblw import AnalysisEnKFRBLW
    from pyteda.observation import IsotropicDiagonal, LinearSelection, Observation

    ensemble, count = data["ensemble"], len(data["indices"])
    columns = np.ascontiguousarray(ensemble.T)
    operator = LinearSelection(count, len(columns), data["indices"])
    observation = Observation(operator=operator, noise=IsotropicDiagonal(float(data["std"]), count))
    observation.get_observation = lambda: data["values"]
    background = types.SimpleNamespace(get_ensemble=lambda: columns)
    return lambda: _mean_change(
        ensemble, AnalysisEnKFRBLW().perform_assimilation(background, observation).T
    )


def _cycled(data: Any, method: Any, step: Callable, observe: Any) -> Task:
    """A DAPPER run from our truth, observations and members, keeping only rmse and spread."""
    import dapper.mods as modelling

    truth, values, members = data["truth"], data["values"], data["ensemble"]
    schedule = modelling.Chronology(float(data["times"][0]), dko=1, Ko=len(values) - 1, BurnIn=0)
    start = modelling.RV(M=truth.shape[1], func=lambda _: members.copy())
    dynamics = modelling.Operator(M=truth.shape[1], model=step, noise=0)
    model = modelling.HiddenMarkovModel(dynamics, observe, schedule, start)

    def run() -> dict[str, Any]:
        errors, spreads = [], []

        def assess(
            _: int, cycle: int | None = None, stage: str | None = None, **state: Any
        ) -> None:
            if cycle is not None and stage != "f":
                errors.append(np.sqrt(np.mean((state["E"].mean(0) - truth[cycle]) ** 2)))
                spreads.append(np.sqrt(state["E"].var(0, ddof=1).mean()))

        def ignore(*_: Any) -> None: ...

        method.stats = types.SimpleNamespace(
            assess=assess, new_series=ignore, write=ignore, trHK=types.SimpleNamespace(a={})
        )
        method._assimilate(model, None, values)
        return {"check": float(np.mean(errors[int(data["burn_in"]) :]))}

    return run


def lorenz96(data: Any) -> Task:
    import dapper.da_methods as methods
    from dapper.mods.Lorenz96.sakov2008 import Dyn, Obs

    return _cycled(data, methods.EnKF("Sqrt", N=24, infl=1.02, rot=True), Dyn.model, Obs)


def ocean(data: Any) -> Task:
    import dapper.da_methods as methods
    import dapper.mods as modelling
    from dapper.tools.localization import nd_Id_localization

    def observe(cycle: int) -> Any:
        indices = data["indices"][cycle]
        # Patches of 4 by 4 points, as on our side; DAPPER's own setup has 2 by 2, and is slower.
        localizer = nd_Id_localization((127, 127), (4, 4), indices, periodic=False)
        return modelling.Operator(
            M=len(indices), model=lambda x: x[..., indices], noise=4, localizer=localizer
        )

    method = methods.LETKF(N=25, infl=1.04, loc_rad=10, mp=CORES if data["parallel"] else False)
    return _cycled(data, method, _fortran_model(), observe)


def serve() -> None:
    answers, sys.stdout = sys.stdout, sys.stderr
    import dapper.tools.progressbar

    dapper.tools.progressbar.disable_progbar = True
    tasks: dict[str, Task] = {}
    for line in sys.stdin:
        name, label, threads = line.split()
        if label not in tasks:
            tasks[label] = globals()[name](dict(np.load(f"{label}.npz")))
        # Unseeded, its random rotations would make the comparison of results a matter of luck.
        dapper.set_seed(1)
        with threadpoolctl.threadpool_limits(int(threads)):
            began = time.perf_counter()
            answer = tasks[label]()
            answer["seconds"] = time.perf_counter() - began
        print(json.dumps(answer), file=answers, flush=True)


if __name__ == "__main__":
    sys.path.insert(0, str(Path.cwd()))
    serve()
