"""A run, as NetCDF."""

import contextlib
import json
from pathlib import Path

from ..experiments import Run, Settings
from ..formats.netcdf import NetCDFSource
from ..formats.output import PathLike, require_stamp, require_writable, stamp, writing
from ..settings.stored_filter import in_first_version

# Version 2 adds the memory and more settings. A run that needs neither is stored as version 1.
FORMAT_VERSION = 2

# The name in `Run`: the name in the file, its first dimension, and its description.
_VARIABLES = {
    "times": ("time", "cycle", "model time of the analysis"),
    "error": ("error", "cycle", "root mean square of analysis mean minus truth"),
    "spread": ("spread", "cycle", "root mean square of the analysis standard deviation"),
    "log_likelihood": ("log_likelihood", "cycle", "log-likelihood of the observations"),
    "shrinkage": ("shrinkage", "cycle", "weight of the covariance target"),
    "replaced": ("replaced", "cycle", "failed members that were replaced"),
    "mean": ("analysis_mean", "cycle", "analysis mean"),
    "truth": ("truth", "cycle", "true state"),
    "ensemble": ("ensemble", "member", "ensemble after the last analysis"),
}
_COUNTS, _SECONDS = ("cycles_done", "burn_in", "points"), ("seconds", "compile_seconds")


def save_run(path: PathLike, run: Run, *, overwrite: bool = False) -> None:
    """Store a run, finished or not, with its settings and all that is needed to resume it."""
    import xarray as xr

    axes = {1: ["x"], 2: ["y", "x"], 3: ["z", "y", "x"]}.get(len(run.shape))
    axes = axes or [f"axis_{i}" for i in range(len(run.shape))]
    dataset = xr.Dataset()
    for field, (name, first, description) in _VARIABLES.items():
        if (values := getattr(run, field)) is not None:
            dims = [first, *axes] if values.ndim == 2 else [first]
            values = values.reshape(len(values), *run.shape) if values.ndim == 2 else values
            dataset[name] = dims, values, {"long_name": description}
    for name, values in run.memory.items():
        dataset[f"memory_{name}"] = [f"memory_{name}_{i}" for i in range(values.ndim)], values
    summary = run.summary()
    is_old = not run.memory and in_first_version(run.settings.filter)
    dataset.attrs = (
        stamp("run", 1 if is_old else FORMAT_VERSION)
        | {"settings": json.dumps(run.settings.flat()), "status": run.status}
        | {name: getattr(run, name) for name in _COUNTS + _SECONDS}
        | {name: summary[name] for name in ("rmse", "error_norm") if summary[name] is not None}
    )
    require_writable([Path(path)], overwrite=overwrite)
    with writing(Path(path)) as (draft,):
        dataset.set_coords("time").to_netcdf(draft, engine="netcdf4")


def load_run(path: PathLike) -> Run:
    """Read a stored run."""
    path = Path(path)
    with contextlib.closing(NetCDFSource(path)) as dataset:
        require_stamp(path, dataset.attrs, "run", FORMAT_VERSION)
        try:
            arrays = {}
            for field, (name, _, _) in _VARIABLES.items():
                if field in ("mean", "truth") and name not in dataset.variables:
                    arrays[field] = None
                    continue
                values = dataset.raw(name, {})
                arrays[field] = values if values.ndim == 1 else values.reshape(len(values), -1)
            return Run(
                settings=Settings.from_flat(json.loads(dataset.attrs["settings"])),
                status=dataset.attrs["status"],
                shape=tuple(dataset.variables["ensemble"].sizes.values())[1:],
                **{name: int(dataset.attrs[name]) for name in _COUNTS},
                **{name: float(dataset.attrs[name]) for name in _SECONDS},
                memory={
                    str(name).removeprefix("memory_"): dataset.raw(name, {})
                    for name in dataset.variables
                    if str(name).startswith("memory_")
                },
                **arrays,
            )
        except KeyError as error:
            raise ValueError(f"{path} is not a whole stored run: it has no {error}.") from None
