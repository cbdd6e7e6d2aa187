"""One small run of each released filter, and the keys of the command's JSON.

`tests/data/released.json` holds what each release first gave. To add a later release's cases,
run this file under that release: it keeps the entries that are there. A corrected result replaces
its entry: the two datasets with snapshots have their target scaled for each variable.
"""

import contextlib
import io
import json
import tempfile
from pathlib import Path

import jax
import numpy as np
from gridded import ocean, table

import jaxda as da
from jaxda.cli import main
from jaxda.io import analyse_dataset

RECORD = Path(__file__).parent / "data" / "released.json"
NAMES = "enkf ensrf etkf denkf enkf-n enkf-du enkf-fs enkf-rs letkf enkf-ls".split()  # noqa: SIM905
RUNS = {name: (name, {}) for name in NAMES} | {
    "letkf": ("letkf", {"radius": 3.0, "rotate": True}),
    "letkf patch": ("letkf", {"radius": 3.0, "patch": 3}),
    "enkf local": ("enkf", {"radius": 3.0, "taper": "gaussian"}),
    "enkf-fs": ("enkf-fs", {"synthetic": 7, "keep": 2}),
    "enkf-rs": ("enkf-rs", {"synthetic": 7, "target": "diagonal"}),
    "enkf-ls": ("enkf-ls", {"radius": 3.0}),
    "enkf-ls snapshots": (
        "enkf-ls",
        {"radius": 3.0, "target": "snapshots", "target_radius": 4.0, "local_scaling": 0.5},
    ),
}
DATASETS = {name: (name, {}) for name in NAMES} | {
    "enkf-fs synthetic": ("enkf-fs", {"synthetic": 5, "target": "identity"}),
    "enkf-fs snapshots": ("enkf-fs", {"synthetic": 5, "target": "snapshots", "rank": 3}),
    "letkf": ("letkf", {"radius": (3000.0, 100.0)}),
    "letkf patch": ("letkf", {"radius": 3000.0, "patch": 4}),
    "enkf-ls": ("enkf-ls", {"radius": 3000.0}),
    "enkf-ls snapshots": (
        "enkf-ls",
        {"radius": 3000.0, "target": "snapshots", "target_radius": 4e3, "local_scaling": 0.5},
    ),
}
RUNS |= {name: (name, {}) for name in ("eakf", "rhf", "pf", "ienks")} | {
    "ldenkf": ("ldenkf", {"radius": 3.0, "rtps": 0.5, "adaptive_inflation": True}),
    "enoi": ("enoi", {"radius": 3.0, "scale": 0.5, "target": "snapshots+shifted"}),
    "var3d": ("var3d", {"scale": 0.5}),
    "var4d": ("var4d", {"scale": 0.5}),
    "enkf-fs online": ("enkf-fs", {"target": "online", "rtpp": 0.3}),
    "enkf-ls online": (
        "enkf-ls",
        {
            "radius": 3.0,
            "target": "online+correlation",
            "target_radius": 4.0,
            "correlation_radius": 2.0,
            "local_scaling": 0.3,
            "shrinkage": 0.6,
        },
    ),
}
# Keywords of `analyse_dataset`. A target of patterns has one variable, whose scaling is released.
OPTIONS = {
    "ldenkf stride": {
        "filter": "ldenkf",
        "radius": 3000.0,
        "stride": 2,
        "inflation": {"temp": 1.1},
    },
    "eakf": {"filter": "eakf", "radius": 3000.0, "vertical_radius": 100.0, "k_factor": 1.0},
    "relaxed": {
        "filter": da.FilterSettings("denkf", rtps=0.5, inflation=1.1),
        "radius": 3000.0,
        "adaptive_inflation": True,
        "bounds": {"temp": (284.0, None)},
    },
    "enoi": {"filter": "enoi", "radius": 3000.0, "snapshots": True},
    "one variable, snapshots": {
        "filter": da.FilterSettings("enkf-fs", synthetic=5, rank=3),
        "snapshots": True,
        "variables": ["temp"],
    },
    "one variable, a sum": {
        "filter": da.FilterSettings(
            "enkf-ls", target="snapshots+correlation", correlation_radius=2e3, local_scaling=0.5
        ),
        "radius": 3000.0,
        "vertical_radius": 100.0,
        "snapshots": True,
        "variables": ["temp"],
    },
    "regional, shifted": {
        "filter": da.FilterSettings("enkf-ls", target="online", shrinkage=0.5, shift=1.5),
        "radius": 3000.0,
        "variables": ["temp"],
    },
    "a filter object": {"filter": da.EnKF(inflation=(1.1, da.RTPP(0.3)))},
}
COMMANDS = {
    "run": "run lorenz63 --filter etkf --cycles 4",
    "compare": "compare lorenz63 --filters etkf --cycles 4 --seeds 2",
    "tune": "tune lorenz63 --filter etkf --cycles 4 --steps 1 --window 2",
    "analyse": "analyse all.nc --observations obs.csv --out out.nc --filter etkf",
    "inspect": "inspect all.nc --observations obs.csv",
    "observe": "observe all.nc --observations obs.csv --out seen.csv",
    "analyse, second release": "analyse all.nc --observations obs.csv --out out.nc --radius 3000",
}


