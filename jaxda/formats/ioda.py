"""JEDI's IODA files, with a group for each kind of column."""

import functools
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..grids.header import Header, Index, Variable
from .evidence import Entry, RoleEvidence, entries_of
from .measurements import any_refused, coordinates_of, errors_of
from .netcdf import NetCDFSource
from .quality import Scale, refused_by
from .roles import Roles
from .samples import Samples
from .table import BAD, GOOD, Reading

# For each role, the names that it has had in the group MetaData, the present one first.
_METADATA = {
    "lat": ("latitude",),
    "lon": ("longitude",),
    "time": ("dateTime", "datetime"),
    "pressure": ("pressure", "air_pressure"),
    "height": ("height", "altitude"),
    "depth": ("depth", "depthBelowWaterSurface"),
}
_STANDARD = {
    "wind_eastward": "eastward_wind",
    "wind_northward": "northward_wind",
    "station_pressure": "surface_air_pressure",
    "surface_pressure": "surface_air_pressure",
    "dewpoint_temperature": "dew_point_temperature",
    "water_vapor_mixing_ratio": "humidity_mixing_ratio",
    "water_temperature": "sea_water_temperature",
    "salinity": "sea_water_salinity",
    "water_potential_temperature": "sea_water_potential_temperature",
    "water_zonal_velocity": "eastward_sea_water_velocity",
    "water_meridional_velocity": "northward_sea_water_velocity",
    "absolute_dynamic_topography": "sea_surface_height_above_geoid",
    "sea_surface_height_anomaly": "sea_surface_height_above_sea_level",
}
_STATION_ELEVATIONS = "MetaData/station_elevation", "MetaData/stationElevation"
# A variational run numbers its groups, and 0 is the forecast's.
_FLAG_GROUPS = "PreQC", "EffectiveQC", "EffectiveQC0"
# Marine converters write 0 for good data, or the chance of a gross error.
_MOST_CHANCE = 0.95
# Weather reports keep their quality marks, which are good up to this.
_LAST_GOOD_MARK = 3
# A marine flag above this is no level of quality, and may be a chance in percent.
_LAST_LEVEL = 9
_LEAST_MISSING_VALUE = 1e37
_LEAST_MISSING_ERROR = 1e9


class _Groups(Header):
    """The variables of all groups as one set, with names such as "MetaData/latitude"."""

    def __init__(self, root: NetCDFSource) -> None:
        assert root.path is not None
        self.label = root.label
        self._sources = {name: NetCDFSource(root.path, name) for name in root.groups} | {"": root}

    @functools.cached_property
    def variables(self) -> dict[str, Variable]:  # pyright: ignore[reportIncompatibleMethodOverride]
        return {
            f"{group}/{name}".lstrip("/"): variable
            for group, source in self._sources.items()
            for name, variable in source.variables.items()
        }

    @property
    def attrs(self) -> Mapping[str, Any]:
        return self._sources[""].attrs

    def read(self, name: str, index: Index) -> np.ndarray:
        group, _, name = name.rpartition("/")
        return self._sources[group].read(name, index)


def is_ioda(source: NetCDFSource) -> bool:
    return {"ObsValue", "MetaData"} <= set(source.groups)


def read_ioda(source: NetCDFSource, reading: Reading) -> tuple[list[pd.DataFrame], Roles]:
    groups = _Groups(source)
    roles = Roles(entries_of(groups), reading, "IODA", _specified_roles(groups))
    values = [entry for entry in roles.entries.values() if roles.stated_role(entry) == "value"]
    return [_variable(groups, roles, value) for value in values], roles


def _specified_roles(groups: _Groups) -> dict[str, str]:
    specified = {}
    for name, variable in groups.variables.items():
        group, _, short_name = name.rpartition("/")
        if group == "ObsValue" and variable.numeric:
            specified[name] = "value"
        elif group == "ObsError":
            specified[name] = f"error:ObsValue/{short_name}"
        elif group in _FLAG_GROUPS:
            specified[name] = f"flag:ObsValue/{short_name}"
        elif group != "MetaData":
            specified[name] = "ignored"
    for role, names in _METADATA.items():
        present = [f"MetaData/{name}" for name in names if f"MetaData/{name}" in groups.variables]
        specified |= dict.fromkeys(present[:1], role)
    return specified


