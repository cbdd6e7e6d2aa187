"""One analysis of NetCDF or Zarr files, written as files of the same layout."""

import contextlib
import os
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from ..analysis import report
from ..analysis.apply import apply_and_store
from ..analysis.diagnostics import diagnostics_table
from ..analysis.run import Analysis
from ..files import write
from ..files.outputs import Outputs, replacing_set, require_whole_sets
from ..files.scratch import Results, scratch_folder
from ..files.workers import Workers, cluster
from ..formats.datasets import is_zarr, open_source
from ..formats.delimited import write_rows
from ..formats.observations import read_table
from ..formats.output import PathLike, require_writable
from ..formats.table import Reading
from ..grids.describe import NOT_CHOSEN
from ..settings.options import Options, several
from .result import DatasetAnalysis, Later, deferred

if TYPE_CHECKING:
    import xarray as xr

Paths = PathLike | Sequence[PathLike]


def read_observations(
    path: PathLike,
    *,
    coordinates: Collection[str] = (),
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read observations in any known format as one table, with a row for each value.

    It has `variable`, `value`, `std` or `variance`, and what the file holds of positions, times,
    units and quality. A table's delimiter, byte-order mark, title rows and decimal mark are
    detected; its rows are indexed by their line, and columns of its own are kept as text.

    Args:
        path: a table, a workbook, a DART sequence, or an IODA, Argo or CF file.
        coordinates: more columns to read as numbers, besides lat, lon, depth and level.
        decimal: "." or ",", for a table that does not show which.
        encoding: for a file that is neither UTF-8 nor marked.
    """
    return read_table(Path(path), Reading(coordinates, decimal, encoding))


def as_paths(paths: Paths) -> list[Path]:
    return [Path(paths)] if isinstance(paths, str | os.PathLike) else [*map(Path, paths)]


@contextlib.contextmanager
def opening(
    paths: Sequence[Path],
    observations: object,
    options: Options,
    beside: Path | None,
    fewest: int | None = None,
) -> Iterator[Analysis]:
    """An analysis with its scratch folder and its workers, all closed afterwards."""
    if not paths:
        raise ValueError("Give at least one ensemble file.")
    require_whole_sets(paths)
    sources, workers = [open_source(path) for path in paths], Workers(options.progress)
    analysis = None
    try:
        analysis = Analysis(sources, observations, options, workers, fewest)
        is_shared = beside is None and options.scheduler is not None
        with (
            scratch_folder(Path("out") if is_shared else beside) as workers.scratch,
            cluster(options) as workers.client,
        ):
            yield analysis
    finally:
        workers.client = workers.scratch = None
        for source in sources:
            source.close()
        if analysis is not None:
            analysis.close()


def analyse_files(
    ensemble: Paths,
    observations: Paths,
    out: PathLike,
    *,
    diagnostics: PathLike | None = None,
    snapshots: PathLike | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    overwrite: bool = False,
    **options: Any,
) -> DatasetAnalysis:
    """Analyse members a window at a time, and write copies of them that hold the analysis.

    Args:
        ensemble: one file or Zarr store with a member dimension, or one for each member.
        observations: a file in any format that `read_observations` knows, or several.
        out: for one file, the file to write; for several, a folder that gets the same names.
        diagnostics: where to write the diagnostics table. By default `OUT.diagnostics.csv` beside
            one file, or `diagnostics.csv` in the folder.
        snapshots: a file of a free run, for the shrinkage target.
        decimal: as for `read_observations`.
        encoding: as for `read_observations`.
        overwrite: allow existing files to be replaced.
        **options: any of `Options`.
    """
    chosen = Options(snapshots=snapshots, decimal=decimal, encoding=encoding, **options)
    paths = as_paths(ensemble)
    outputs = checked_outputs(paths, observations, Path(out), diagnostics, chosen, overwrite)
    with opening(paths, observations, chosen, outputs.members[0]) as analysis:
        analysis.observe()
        return finish(analysis, outputs, {"observations": several(observations)})


def checked_outputs(
    paths: Sequence[Path],
    observations: object,
    out: Path,
    diagnostics: PathLike | None,
    options: Options,
    overwrite: bool,
) -> Outputs:
    outputs = Outputs.of(paths, out, diagnostics)
    others = [
        *several(observations),
        options.snapshots,
        *several(options.grid),
        *several(options.forecasts),
    ]
    inputs = [*paths, *(Path(own) for own in others if isinstance(own, str | Path))]
    require_whole_sets(paths, outputs.members)
    require_writable([*outputs.members, outputs.diagnostics], inputs, overwrite=overwrite)
    return outputs


def finish(analysis: Analysis, outputs: Outputs, notes: dict[str, Any]) -> DatasetAnalysis:
    """Solve, apply and write."""
    workers, options = analysis.workers, analysis.options
    assert workers.scratch is not None
    job = analysis.solve(Results(workers.scratch))
    state, inputs = job.state, [source.label for source in job.state.members.sources]
    with workers.stage("apply"):
        applied = list(workers.map(apply_and_store, job, state.parts))
        table = diagnostics_table(analysis, analysis.posterior(job, applied))
    summary = report.summarise(analysis, table, applied)
    summary |= {
        "inputs": inputs,
        "outputs": [*map(str, outputs.members)],
        "diagnostics": str(outputs.diagnostics),
    }
    summary["settings"] |= report.plain(notes)
    untouched = [name for name, why in analysis.description.skipped.items() if why == NOT_CHOSEN]
    writer = write.Writer(
        state,
        job.results,
        workers.scratch,
        write.must_unpack(state, applied, options.increments),
        options.increments,
        untouched,
    )
    remembered = outputs.extras.absolute() / "inflation.nc"
    extras = [
        outputs.diagnostics,
        outputs.extras / "maps.npz",
        outputs.extras / "analysis.json",
        *[remembered] * (state.memory is not None),
    ]
    with replacing_set([*outputs.members, *extras], outputs.members) as drafts:
        with workers.stage("write"):
            tasks = [(i, drafts[i].absolute(), path) for i, path in enumerate(outputs.members)]
            list(workers.map(write.write_member, writer, tasks))
            table_draft, maps_draft, summary_draft, *memory_draft = drafts[len(tasks) :]
            write_rows(table.reset_index(allow_duplicates=True), table_draft)
            report.write_maps(maps_draft, analysis, table, applied)
            for draft in memory_draft:
                write.write_inflation(state, job.results, draft)
        report.write_summary(summary_draft, summary, analysis)
        analysis.close()
    if state.memory is None:
        remembered.unlink(missing_ok=True)
    written = [path.absolute() for path in outputs.members]
    return deferred(
        ensemble=Later(lambda: _reopened(written, list(state.fields))),
        diagnostics=table,
        variables=tuple(state.fields),
        clipped=report.clipped(analysis, applied),
        filter=Later(analysis.filter),
        log_likelihood=Later(analysis.log_likelihood),
        shrinkage=analysis.shrinkage,
        summary=summary,
        inflation=None if state.memory is None else Later(lambda: _reopened([remembered], [])),
    )


def _reopened(paths: Sequence[Path], names: list[str]) -> "xr.Dataset":
    import xarray as xr

    def load(path: Path) -> xr.Dataset:
        zarr: dict[str, Any] = {"engine": "zarr", "consolidated": False} if is_zarr(path) else {}
        return xr.load_dataset(path, decode_times=False, decode_timedelta=False, **zarr)

    members = [load(path) for path in paths]
    if len(members) == 1:
        return members[0]
    dim = "jaxda_member" if "member" in members[0].variables.keys() | members[0].dims else "member"
    own = [
        name
        for name, array in members[0].data_vars.items()
        if name in names or (array.ndim and array.dtype.kind in "fiu")
    ]
    return members[0].assign(
        {
            name: xr.Variable.concat([m.variables[name] for m in members], dim)
            for name in own
            if all(name in m for m in members)
        }
    )
