"""One analysis of NetCDF or Zarr files, written as files of the same layout."""

import contextlib
import functools
import os
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..analysis import cross_validation, report, stages
from ..analysis.diagnostics import statistics, table_of
from ..analysis.inspection import how_computed, inspection
from ..analysis.plan import Plan, plan_analysis
from ..analysis.remembered import INFLATION_FILE, MEMORY_FILE
from ..analysis.replace_failed import checked_members
from ..analysis.run import solve_analysis
from ..analysis.stages import AppliedAnalysis, SolvedAnalysis
from ..files import write
from ..files.check import check_member
from ..files.outputs import Outputs
from ..files.ownership import Owner, owning
from ..files.renaming import require_whole_sets
from ..files.results import Results
from ..files.scratch import Scratch
from ..files.workers import Workers, cluster
from ..formats.account import describe_files
from ..formats.datasets import as_dataset, open_source
from ..formats.delimited import write_rows
from ..formats.observations import read_table
from ..formats.output import PathLike, require_writable
from ..formats.source import Source
from ..formats.table import Reading, member_columns, text_column
from ..foundation.names import several
from ..grids.describe import NOT_CHOSEN
from ..settings.options import Options
from ..state.members import opened_members
from .result import DatasetAnalysis, Later, deferred, options_of

if TYPE_CHECKING:
    import xarray as xr

Paths = PathLike | Sequence[PathLike]


def read_observations(
    path: PathLike,
    *,
    coordinates: Collection[str] = (),
    decimal: str | None = None,
    encoding: str | None = None,
    read_as: Mapping[str, str] | None = None,
    good_flags: Mapping[str, str | Sequence[object]] | None = None,
) -> pd.DataFrame:
    """Read observations in any known format as one table, with a row for each value.

    It has `variable`, `value`, `std` or `variance`, and what the file holds of positions, times,
    units and quality. A table's delimiter, byte-order mark, title rows and decimal mark are
    detected; its rows are indexed by their line, and columns of its own are kept as text.

    Args:
        path: a table, a workbook, a DART sequence, or an IODA, Argo, ROMS or CF file.
        coordinates: more columns to read as numbers, besides lat, lon, depth and level.
        decimal: "." or ",", for a table that does not show which.
        encoding: for a file that is neither UTF-8 nor marked.
        read_as: roles for variables or columns, such as {"z": "depth", "sigma": "error:temp"}.
        good_flags: for a quality flag, the codes that are good, such as {"temp_flag": [0]}.
    """
    reading = Reading(coordinates, decimal, encoding, (), read_as or {}, good_flags or {})
    return read_table(Path(path), reading)


def inspect_observations(paths: Paths, **options: Any) -> dict[str, Any]:
    """What `jaxda inspect --json` prints for files of observations alone."""
    return describe_files(as_paths(paths), options_of(options).reading())


def as_paths(paths: Paths) -> list[Path]:
    return [Path(paths)] if isinstance(paths, str | os.PathLike) else [*map(Path, paths)]


