"""One analysis of an `xarray.Dataset`."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from ..analysis import stages
from ..analysis.apply import Job, apply_and_forget
from ..analysis.diagnostics import table_of
from ..analysis.plan import Plan, plan_analysis
from ..analysis.remembered import INFLATION_FILE, MEMORY_FILE, SideFile
from ..analysis.report import summarise
from ..analysis.run import solve_analysis
from ..files.results import Results, ResultsInMemory
from ..files.workers import Workers, run_task
from ..files.write import must_unpack
from ..filters.base import AbstractFilter
from ..formats.datasets import DatasetSource
from ..formats.output import PathLike
from ..formats.packing import FILLS, PACKING, RANGES, STALE
from ..foundation.devices import Devices
from ..grids.copies import values_of_copies
from ..grids.field import Field
from ..settings.filter_settings import FilterSettings
from ..settings.options import Bounds, Options
from ..state.members import Members
from ..state.reader import Part
from .result import DatasetAnalysis, Later, deferred, options_of

if TYPE_CHECKING:
    import xarray as xr

# The dataset, the results and the analysed dataset are in memory together, in float64 at most.
_BYTES_PER_VALUE = 3 * 8
# Gives these rows of a field's results, as (rows, *level axes, *plane), in NumPy or in Dask.
FieldRows = Callable[[Field, range], Any]


def analyse_dataset(
    ensemble: "xr.Dataset",
    observations: pd.DataFrame | PathLike | Sequence[pd.DataFrame | PathLike],
    *,
    filter: str | FilterSettings | AbstractFilter | None = None,
    radius: float | None = None,
    vertical_radius: float | None = None,
    member_dim: str | None = None,
    variables: Sequence[str] | None = None,
    inflation: float | Mapping[str, float] | None = None,
    bounds: Bounds | None = None,
    outlier_threshold: float | None = None,
    snapshots: "xr.Dataset | None" = None,
    key: PRNGKeyArray | None = None,
    precision: str = "float64",
    devices: Devices = None,
    **options: Any,
) -> DatasetAnalysis:
    """Update a gridded ensemble with observations. `Options` describes every keyword.

    Given a dataset of Dask arrays, it observes and solves now, and returns a dataset that is
    corrected as it is computed.

    Args:
        ensemble: variables on a member dimension.
        observations: a table as `read_observations` gives, a path, or several of these.
    """
    named = {
        name: value
        for name, value in locals().items()
        if name not in ("ensemble", "observations", "options")
    }
    chosen = _dataset_options(named | options)
    source, workers = DatasetSource(ensemble), Workers(chosen.progress)
    plan = plan_analysis([source], observations, chosen, workers)
    fields, members = plan.fields, plan.reader.members
    is_lazy = any(source.dataset[name].chunks is not None for name in fields.by_name)
    if not is_lazy:
        plan.budget.require(_BYTES_PER_VALUE * members.count * fields.cell_count)
    analysis = solve_analysis(plan, workers)
    results, side_files = ResultsInMemory(analysis.survey.reader), analysis.side_files

    if is_lazy:
        apply = functools.cache(lambda: stages.apply(analysis, results, workers, apply_and_forget))
        # Whether packed integers will hold the analysis is not known yet.
        unpack = {name for name in fields.by_name if source.stored[name].packing.is_integer}
        side_rows = [side.rows.stop for file in side_files.values() for side in file.variables]
        rows_of = _lazy_rows(analysis.job(results), max(side_rows, default=members.count))
    else:
        apply = functools.cache(lambda: stages.apply(analysis, results, workers))
        unpack = must_unpack(members, apply().extremes, chosen.increments)
        rows_of = functools.partial(_stored_rows, plan, results)

    analysed = source.dataset.copy()
    for field in fields.all:
        rows = rows_of(field, range(members.count))
        analysed[field.name] = _merged(analysis, source.dataset, field, rows, field.name in unpack)
    remembered = {name: _side_dataset(file, rows_of) for name, file in side_files.items()}
    table = functools.cache(lambda: table_of(plan, analysis.comparison, apply().posterior))
    return deferred(
        ensemble=analysed,
        diagnostics=Later(table),
        variables=tuple(fields.by_name),
        clipped=Later(lambda: apply().clipped),
        filter=Later(lambda: stages.whole_filter(analysis.plan)),
        log_likelihood=Later(analysis.solved.log_likelihood),
        shrinkage=analysis.solved.shrinkage,
        summary=Later(lambda: summarise(analysis, apply(), table(), workers.seconds)),
        inflation=remembered.get(INFLATION_FILE),
        memory=remembered.get(MEMORY_FILE),
    )


def _dataset_options(keywords: dict[str, Any]) -> Options:
    options = options_of(keywords)
    if keywords["precision"] == "float64" and options.config is not None:
        # That is only this function's default, which a file's own precision overrides.
        from_file = options_of(keywords | {"precision": None})
        options = options if from_file.precision == "auto" else from_file
    if options.workers or options.scheduler:
        raise ValueError(
            "A dataset of Dask arrays is computed by the current Dask client; workers are for "
            "files."
        )
    return options


def _grid_shape(field: Field) -> list[int]:
    return [len(axis.values) for axis in (*field.level_axes, *field.plane.axes)]


def _stored_rows(plan: Plan, results: Results, field: Field, rows: range) -> np.ndarray:
    group, span = plan.fields.group_of(field), plan.fields.span_of(field)
    values = np.stack([results.get(group, row, span) for row in rows])
    return values.reshape(len(rows), *_grid_shape(field))


def _side_dataset(file: SideFile, rows_of: FieldRows) -> "xr.Dataset":
    import xarray as xr

    dataset = xr.Dataset(file.numbers, attrs=file.attrs)
    for side in file.variables:
        axes = [*side.field.level_axes, *side.field.plane.axes]
        values, dims = rows_of(side.field, side.rows), [axis.dim for axis in axes]
        if side.row_dim is None:
            dataset[side.name] = dims, values[0], side.attrs
        else:
            dataset[side.name] = [side.row_dim, *dims], values, side.attrs
        dataset = dataset.assign_coords({axis.dim: axis.values for axis in axes if axis.named})
    return dataset


def _analysed_window(job: Job, part: Part, shape: tuple[int, ...]) -> np.ndarray:
    return run_task(Job.analysed, job, part)[0].reshape(shape)


def _load(pickled: bytes) -> Job:
    import pickle

    return run_task(lambda _, data: pickle.loads(data), None, pickled)


def _lazy_rows(job: Job, row_count: int) -> FieldRows:
    """Each window is a chunk, which is analysed when it is computed."""
    import dask.array
    from dask.delayed import delayed

    shared, fields, arrays = delayed(_Portable(job), traverse=False), job.reader.fields, []
    for number, group in enumerate(fields.groups):
        strips: dict[object, list] = {}
        for position, window in enumerate(job.reader.windows[number]):
            shape = row_count, group.values, *(part.stop - part.start for part in window)
            task = delayed(_analysed_window)(shared.job, Part(number, position), shape)
            chunk = dask.array.from_delayed(task, shape, group.dtype)
            strips.setdefault(window[0].start if window else 0, []).append(chunk)
        joined = [dask.array.concatenate(strip, -1) for strip in strips.values()]
        arrays.append(dask.array.concatenate(joined, 2) if group.plane.axes else joined[0])

    def rows_of(field: Field, rows: range) -> dask.array.Array:
        values = arrays[fields.group_of(field)][rows.start : rows.stop, fields.span_of(field)]
        return values.reshape(len(rows), *_grid_shape(field))

    return rows_of


class _Portable:
    """A job that arrives on a worker with its float64 arrays whole."""

    def __init__(self, job: Job) -> None:
        self.job = job

    def __reduce__(self) -> tuple:
        import cloudpickle

        return _Portable._restore, (cloudpickle.dumps(self.job),)

    @staticmethod
    def _restore(pickled: bytes) -> "_Portable":
        return _Portable(_load(pickled))


def _with_copies(before: np.ndarray, after: np.ndarray, copies: tuple, axes: int) -> np.ndarray:
    flat_shape = (*after.shape[: after.ndim - axes], -1)
    flat = np.array(after, order="C").reshape(flat_shape)
    flat[..., copies[0]] = values_of_copies(before.reshape(flat_shape), flat, copies)
    return flat.reshape(after.shape)


def _with_stand_ins(variable: "xr.Variable", members: Members, record: dict) -> "xr.Variable":
    """In this record, a failed member's own values must not survive, even on land."""
    import xarray as xr

    order = [members.stand_ins.get(member, member) for member in range(members.count)]
    replaced = variable.isel({members.dim: order})
    for dim, position in record.items():
        is_in_record = xr.Variable(dim, np.arange(variable.sizes[dim]) == position)
        replaced = xr.where(is_in_record, replaced, variable)
    return variable.copy(data=replaced.transpose(*variable.dims).data)


