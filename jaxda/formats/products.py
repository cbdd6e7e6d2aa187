"""CF files of observations: gridded and swath products, points, time series and profiles."""

import numpy as np
import pandas as pd

from ..grids import units
from ..grids.catalog import Catalog
from ..grids.roles import bookkeeping, role_of
from .altimetry import add_mean_topography, why_not_a_sea_level
from .evidence import VERTICALS, Entry, RoleEvidence, entries_of
from .measurements import (
    any_refused,
    coordinates_of,
    errors_of,
    refused_rows,
    standard_name_of,
    superseded,
)
from .roles import Roles
from .samples import Samples
from .source import Source
from .table import BAD, GOOD, Reading

_GHRSST = "sea_surface_temperature", "analysed_sst"
_GHRSST_ERRORS = {
    "sses_standard_deviation": "error:sea_surface_temperature",
    "analysis_error": "error:analysed_sst",
}


def read_product(source: Source, reading: Reading) -> tuple[list[pd.DataFrame], Roles]:
    temperatures = [name for name in _GHRSST if name in source.variables]
    has_levels = "gds_version_id" in source.attrs or "quality_level" in source.variables
    is_ghrsst = has_levels and bool(temperatures)
    specified = _GHRSST_ERRORS | dict.fromkeys(temperatures if is_ghrsst else (), "value")
    roles = Roles(entries_of(source), reading, "GHRSST" if is_ghrsst else "CF", specified)
    catalog = Catalog(source)
    grid_variables = bookkeeping(catalog)
    tables = []
    for entry in roles.entries.values():
        if not roles.is_value(entry):
            continue
        reason = "auxiliary" if is_ghrsst else _why_not_observed(catalog, entry, grid_variables)
        reason = reason or why_not_a_sea_level(roles, entry, reading)
        if reason and not roles.stated_role(entry):
            roles.ignore(entry, reason)
        elif (table := _variable(source, roles, entry)) is not None:
            tables.append(table)
    if not tables:
        raise ValueError(
            "no variable has a latitude and a longitude, so it holds no observations; if they have "
            "unusual names, give --read-as NAME=lat --read-as NAME=lon"
        )
    return tables, roles


def _why_not_observed(catalog: Catalog, entry: Entry, grid_variables: set[str]) -> str:
    variable = catalog[entry.name]
    if entry.attrs.keys() & {"sample_dimension", "instance_dimension"}:
        return "it ties samples to their profiles"
    if not variable.dims:
        return "a single number"
    if not variable.continuous:
        return "whole numbers"
    role = role_of(catalog, entry.name, grid_variables)
    return "" if role == "direction" else role


def _variable(source: Source, roles: Roles, value: Entry) -> pd.DataFrame | None:
    samples = Samples(source, value.name)
    if not all(_has_candidate(roles, role, value, samples) for role in ("lat", "lon")):
        roles.ignore(value, "it has no latitude and longitude")
        return None
    roles.use_as_value(value)
    for entry in roles.entries.values():
        if any(roles.weigh(entry, role, value) for role in VERTICALS):
            samples.follow_parallel(entry.name)
    coordinates = coordinates_of(roles, value, samples)
    std = errors_of(roles, value, samples, samples.values)
    refused = any_refused(refused_rows(roles, value, value, samples), list(coordinates.values()))
    standard_name = standard_name_of(roles, value)
    table = samples.table(
        variable=value.name,
        value=samples.values - _correction(roles, value, samples, "sses_bias", value.units),
        std=np.where(std > 0, std, np.nan),
        units=value.units,
        lat=coordinates["lat"].values,
        lon=coordinates["lon"].values,
        standard_name=standard_name,
        qc=np.where(refused, BAD, GOOD).astype("i1"),
    )
    delay = _correction(roles, value, samples, "sst_dtime", "s")
    samples.add_coordinates(table, coordinates, delay)
    if standard_name.startswith("sea_surface") or value.name in _GHRSST:
        samples.at_the_surface(table)
    add_mean_topography(table, roles, value, samples)
    is_superseded = superseded(roles, value, value, samples)
    return table.loc[~is_superseded] if is_superseded.any() else table


def _has_candidate(roles: Roles, role: str, value: Entry, samples: Samples) -> bool:
    return any(
        roles.weigh(entry, role, value) and samples.has(name)
        for name, entry in roles.entries.items()
    )


def _correction(
    roles: Roles, value: Entry, samples: Samples, name: str, target_units: str
) -> np.ndarray | float:
    """GHRSST's bias of each value, or its delay from the file's time; 0 for any other file."""
    entry = roles.with_key(name)
    if entry is None or not samples.has(entry.name):
        return 0.0
    if name == "sses_bias" and value.name not in _GHRSST:
        return 0.0
    roles.use(entry, "bias" if name == "sses_bias" else "time offset", RoleEvidence.FORMAT, value)
    return np.nan_to_num(samples.at(entry.name)) * (units.scale(entry.units, target_units) or 1.0)