@contextlib.contextmanager
def _opened(
    paths: Sequence[Path],
    observations: object,
    options: Options,
    beside: Path | None,
    fewest_members: int | None = None,
) -> Iterator[tuple[Plan, Workers]]:
    """A planned analysis with its workers and scratch space, all closed afterwards.

    `beside` is a path of the output that this run owns, if it writes one.
    """
    if not paths:
        raise ValueError("Give at least one ensemble file.")
    require_whole_sets(paths)
    is_locked = beside is not None
    if beside is None and options.scheduler is not None:
        beside = Path("out")  # the workers can see the current folder, and maybe no other
    workers = Workers(options.progress)
    with contextlib.ExitStack() as stack:
        sources = opened_members(paths, options)
        for source in sources:
            stack.callback(source.close)
        plan = plan_analysis(sources, observations, options, workers, fewest_members)
        stack.callback(plan.close)
        workers.scratch = stack.enter_context(contextlib.closing(Scratch(beside, is_locked)))
        workers.client = stack.enter_context(cluster(options))
        yield plan, workers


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
        **options: any flag of `jaxda analyse`, as `Options` describes them.
    """
    given = {"snapshots": snapshots, "decimal": decimal, "encoding": encoding}
    chosen, paths = options_of(options | given), as_paths(ensemble)
    outputs = Outputs.of(paths, Path(out), diagnostics)
    with (
        _owned(outputs, paths, observations, chosen, overwrite) as owner,
        _opened(paths, observations, chosen, outputs.extras) as (plan, workers),
    ):
        analysis = solve_analysis(plan, workers)
        results = stages.results_for(analysis, workers)
        applied = stages.apply(analysis, results, workers)
        table = table_of(plan, analysis.comparison, applied.posterior)
        summary = report.summarise(analysis, applied, table, workers.seconds)
        summary |= _files_named(plan, outputs)
        summary["settings"] |= report.plain(
            {"observations": several(observations), "seed": chosen.seed, "config": chosen.config}
        )
        _write(analysis, applied, results, (table, summary), owner, workers)
    return _result(analysis, applied, table, summary, outputs)


def cross_validate(ensemble: Paths, observations: Paths, **options: Any) -> dict[str, Any]:
    """Score localization radii on observations that are held back, and write nothing.

    To analyse with the best, give `cross_validate=True` to `analyse_files` or `analyse_dataset`.

    Args:
        ensemble: as for `analyse_files`.
        observations: likewise.
        **options: any of `Options`. `radii` names those to score; by default they are sought.

    Returns:
        `best_radius`; `radii`, each with its `score` in units of the observations' errors and its
        `rms` for each type; and the same scores for the `forecast`.
    """
    chosen = options_of(options | {"cross_validate": True})
    with _opened(as_paths(ensemble), observations, chosen, None) as (plan, workers):
        reader = checked_members(plan, stages.read_members(plan, workers), workers)
        survey = stages.survey_state(plan, reader, workers)
        comparison = stages.compare(plan, survey.reader, workers, needs_errors=True)
        return cross_validation.cross_validate(plan, survey, comparison, workers)


def inspect_files(ensemble: Paths, observations: Paths | None, **options: Any) -> dict[str, Any]:
    """What `jaxda inspect --json` prints."""
    chosen = options_of(options)
    with _opened(as_paths(ensemble), observations or None, chosen, None, 1) as (plan, workers):
        reader = stages.read_members(plan, workers)
        facts = inspection(plan, reader, workers)
        if observations:
            comparison = stages.compare(plan, reader, workers, needs_errors=False)
            table = table_of(plan, comparison, None)
            facts["observations"] = statistics(comparison.rows, table, chosen.superob)
            facts["computed"] = how_computed(comparison.rows, plan)
    return facts


def observe_files(
    ensemble: Paths, observations: Paths, **options: Any
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The table with the members' values at each row, and the counts for each type."""
    chosen = options_of(options)
    with _opened(as_paths(ensemble), observations, chosen, None, 1) as (plan, workers):
        reader = stages.read_members(plan, workers)
        comparison = stages.compare(plan, reader, workers, needs_errors=False)
    rows, observed = comparison.rows, comparison.observed
    table = table_of(plan, comparison, None)
    types = statistics(rows, table, chosen.superob)
    values = np.full((len(observed.values), len(table)), np.nan)
    values[:, observed.rows] = np.where(rows.reasons.open[observed.rows], observed.values, np.nan)
    dropped = "variance", "prior_mean", "prior_spread", "innovation", "used", "std_used"
    table = table.drop(columns=[*member_columns(table), *dropped], errors="ignore")
    members = {f"member_{number}": member for number, member in enumerate(values, 1)}
    table = table.assign(std=rows.std, **members)
    if rows.evaluated.any():
        table["use"] = text_column(rows.evaluated.astype(int), ["assimilate", "evaluate"])
    return table, types


@contextlib.contextmanager
def _owned(
    outputs: Outputs,
    paths: Sequence[Path],
    observations: object,
    options: Options,
    overwrite: bool,
) -> Iterator[Owner]:
    """Lock the outputs, and refuse those that may not be replaced."""
    others = [
        *several(observations),
        options.snapshots,
        *several(options.grid),
        *several(options.forecasts),
    ]
    inputs = [*paths, *(Path(place) for place in others if isinstance(place, str | Path))]
    written = [*outputs.members, outputs.diagnostics]
    require_writable(written, overwrite=True)
    with owning(outputs, paths) as owner:
        # Only under the lock is it certain that no other run makes them meanwhile.
        require_writable(written, inputs, overwrite=overwrite)
        if not overwrite:
            outputs.require_own_extras()
        yield owner


