"""A run, as NetCDF."""

import contextlib
import json
from pathlib import Path
from typing import TYPE_CHECKING

from ..experiments import Run, Settings
from ..experiments.field_scores import FieldMap, FieldScores
from ..formats.netcdf import NetCDFSource
from ..formats.output import PathLike, require_stamp, require_writable, stamp, writing
from ..settings.stored_filter import earliest_version

if TYPE_CHECKING:
    import xarray as xr

# Version 2 adds the memory and more settings, and version 3 named fields and their settings. A run
# is stored in the earliest version that can hold it, so that earlier releases open it too.
FORMAT_VERSION = 3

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
    dataset.attrs = (
        stamp("run", _earliest_version(run))
        | {"settings": json.dumps(run.settings.flat()), "status": run.status}
        | {name: getattr(run, name) for name in _COUNTS + _SECONDS}
        | {name: summary[name] for name in ("rmse", "error_norm") if summary[name] is not None}
    )
    if run.fields is not None:
        _store_fields(dataset, run.fields)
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
                fields=_load_fields(dataset) if "fields" in dataset.attrs else None,
                **arrays,
            )
        except KeyError as error:
            raise ValueError(f"{path} is not a whole stored run: it has no {error}.") from None


def _earliest_version(run: Run) -> int:
    if run.fields is not None:
        return 3
    return max(earliest_version(run.settings.filter), 2 if run.memory else 1)


def _store_fields(dataset: "xr.Dataset", fields: FieldScores) -> None:
    dataset.coords["field"] = list(fields.names)
    for name, series in ("error", fields.error), ("spread", fields.spread):
        description = f"{_VARIABLES[name][2]}, for each field, weighted by area"
        dataset[f"{name}_by_field"] = ("cycle", "field"), series, {"long_name": description}
    level = fields.map
    dataset["map_entry"] = "map_point", level.entries, {"long_name": level.title}
    dataset["map_x"] = "map_point", level.x, {"long_name": level.x_label}
    dataset["map_y"] = "map_point", level.y, {"long_name": level.y_label}
    dataset.attrs["scored_field"] = fields.scored
    dataset.attrs["fields"] = json.dumps(
        {
            name: {"start": span.start, "stop": span.stop, "units": fields.units[name]}
            for name, span in fields.spans.items()
        }
    )


def _load_fields(dataset: NetCDFSource) -> FieldScores:
    described = json.loads(dataset.attrs["fields"])
    return FieldScores(
        spans={name: slice(field["start"], field["stop"]) for name, field in described.items()},
        units={name: field["units"] for name, field in described.items()},
        scored=dataset.attrs["scored_field"],
        error=dataset.raw("error_by_field", {}),
        spread=dataset.raw("spread_by_field", {}),
        map=FieldMap(
            entries=dataset.raw("map_entry", {}),
            x=dataset.raw("map_x", {}),
            y=dataset.raw("map_y", {}),
            title=dataset.variables["map_entry"].attrs["long_name"],
            x_label=dataset.variables["map_x"].attrs["long_name"],
            y_label=dataset.variables["map_y"].attrs["long_name"],
        ),
    )