def run(label):
    rng, (name, settings) = np.random.default_rng(0), RUNS[label]
    series = da.Observation(
        2 + rng.normal(size=(3, 10)), da.Select(np.arange(0, 20, 2)), da.DiagonalNoise(std=0.7)
    )
    ensemble, snapshots = 2 + rng.normal(size=(2, 5, 20))
    filter = da.FilterSettings(name, inflation=1.05, **settings).build(da.Ring(20), snapshots)
    solution = da.assimilate(
        da.Lorenz96(20), filter, ensemble, series, times=[0.05, 0.1, 0.15], key=jax.random.key(7)
    )
    return np.r_[solution.ensemble[:, ::4].ravel(), solution.log_likelihood, solution.shrinkage]


def dataset(label):
    name, settings = DATASETS[label]
    snapshots = ocean(9).rename(member="time") if "snapshots" in label else None
    result = analyse_dataset(
        ocean(), table(), filter=da.FilterSettings(name, **settings), snapshots=snapshots
    )
    return numbers_of(result)


def with_options(label):
    ensemble, options = ocean(), dict(OPTIONS[label])
    if "regional" in label:
        ensemble = ensemble.isel(lon=slice(6))
    if options.get("snapshots"):
        options["snapshots"] = ocean(9).rename(member="time")
    return numbers_of(analyse_dataset(ensemble, table(), **options))


def numbers_of(result):
    temp, pressure = (result.ensemble[name].to_numpy() for name in ("temp", "pressure"))
    return np.r_[
        temp[::2, :, 1, ::4].ravel() - 285,
        pressure[:, 2, 4] / 300 - 333,
        np.nan_to_num(result.diagnostics.posterior_spread[:2]),
        result.log_likelihood,
        result.shrinkage,
    ]


def json_keys(command):
    def paths(content):
        for key, value in content.items():
            yield key
            yield from (f"{key}.{own}" for own in paths(value)) if isinstance(value, dict) else ()

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        ocean().to_netcdf("all.nc")
        table().to_csv("obs.csv", index=False)
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            assert main([*COMMANDS[command].split(), "--json"]) == 0
    return sorted(paths(json.loads(printed.getvalue())))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    found = {f"run {label}": run(label).round(11).tolist() for label in RUNS}
    found |= {f"dataset {label}": dataset(label).round(11).tolist() for label in DATASETS}
    found |= {f"options {label}": with_options(label).round(11).tolist() for label in OPTIONS}
    found |= {f"json {command}": json_keys(command) for command in COMMANDS}
    found |= json.loads(RECORD.read_text()) if RECORD.exists() else {}
    rows = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in found.items())
    RECORD.write_text("{\n" + ",\n".join(rows) + "\n}\n")
