"""What `jaxda inspect` shows of a file of observations."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..grids.axis import numbers
from .argo import is_argo
from .datasets import is_zarr, open_source
from .evidence import entries_of, for_coordinate
from .ioda import is_ioda
from .netcdf import NetCDFSource
from .observations import holds_arrays, read_with_roles, require_names_exist
from .roles import Roles
from .roms_observations import is_roms_observations
from .source import Source
from .table import BAD_CODES, Reading, standard_deviations

_SAMPLE_DIMENSIONS = {
    "obs",
    "row",
    "casts",
    "nobs",
    "n_obs",
    "observation",
    "observations",
    "profile",
}
_FEATURE_TYPES = "point", "timeseries", "trajectory", "profile"


def holds_observations(path: Path) -> bool:
    """Whether a file is plainly one of observations. A grid could as well be a member."""
    if not is_zarr(path):
        if not path.is_file():
            return False
        with path.open("rb") as file:
            start = file.read(4)
        if not holds_arrays(start):
            # A damaged member is better reported as a member.
            return not path.suffix.startswith(".nc")
    source = open_source(path)
    try:
        if isinstance(source, NetCDFSource) and is_ioda(source):
            return True
        return is_argo(source) or is_roms_observations(source) or _holds_samples(source)
    finally:
        source.close()


def _holds_samples(source: Source) -> bool:
    feature_type = str(source.attrs.get("featureType", "")).lower()
    if feature_type.startswith(_FEATURE_TYPES) or "gds_version_id" in source.attrs:
        return True
    time_dims, latitude_dims = (
        {
            source.variables[entry.name].dims
            for entry in entries_of(source)
            if for_coordinate(entry, role)
        }
        for role in ("time", "lat")
    )
    # A fixed instrument has one position, as a column model has, but also flags of quality.
    if latitude_dims == {()} and any(re.search("qc|quality", name) for name in source.variables):
        return True
    # The points of a track each have their own time, and the cells of a mesh do not.
    sample_dims = {(dim,) for dim in _SAMPLE_DIMENSIONS} | time_dims
    return bool(latitude_dims & sample_dims - {()})


def describe_files(paths: Sequence[Path], reading: Reading) -> dict[str, Any]:
    """For each file: its format, the role of each variable or column, and what it observes."""
    # Errors may be given later, so a table that has none can be shown.
    reading = reading._replace(with_errors=[*reading.with_errors, "any"])
    files = {str(path): read_with_roles(path, reading) for path in paths}
    require_names_exist(reading, [roles for _, roles in files.values()])
    return {"files": {path: _describe(table, roles) for path, (table, roles) in files.items()}}


def _describe(table: pd.DataFrame, roles: Roles) -> dict[str, Any]:
    variables = {}
    ignored = {}
    for name, use in roles.account().items():
        if use.role == "ignored":
            ignored[name] = use.why
            continue
        variables[name] = {
            "role": use.role,
            "units": roles[name].units,
            "of": [] if use.role == "value" and use.of == [name] else use.of,
            "evidence": use.why,
            "flags": use.meanings,
        }
    return {
        "format": roles.format_name,
        "rows": len(table),
        "variables": variables,
        "ignored": ignored,
        "observed": {
            str(name): _describe_rows(rows)
            for name, rows in table.groupby("variable", sort=False, observed=True)
        },
    }


def _describe_rows(rows: pd.DataFrame) -> dict[str, Any]:
    def texts(column: str) -> str:
        distinct = rows[column].dropna().unique() if column in rows else []
        return ", ".join(str(text) for text in distinct if text)

    return {
        "rows": len(rows),
        "flagged": int(np.isin(numbers(rows, "qc"), BAD_CODES).sum()),
        "without_error": int(np.isnan(standard_deviations(rows)).sum()),
        "units": texts("units"),
        "standard_name": texts("standard_name"),
    }
