"""One analysis of an `xarray.Dataset`."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from ..analysis.apply import Applied, Job, apply_and_store, with_equal_copies
from ..analysis.diagnostics import diagnostics_table
from ..analysis.report import clipped, summarise
from ..analysis.run import Analysis
from ..files.scratch import Results
from ..files.workers import Workers, run_task
from ..files.write import STALE, must_unpack
from ..filters.base import AbstractFilter
from ..formats.datasets import DatasetSource
from ..formats.output import PathLike
from ..formats.packing import FILLS, PACKING, RANGES
from ..foundation.devices import Devices
from ..grids.field import Field
from ..settings.filter_settings import FilterSettings
from ..settings.options import Bounds, Options
from .result import DatasetAnalysis, Later, deferred

if TYPE_CHECKING:
    import xarray as xr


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
    chosen, source = Options(**named, **options), DatasetSource(ensemble)
    if chosen.workers or chosen.scheduler:
        raise ValueError(
            "A dataset of Dask arrays is computed by the current Dask client; workers are for "
            "files."
        )
    analysis = Analysis([source], observations, chosen, Workers(chosen.progress))
    state, dataset = analysis.state, source.dataset
    is_lazy = any(dataset[name].chunks is not None for name in state.fields)
    if not is_lazy:
        analysis.budget.require(
            sum(3 * 8 * state.members.count * field.size for field in state.fields.values())
        )
    analysis.observe()
    job = analysis.solve(Results(None))
    state, results = job.state, job.results

    @functools.cache
    def applied() -> list[Applied]:
        with analysis.workers.stage("apply"):
            return list(
                analysis.workers.map(_tally if is_lazy else apply_and_store, job, state.parts)
            )

    table = functools.cache(lambda: diagnostics_table(analysis, analysis.posterior(job, applied())))
    if is_lazy:
        # Whether packed integers will hold the analysis is not known yet.
        unpack, rows_of = (
            {name for name in state.fields if source.stored[name].packing.is_integer},
            _lazily(job),
        )
    else:
        table()
        unpack = must_unpack(state, applied(), chosen.increments)

        def rows_of(group: int, span: slice, /) -> np.ndarray:
            return np.stack(
                [results.get(state, group, row, span) for row in range(_row_count(job))]
            )

    result, remembered = dataset.copy(), {}
    for number, group in enumerate(state.groups):
        for field, span in zip(group.fields, group.spans, strict=True):
            rows, axes = rows_of(number, span), [*field.level_axes, *field.plane.axes]
            rows = rows.reshape(len(rows), *(len(axis.values) for axis in axes))
            result[field.name] = _merged(
                analysis, field, rows[: state.members.count], field.name in unpack
            )
            remembered[field.name] = [axis.dim for axis in axes], rows[-1]
    return deferred(
        ensemble=result,
        diagnostics=Later(table),
        variables=tuple(state.fields),
        clipped=Later(lambda: clipped(analysis, applied())),
        filter=Later(analysis.filter),
        log_likelihood=Later(analysis.log_likelihood),
        shrinkage=analysis.shrinkage,
        summary=Later(lambda: summarise(analysis, table(), applied())),
        inflation=None if state.memory is None else type(dataset)(remembered),
    )


def _row_count(job: Job) -> int:
    return job.state.members.count + (job.state.memory is not None)


def _tally(job: Job, part: tuple[int, int]) -> Applied:
    return job.analysed(part)[1]


def _window(job: Job, part: tuple[int, int], shape: tuple[int, ...]) -> np.ndarray:
    return run_task(Job.analysed, job, part)[0].reshape(shape)


def _load(pickled: bytes) -> Job:
    import pickle

    return run_task(lambda _, data: pickle.loads(data), None, pickled)


def _lazily(job: Job) -> Callable[[int, slice], Any]:
    import dask.array
    from dask.delayed import delayed

    shared, groups = delayed(_Portable(job), traverse=False), []
    for number, (group, windows) in enumerate(
        zip(job.state.groups, job.state.windows, strict=True)
    ):
        strips: dict[object, list] = {}
        for place, window in enumerate(windows):
            shape = _row_count(job), group.values, *(part.stop - part.start for part in window)
            task = delayed(_window)(shared.job, (number, place), shape)
            strips.setdefault(window and window[0].start, []).append(
                dask.array.from_delayed(task, shape, group.dtype)
            )
        rows = [dask.array.concatenate(strip, -1) for strip in strips.values()]
        groups.append(dask.array.concatenate(rows, 2) if group.plane.axes else rows[0])
    return lambda group, span: groups[group][:, span]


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
    after, shape = np.array(after), (*after.shape[: after.ndim - axes], -1)
    with_equal_copies(before.reshape(shape), after.reshape(shape), copies)
    return after


def _merged(analysis: Analysis, field: Field, rows: np.ndarray, unpack: bool) -> "xr.Variable":
    """The variable with its analysis in the cells that have one."""
    import xarray as xr

    members, source = analysis.state.members, analysis.state.members.sources[0]
    assert isinstance(source, DatasetSource)
    variable, plane = source.dataset.variables[field.name], list(field.plane.dims)
    dims = [*filter(None, [members.dim]), *field.layout.levels, *plane]
    fixed = {dim: members.records[0].get(str(dim), 0) for dim in variable.dims if dim not in dims}
    before, after = (
        variable.isel(fixed).transpose(*dims),
        xr.Variable(dims, rows if members.dim else rows[0]),
    )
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
        packing = source.stored[field.name].packing
        variable = variable.where((variable >= packing.valid[0]) & (variable <= packing.valid[1]))
    values = xr.where(analysed, after, variable)
    values = (values - variable if analysis.options.increments else values).transpose(
        *variable.dims
    )
    result = variable.copy(
        data=values.astype(variable.dtype if variable.dtype.kind == "f" else float).data
    )
    original = source.dataset.variables[field.name]
    dropped = {
        *STALE,
        *(
            ("dtype", *PACKING, *FILLS, *RANGES)
            if unpack
            else RANGES
            if analysis.options.increments
            else ()
        ),
    }
    result.encoding = {key: value for key, value in original.encoding.items() if key not in dropped}
    result.attrs = {key: value for key, value in original.attrs.items() if key not in dropped}
    return result
