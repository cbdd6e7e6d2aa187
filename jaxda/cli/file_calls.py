"""The work of the commands on files, as functions of keywords."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..analysis.cross_validation import cross_validate as score_radii
from ..analysis.diagnostics import diagnostics_table, statistics
from ..analysis.inspection import inspection
from ..formats.table import member_columns, text_column
from ..io.files import checked_outputs, finish, opening
from ..io.result import DatasetAnalysis
from ..settings.options import Options


def analyse_files(
    ensemble: Sequence[Path],
    observations: Sequence[Path],
    out: Path,
    *,
    diagnostics: Path | None = None,
    overwrite: bool = False,
    **keywords: Any,
) -> DatasetAnalysis:
    options = Options.of(**keywords)
    outputs = checked_outputs(ensemble, observations, out, diagnostics, options, overwrite)
    notes = {"observations": observations, "seed": options.seed, "config": options.config}
    with opening(ensemble, observations, options, outputs.members[0]) as analysis:
        analysis.observe()
        if not options.cross_validate:
            return finish(analysis, outputs, notes)
        scores = score_radii(analysis, options.radii)
        analysis.use_radius(scores["best_radius"])
        result = finish(analysis, outputs, notes)
        result.summary["cross_validation"] = scores
        return result


def cross_validate(
    ensemble: Sequence[Path], observations: Sequence[Path], **keywords: Any
) -> dict[str, Any]:
    options = Options.of(**keywords | {"cross_validate": True})
    with opening(ensemble, observations, options, None) as analysis:
        analysis.observe()
        return score_radii(analysis, options.radii)


def inspect_files(
    ensemble: Sequence[Path], observations: Sequence[Path] | None, **keywords: Any
) -> dict[str, Any]:
    with opening(ensemble, observations, Options.of(**keywords), None, 1) as analysis:
        facts = inspection(analysis)
        if observations:
            analysis.observe(solving=False)
            facts["observations"] = statistics(analysis, diagnostics_table(analysis, None))
    return facts


def observe_files(
    ensemble: Sequence[Path], observations: Sequence[Path], **keywords: Any
) -> tuple[pd.DataFrame, dict[str, Any]]:
    with opening(ensemble, observations, Options.of(**keywords), None, 1) as analysis:
        observed = analysis.observe(solving=False)
        table = diagnostics_table(analysis, None)
    rows = analysis.rows
    types = statistics(analysis, table)
    values = np.full((len(observed.values), len(table)), np.nan)
    values[:, observed.rows] = np.where(rows.reasons.open[observed.rows], observed.values, np.nan)
    dropped = "variance", "prior_mean", "prior_spread", "innovation", "used", "std_used"
    table = table.drop(columns=[*member_columns(table), *dropped], errors="ignore")
    members = {f"member_{number}": member for number, member in enumerate(values, 1)}
    table = table.assign(std=rows.std, **members)
    if rows.evaluated.any():
        table["use"] = text_column(rows.evaluated.astype(int), ["assimilate", "evaluate"])
    return table, types
