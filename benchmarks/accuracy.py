"""Scores beyond the paper: tuning, float32, real data, inflation, smoothing and parameters."""

import dataclasses
import functools
import itertools
import time
from typing import Any

import jax
import numpy as np

import jaxda as da
from jaxda import experiments

from .harness import Bench, main, no_kernel_cache, with_error

SEEDS = range(4)


def tuning(bench: Bench) -> None:
    """Gradient descent from bad starts against a grid search, on the same observations and loss."""
    experiment = experiments.named("lorenz96")
    short = {"cycles": 30} if bench.quick else {}
    settings = experiment.settings("enkf-ls", seed=100, **short)
    names, key = ("radius", "inflation", "shrinkage"), jax.random.key(0)

    def build(radius: Any, inflation: Any, shrinkage: Any) -> da.AbstractFilter:
        localization = da.Localization(experiment.geometry, radius)
        return da.LocalShrinkageEnKF(
            localization, estimator=da.FixedShrinkage(shrinkage), inflation=inflation
        )

    def timed(search: Any) -> dict[str, Any]:
        problem = experiment.build_problem(settings)
        # Compilation counts on both sides.
        jax.clear_caches()
        with no_kernel_cache():
            began = time.perf_counter()
            values = search(problem)
        return {
            "seconds": time.perf_counter() - began,
            "values": [float(value) for value in values],
        }

    def descend(start: tuple, problem: experiments.Problem) -> list:
        data = problem.ensemble, problem.observations
        result = da.tune(
            experiment.model,
            build(*start),
            *data,
            times=problem.times,
            key=key,
            steps=2 if bench.quick else 300,
        )
        return [result.values[name] for name in names]

    def grid_search(problem: experiments.Problem) -> np.ndarray:
        def loss(values: jax.Array) -> jax.Array:
            data = problem.ensemble, problem.observations
            run = da.assimilate(
                experiment.model,
                build(*values),
                *data,
                times=problem.times,
                save=da.Save(mean=False),
                throw=False,
            )
            return -run.log_likelihood.sum()

        count = 2 if bench.quick else 8
        axes = (
            np.geomspace(1, 12, count),
            1 + np.geomspace(0.005, 0.3, count),
            np.geomspace(0.002, 0.5, count),
        )
        points = np.array(list(itertools.product(*axes)))
        batched = da.batch(loss)
        return points[
            np.nanargmin(np.concatenate([batched(part) for part in np.split(points, count)]))
        ]

    starts = [(1.0, 1.2, 0.27), (15.0, 1.0, 0.01), (0.5, 1.0, 0.9), (10.0, 1.5, 0.5)][
        : 1 if bench.quick else None
    ]
    searches = {f"descent from {start}": functools.partial(descend, start) for start in starts} | {
        "8×8×8 grid": grid_search
    }
    rows = []
    for label, search in searches.items():
        found = bench.result(label, functools.partial(timed, search))
        runs = bench.runs(
            "lorenz96", "enkf-ls", SEEDS, **dict(zip(names, found["values"], strict=True)), **short
        )
        radius, inflation, shrinkage = found["values"]
        rows.append(
            [
                label,
                radius,
                f"{inflation:.3f}",
                shrinkage,
                with_error(runs, "rmse"),
                found["seconds"],
            ]
        )
    bench.report("tuning", ["search", *names, "rmse on fresh seeds", "seconds"], rows)


def float32(bench: Bench) -> None:
    cases = [
        ("lorenz63", "etkf", {}),
        ("lorenz96", "etkf", {}),
        ("ocean", "enkf-ls", {"members": 5}),
    ]
    cases += [("qg33", "enkf", {}), *((grid, "enkf-fs", {}) for grid in ("qg33", "qg65", "qg129"))]
    rows = []
    for name, filter, own in cases[: 1 if bench.quick else None]:
        seeds, score = (range(1), "error_norm") if name.startswith("qg") else (SEEDS, "rmse")
        own = own | ({"cycles": 5} if bench.quick else {})
        pair = [bench.runs(name, filter, seeds, precision=p, **own) for p in ("float64", "float32")]
        rows.append([name, filter, score, *(with_error(runs, score) for runs in pair)])
    bench.report("float32", ["experiment", "filter", "score", "float64", "float32"], rows)