def _variable(groups: _Groups, roles: Roles, value: Entry) -> pd.DataFrame:
    samples = Samples(groups, value.name, keep_missing=True)
    roles.use_as_value(value)
    name = value.name.rpartition("/")[2]
    snake_case = re.sub(r"(?<=[a-z])([A-Z])", r"_\1", name).lower()
    # As in airTemperatureAt2M.
    snake_case, mast_height = re.findall(r"^(.*?)(?:_at_?(\d+)_?m)?$", snake_case)[0]
    standard_name = str(value.standard_name or _STANDARD.get(snake_case, snake_case))
    values = np.where(abs(samples.values) < _LEAST_MISSING_VALUE, samples.values, np.nan)
    std = errors_of(roles, value, samples, values).astype(float)
    refused = np.zeros(len(values), bool)
    for flag in roles.flags_of(value, samples, value):
        scale = _scale(roles, flag, samples, standard_name)
        refused |= refused_by(roles, flag, samples, scale)
    coordinates = coordinates_of(roles, value, samples)
    table = samples.table(
        variable=name,
        value=values,
        std=np.where((std > 0) & (std < _LEAST_MISSING_ERROR), std, np.nan),
        units=value.units,
        lat=samples.at(None),
        lon=samples.at(None),
        type=name,
        standard_name=standard_name,
        qc=np.where(any_refused(refused, list(coordinates.values())), BAD, GOOD),
    )
    samples.add_coordinates(table, coordinates)
    if mast_height:
        table["height_above_ground"] = float(mast_height)
    for elevation in filter(samples.has, _STATION_ELEVATIONS):
        roles.use(roles[elevation], "coordinate", RoleEvidence.FORMAT, value)
        heights = samples.at(elevation).astype(float)
        table["station_elevation"] = np.where(abs(heights) < _LEAST_MISSING_ERROR, heights, np.nan)
    if standard_name.startswith("sea_surface"):
        samples.at_the_surface(table)
    if channel := next((dim for dim in ("Channel", "nchans") if dim in samples.index), None):
        numbers = samples.index[channel] + 1
        if samples.has(channel):
            roles.use(roles[channel], "channel", RoleEvidence.FORMAT, value)
            numbers = samples.at(channel)
        table["variable"] = [f"{name}_{number:.0f}" for number in numbers]
        table["type"] = table["variable"]
        table["standard_name"] = ""
    for entry in roles.entries.values():
        member = re.fullmatch(rf"hofx(?:0_|_y_|_)(\d+)/{re.escape(name)}", entry.name)
        if member and not roles.is_given(entry):
            roles.use(entry, "member", RoleEvidence.FORMAT, value)
            table[f"member_{member[1]}"] = samples.at(entry.name).astype(float)
    return table


def _scale(roles: Roles, flag: Entry, samples: Samples, standard_name: str) -> Scale | None:
    """Which of a flag's numbers are good. IODA leaves the meaning of PreQC to each converter."""
    if flag.name.startswith("EffectiveQC"):
        return lambda code: code <= 0
    if not flag.name.startswith("PreQC/") or flag.text("flag_meanings"):
        return None
    if not re.match("sea_|absolute_dynamic|brightness", standard_name):
        return lambda code: code <= _LAST_GOOD_MARK
    codes = samples.at(flag.name)
    is_godae = "godae" in str(samples.source.attrs.get("converter", "")).lower()
    is_whole = not samples.source.variables[flag.name].continuous or (codes > 1).any()
    if flag.units in ("%", "percent") or (is_godae and is_whole):
        return lambda code: code <= 100 * _MOST_CHANCE
    if (codes > _LAST_LEVEL).any() and roles.good_codes(flag) is None:
        roles.warn(
            f"The file does not say what {flag.name} means, so only codes below 1 are taken as "
            f"good. To keep others, give --good-flags {flag.name}=CODES."
        )
    return lambda code: code <= _MOST_CHANCE
