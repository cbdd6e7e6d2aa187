"""`jaxda analyse`."""

import os
from collections.abc import Iterable
from typing import Any

from ..analysis.report import plain
from ..files.workers import sharing_the_gpu
from ..foundation.declarations import Group
from ..foundation.text_forms import matching_files
from ..io.files import analyse_files, cross_validate
from ..settings.filter_names import FILTERS
from ..settings.filter_settings import takes
from .display import print_json, working
from .file_flags import (
    ANALYSIS_SETTINGS,
    NO_ANALYSIS_FLAGS,
    AnalysisFlags,
    MemberPath,
    ObservationPaths,
    OptionalOutputPath,
)
from .flags import Json, Overwrite
from .summaries import print_analysis, print_cross_validation


def analyse(
    *ensemble: MemberPath,
    observations: ObservationPaths,
    out: OptionalOutputPath = None,
    diagnostics: OptionalOutputPath = None,
    overwrite: Overwrite = False,
    json: Json = False,
    flags: AnalysisFlags = NO_ANALYSIS_FLAGS,
) -> None:
    """Update NetCDF or Zarr members with observations, and write files to restart from.

    The filter is enkf-ls if there is a --radius and enkf-fs if not, with a diagonal target.

    Args:
        ensemble: One file for each member, or one file with a member dimension.
        observations: A table, workbook, DART sequence, or IODA, Argo or CF file. May be repeated.
        out: The file to write; a folder, for several files. Without it, --cross-validate only
            prints its scores.
        diagnostics: Where to write the table of diagnostics.
    """
    keywords: dict[str, Any] = {"likelihood": json, "seed": 0} | flags.given()
    _refuse_model_methods(keywords)
    if out is None and not keywords.get("cross_validate"):
        raise ValueError("Give --out, the file or folder to write.")
    if keywords.get("workers"):
        # This process uses the workers' device too.
        os.environ.update(sharing_the_gpu())
    members = matching_files(ensemble)
    tables = matching_files(observations)
    with working() as show:
        keywords["progress"] = show
        if out is None:
            scores = cross_validate(members, tables, **keywords)
            summary = {"status": "ok", "cross_validation": scores}
        else:
            summary = analyse_files(
                members, tables, out, diagnostics=diagnostics, overwrite=overwrite, **keywords
            ).summary
    if json:
        print_json(plain(summary))
        return
    if "cross_validation" in summary:
        print_cross_validation(summary["cross_validation"])
    if out is not None:
        print_analysis(summary)


def _refuse_model_methods(names: Iterable[str]) -> None:
    for name in names:
        declaration = ANALYSIS_SETTINGS[name]
        if declaration.group is Group.MODEL_METHODS:
            filters = " and ".join(filter for filter in FILTERS if takes(filter, name))
            raise ValueError(
                f"{declaration.flag} is for {filters}, which cannot analyse files without the "
                "model or the whole state. Leave it out, or use jaxda run."
            )