def ostia(bench: Bench) -> None:
    """Ten months as the ensemble; a later month, observed at 300 points, as the truth."""
    import iris_sample_data
    import pandas as pd
    import xarray as xr

    from jaxda.io import analyse_dataset

    record = xr.load_dataset(f"{iris_sample_data.path}/ostia_monthly.nc")[["surface_temperature"]]
    ensemble = record.isel(time=slice(0, 30, 3))
    sea = record.surface_temperature[0].notnull().to_numpy()

    def error(months: range, **options: Any) -> float:
        errors = []
        for month in months:
            rng, truth = np.random.default_rng(month), record.surface_temperature[month].to_numpy()
            y, x = np.argwhere(sea)[rng.choice(sea.sum(), 300, replace=False)].T
            table = pd.DataFrame(
                {
                    "variable": "surface_temperature",
                    "lat": record.latitude[y],
                    "lon": record.longitude[x],
                }
            )
            table = table.assign(value=truth[y, x] + 0.2 * rng.normal(size=300), std=0.2)
            result = (
                analyse_dataset(ensemble, table, member_dim="time", **options).ensemble
                if options
                else ensemble
            )
            misses = result.surface_temperature.mean("time").to_numpy() - truth
            misses[y, x] = np.nan
            errors.append(np.sqrt(np.nanmean(misses**2)))
        return float(np.mean(errors))

    choosing, scoring = (
        (range(30, 31), range(36, 37)) if bench.quick else (range(30, 36), range(36, 54))
    )
    rows = [["none", None, error(scoring)]]
    local = [500] if bench.quick else [125, 250, 500, 1000, 2000]
    cases = {
        "etkf": ("etkf", [None]),
        "enkf-fs": ("enkf-fs", [None]),
        "letkf": ("letkf", local),
        "enkf-ls, estimated γ": (da.FilterSettings("enkf-ls", estimator="rblw"), local),
        "enkf-ls": ("enkf-ls", local),
        "enkf-ls, shifted": (da.FilterSettings("enkf-ls", target="shifted", shrinkage=0.5), local),
    }
    for label, (filter, radii) in cases.items():
        score = functools.partial(error, filter=filter)
        tried = {
            r: bench.result(f"ostia {label} {r}", functools.partial(score, choosing, radius=r))
            for r in radii
        }
        radius = min(tried, key=tried.get)
        final = bench.result(f"ostia {label}", functools.partial(score, scoring, radius=radius))
        rows.append([label, radius, final])
    bench.report("ostia", ["filter", "radius (km)", "error at unobserved points (K)"], rows)


def adaptive(bench: Bench) -> None:
    """The model's forcing is 7, and the truth's 8."""
    experiment = experiments.named("lorenz96")
    settings = experiment.settings("letkf", members=10, cycles=20 if bench.quick else None)

    def compute(inflation: Any) -> list[dict]:
        filter = da.LETKF(da.Localization(da.Ring(40), 4.0), inflation=inflation, rotate=True)
        return [
            {"rmse": _scored(da.Lorenz96(forcing=7.0), filter, experiment, settings, seed)[0]}
            for seed in SEEDS
        ]

    cases = {f"fixed, {x}": x for x in (1.1, 1.15, 1.2, 1.25, 1.3)}
    cases["adaptive, from 1"] = da.AdaptiveInflation()
    rows = [
        [label, with_error(bench.result(label, functools.partial(compute, own)), "rmse")]
        for label, own in cases.items()
    ]
    bench.report("adaptive", ["inflation", "rmse"], rows)


def _scored(
    model: Any, filter: Any, experiment: Any, settings: Any, seed: int, lag: int = 0
) -> list[float]:
    """The rmse of the analyses, and of the smoothed means if there is a lag."""
    problem = experiment.build_problem(dataclasses.replace(settings, seed=seed))
    data, key = (problem.ensemble, problem.observations), jax.random.key(seed)
    run = da.assimilate(
        model, filter, *data, times=problem.times, key=key, lag=lag, likelihood=False
    )
    scored = slice(min(experiment.burn_in, settings.cycles // 2), settings.cycles - lag)
    share = (problem.truth.shape[1] / (experiment.points or problem.truth.shape[1])) ** 0.5
    means = [run.mean, run.smoothed_mean] if lag else [run.mean]
    return [float(da.scores.rmse(x, problem.truth)[scored].mean() * share) for x in means]


def smoothing(bench: Bench) -> None:
    experiment, lag, rows = experiments.named("ocean"), 1 if bench.quick else 12, []
    for target in "snapshots", "online":
        cycles = 4 if bench.quick else 120
        settings = experiment.settings("enkf-ls", target=target, precision="float32", cycles=cycles)
        parts = experiment.model, experiment.build_filter(settings), experiment, settings
        each = [
            bench.result(
                f"{target} lag {lag} {seed}", functools.partial(_scored, *parts, seed, lag)
            )
            for seed in (0, 1)
        ]
        filtered, smoothed = np.mean(each, 0).tolist()
        rows.append([target, lag, filtered, smoothed, f"{1 - smoothed / filtered:.0%}"])
    bench.report("smoothing", ["target", "lag", "filter", "smoother", "lower by"], rows)


def forcing(bench: Bench) -> None:
    experiment, model = experiments.named("lorenz96"), da.AugmentedModel(da.Lorenz96(), ["forcing"])
    filter, rows = da.LETKF(da.Localization(da.Ring(40), 5.0), inflation=1.03), []
    for seed in SEEDS:
        settings = experiment.settings(
            "letkf", members=20, seed=seed, cycles=5 if bench.quick else 1000
        )
        problem = experiment.build_problem(settings)
        first = 6 + jax.random.normal(jax.random.key(seed), (20,))
        joint = model.augment(problem.ensemble, {"forcing": first})
        run = da.assimilate(model, filter, joint, problem.observations, times=problem.times)
        found = model.split(run.ensemble)[1]["forcing"]
        rows.append([seed, f"{found.mean():.3f}", float(found.std(ddof=1))])
    bench.report("forcing", ["seed", "forcing", "its spread"], rows)


if __name__ == "__main__":
    main("accuracy", __doc__, [tuning, float32, ostia, adaptive, smoothing, forcing])
