"""Argo profile files, after the Argo user's manual, version 3."""

import numpy as np
import pandas as pd

from ..grids import units
from ..grids.header import as_text
from ..grids.levels import sea_depth
from .evidence import Entry, RoleEvidence, entries_of
from .measurements import errors_of, refused_rows
from .roles import Roles
from .samples import Samples
from .source import Source
from .table import BAD, GOOD, Reading

_STANDARD = {"TEMP": "sea_water_temperature", "PSAL": "sea_water_salinity"}
_PLACES = {"JULD": "time", "LATITUDE": "lat", "LONGITUDE": "lon", "PRES": "pressure"}
_LEVELS = "N_PROF", "N_LEVELS"


def is_argo(source: Source) -> bool:
    return "PRES" in source.variables and source.variables["PRES"].dims == _LEVELS


def read_argo(source: Source, reading: Reading) -> tuple[list[pd.DataFrame], Roles]:
    parameters = [
        name
        for name, variable in source.variables.items()
        if variable.dims == _LEVELS and f"{name}_QC" in source.variables
        if not name.startswith("PRES") and not name.endswith("_ADJUSTED")
    ]
    roles = Roles(entries_of(source), reading, "Argo", _PLACES | dict.fromkeys(parameters, "value"))
    tables = []
    for entry in roles.entries.values():
        if roles.stated_role(entry) == "value":
            tables.append(_parameter(source, roles, entry))
        elif entry.key.endswith("_adjusted_error"):
            roles.ignore(entry, "only the instrument's error, far below what a model can represent")
    return tables, roles


def _is_adjusted(roles: Roles, samples: Samples, name: str, value: Entry) -> np.ndarray:
    """In modes A and D the adjusted values are the ones to use, even where they are missing."""
    source = samples.source
    if roles.with_key("parameter_data_mode") and roles.with_key("station_parameters"):
        for used in "PARAMETER_DATA_MODE", "STATION_PARAMETERS":
            roles.use(roles[used], "data mode", RoleEvidence.FORMAT, value)
        listed = as_text(source.read("STATION_PARAMETERS", {})) == name
        modes = source.read("PARAMETER_DATA_MODE", {})
        return (listed & np.isin(modes, (b"A", b"D"))).any(1)[samples.index["N_PROF"]]
    if not roles.with_key("data_mode"):
        return np.zeros(len(samples.values), bool)
    roles.use(roles["DATA_MODE"], "data mode", RoleEvidence.FORMAT, value)
    return np.isin(samples.at("DATA_MODE"), ("A", "D"))


def _best(
    roles: Roles, samples: Samples, entry: Entry, value: Entry
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A parameter's raw or adjusted values, where its flags refuse them, and its own flag."""
    role = "value" if entry == value else "pressure"
    values = samples.at(entry.name).astype(float)
    refused = refused_rows(roles, entry, value, samples)
    flags = samples.flags(f"{entry.name}_QC")
    adjusted = _is_adjusted(roles, samples, entry.name, value)
    copy = roles.adjusted_copy(entry)
    if copy is None:
        is_lacking = adjusted & (f"{entry.name}_ADJUSTED" not in roles.entries)
        return np.where(is_lacking, np.nan, values), refused, flags
    roles.use(copy, role, f"the adjusted {entry.name}", value)
    return (
        np.where(adjusted, samples.at(copy.name), values),
        np.where(adjusted, refused_rows(roles, copy, value, samples), refused),
        np.where(adjusted, samples.flags(f"{copy.name}_QC"), flags),
    )


def _parameter(source: Source, roles: Roles, value: Entry) -> pd.DataFrame:
    samples = Samples(source, value.name, keep_missing=True)
    roles.use_as_value(value)
    places = {}
    for name, role in _PLACES.items():
        places[role] = roles.choose(role, value, samples)
        if places[role] is None:
            raise ValueError(f"the format needs {name}, which is not there")
    values, refused, flags = _best(roles, samples, value, value)
    pressure, pressure_refused, _ = _best(roles, samples, places["pressure"], value)
    pressure = pressure * (units.scale(places["pressure"].units, "dbar") or 1.0)
    refused |= pressure_refused | refused_rows(roles, places["time"], value, samples)
    latitude = samples.at(places["lat"].name)
    table = samples.table(
        variable=value.name,
        value=values,
        std=errors_of(roles, value, samples, values),
        units=value.units,
        lat=latitude,
        lon=samples.at(places["lon"].name),
        depth=sea_depth(pressure, latitude).clip(0),
        depth_units="m",
        pressure=pressure,
        pressure_units="dbar",
        time=samples.times(places["time"].name),
        type=f"argo {value.name}",
        standard_name=value.standard_name or _STANDARD.get(value.name, ""),
        qc=np.where(refused, BAD, GOOD),
        argo_qc=flags,
    )
    if platform := roles.with_key("platform_number"):
        roles.use(platform, "label", RoleEvidence.FORMAT)
        table["platform"] = as_text(source.read(platform.name, {}))[samples.index["N_PROF"]]
    return table.loc[np.isfinite(values) | np.isfinite(samples.values)]