def _merged(
    analysis: stages.SolvedAnalysis,
    dataset: "xr.Dataset",
    field: Field,
    rows: np.ndarray,
    unpack: bool,
) -> "xr.Variable":
    """The variable with its analysis in the cells that have one."""
    import xarray as xr

    members = analysis.survey.reader.members
    increments = analysis.plan.options.increments
    variable = dataset.variables[field.name]
    plane = list(field.plane.dims)
    dims = [*filter(None, [members.dim]), *field.layout.levels, *plane]
    fixed = {dim: members.records[0].get(str(dim), 0) for dim in variable.dims if dim not in dims}
    if members.dim and members.stand_ins:
        variable = _with_stand_ins(variable, members, fixed)
    before = variable.isel(fixed).transpose(*dims)
    after = xr.Variable(dims, rows if members.dim else rows[0])
    if len(field.plane.copies[0]):
        after = xr.apply_ufunc(
            _with_copies,
            before,
            after,
            input_core_dims=[plane, plane],
            output_core_dims=[plane],
            dask="parallelized",
            kwargs={"copies": field.plane.copies, "axes": len(plane)},
            output_dtypes=[after.dtype],
            dask_gufunc_kwargs={"allow_rechunk": True},
        )
    analysed = after.notnull()
    for dim, record in fixed.items():
        analysed = analysed & xr.Variable(dim, np.arange(variable.sizes[dim]) == record)
    if unpack:
        packing = members.sources[0].stored[field.name].packing
        variable = variable.where((variable >= packing.valid[0]) & (variable <= packing.valid[1]))
    values = xr.where(analysed, after, variable)
    if increments:
        values = values - variable
    dtype = variable.dtype if variable.dtype.kind == "f" else float
    result = variable.copy(data=values.transpose(*variable.dims).astype(dtype).data)
    return _with_metadata(result, dataset.variables[field.name], unpack, increments)


def _with_metadata(
    result: "xr.Variable", original: "xr.Variable", unpack: bool, increments: bool
) -> "xr.Variable":
    """Give the result those of the original's attributes and encoding that still hold."""
    dropped = set(STALE)
    if unpack:
        dropped |= {"dtype", *PACKING, *FILLS}
    if unpack or increments:
        dropped |= set(RANGES)
    result.encoding = {key: value for key, value in original.encoding.items() if key not in dropped}
    result.attrs = {key: value for key, value in original.attrs.items() if key not in dropped}
    return result