def _files_named(plan: Plan, outputs: Outputs) -> dict[str, Any]:
    return {
        "inputs": [source.label for source in plan.ensemble.members.sources],
        "outputs": [str(path) for path in outputs.members],
        "diagnostics": str(outputs.diagnostics),
    }


def _write(
    analysis: SolvedAnalysis,
    applied: AppliedAnalysis,
    results: Results,
    reports: tuple[pd.DataFrame, dict[str, Any]],
    owner: Owner,
    workers: Workers,
) -> None:
    """All outputs appear together, once the last is complete and has been checked."""
    outputs = owner.outputs
    plan, members, (table, summary) = analysis.plan, analysis.survey.reader.members, reports
    increments, skipped = plan.options.increments, plan.ensemble.description.skipped
    untouched = [name for name, why in skipped.items() if why == NOT_CHOSEN]
    writer = write.Writer(
        members,
        plan.fields,
        results,
        None if workers.client is None or workers.scratch is None else workers.scratch.folder,
        write.must_unpack(members, applied.extremes, increments, untouched),
        increments,
        untouched,
    )
    side_files = analysis.side_files
    extras = [outputs.extras / name for name in ("maps.npz", "analysis.json", *side_files)]
    paths = [*outputs.members, outputs.diagnostics, *extras]
    obsolete = [outputs.extras / name for name in {INFLATION_FILE, MEMORY_FILE} - side_files.keys()]
    with owner.replacing(paths, obsolete) as drafts:
        tasks = [
            (i, [drafts[at].absolute() for at in files], [paths[at] for at in files])
            for i, files in enumerate(outputs.positions_of(plan.ensemble.members.sources))
        ]
        table_draft, maps_draft, summary_draft, *side_drafts = drafts[len(outputs.members) :]
        with workers.stage("write"):
            list(workers.map(write.write_member, writer, tasks))
            write_rows(table.reset_index(allow_duplicates=True), table_draft)
            report.write_maps(maps_draft, analysis, applied, table)
            for draft, side_file in zip(side_drafts, side_files.values(), strict=True):
                write.write_side_file(draft, *side_file, writer)
        with workers.stage("read back"):
            list(workers.map(check_member, writer, tasks))
        report.write_summary(summary_draft, summary, analysis)
        # An output may replace an input, which must not be open then.
        plan.close()


def _result(
    analysis: SolvedAnalysis,
    applied: AppliedAnalysis,
    table: pd.DataFrame,
    summary: dict[str, Any],
    outputs: Outputs,
) -> DatasetAnalysis:
    """It keeps nothing of the members' size."""
    plan, names = analysis.plan, list(analysis.plan.fields.by_name)
    side_files = {
        name: Later(functools.partial(_reopened, [open_source(outputs.extras / name)], []))
        for name in analysis.side_files
    }
    sources = plan.ensemble.members.sources
    written = [
        source.view_of([open_source(outputs.members[at]) for at in files])
        for source, files in zip(sources, outputs.positions_of(sources), strict=True)
    ]
    return deferred(
        ensemble=Later(lambda: _reopened(written, names)),
        diagnostics=table,
        variables=tuple(names),
        clipped=applied.clipped,
        filter=Later(lambda: stages.whole_filter(plan)),
        log_likelihood=Later(analysis.solved.log_likelihood),
        shrinkage=analysis.solved.shrinkage,
        summary=summary,
        inflation=side_files.get(INFLATION_FILE),
        memory=side_files.get(MEMORY_FILE),
    )


def _reopened(sources: Sequence[Source], names: list[str]) -> "xr.Dataset":
    """The written files as one dataset, with their numeric arrays stacked by member."""
    import xarray as xr

    members = [as_dataset(source) for source in sources]
    if len(members) == 1:
        return members[0]
    dim = "jaxda_member" if "member" in members[0].variables.keys() | members[0].dims else "member"
    stackable = [
        name
        for name, array in members[0].data_vars.items()
        if name in names or (array.ndim and array.dtype.kind in "fiu")
    ]
    return members[0].assign(
        {
            name: xr.Variable.concat([member.variables[name] for member in members], dim)
            for name in stackable
            if all(name in member for member in members)
        }
    )
