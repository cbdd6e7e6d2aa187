"""JEDI's IODA files, with a group for each kind of column."""

import re

import numpy as np
import pandas as pd

from .netcdf import NetCDFSource
from .samples import Samples
from .table import BAD, GOOD

_VERTICAL = {
    "pressure": (("pressure", "air_pressure"), "Pa"),
    "height": (("height", "altitude"), "m"),
    "depth": (("depth", "depthBelowWaterSurface"), "m"),
}
_STANDARD = {
    "wind_eastward": "eastward_wind",
    "wind_northward": "northward_wind",
    "station_pressure": "surface_air_pressure",
    "water_temperature": "sea_water_temperature",
    "salinity": "sea_water_salinity",
}


def is_ioda(source: NetCDFSource) -> bool:
    return {"ObsValue", "MetaData"} <= set(source.groups)


def read_ioda(source: NetCDFSource) -> list[pd.DataFrame]:
    assert source.path is not None
    groups = {name: NetCDFSource(source.path, name) for name in source.groups}
    values = groups["ObsValue"].variables
    return [_variable(source, groups, name) for name, own in values.items() if own.numeric]


def _variable(root: NetCDFSource, groups: dict[str, NetCDFSource], name: str) -> pd.DataFrame:
    samples, meta = Samples(groups["ObsValue"], name, keep_missing=True), groups["MetaData"]

    def of_group(group: str) -> np.ndarray:
        return samples.at(name if group in groups else None, groups.get(group)).astype(float)

    snake = re.sub(r"(?<=[a-z])([A-Z])", r"_\1", name).lower()
    standard = _STANDARD.get(snake, snake)
    # Marine converters write 0 for good data, or the chance of a gross error. Weather reports keep
    # their marks, good up to 3.
    limit = 0.95 if re.match("sea_|absolute_dynamic|brightness", standard) else 3
    # A variational run numbers its groups, and 0 is the forecast's.
    bad = (
        (of_group("PreQC") > limit) | (of_group("EffectiveQC") > 0) | (of_group("EffectiveQC0") > 0)
    )
    std = of_group("ObsError")
    table = samples.table(
        variable=name,
        value=np.where(abs(samples.values) < 1e37, samples.values, np.nan),
        std=np.where((std > 0) & (std < 1e9), std, np.nan),
        units=str(groups["ObsValue"].variables[name].attrs.get("units", "")),
        lat=samples.at("latitude", meta),
        lon=samples.at("longitude", meta),
        type=name,
        standard_name=standard,
        qc=np.where(bad, BAD, GOOD),
    )
    for column, (names, usual) in _VERTICAL.items():
        if found := next((own for own in names if samples.has(own, meta)), None):
            attrs = meta.variables[found].attrs
            table[column] = samples.at(found, meta) * (-1 if _is_reversed(column, attrs) else 1)
            table[f"{column}_units"] = str(attrs.get("units") or usual)
    if standard.startswith("sea_surface"):
        samples.at_the_surface(table)
    if clock := next((own for own in ("dateTime", "datetime") if samples.has(own, meta)), None):
        is_count = meta.variables[clock].numeric
        table["time"] = samples.times(clock, meta) if is_count else samples.at(clock, meta)
    if channel := next((dim for dim in ("Channel", "nchans") if dim in samples.index), None):
        numbers = (
            samples.at(channel, root) if samples.has(channel, root) else samples.index[channel] + 1
        )
        table["variable"] = table["type"] = [f"{name}_{number:.0f}" for number in numbers]
        table["standard_name"] = ""
    for group in groups:
        if member := re.fullmatch(r"hofx(?:0_|_y_|_)(\d+)", group):
            table[f"member_{member[1]}"] = of_group(group)
    return table


def _is_reversed(column: str, attrs: dict) -> bool:
    """ROMS writes its depths below 0, and marks them so."""
    positive, negative = (str(attrs.get(key, "")).lower() for key in ("positive", "negative"))
    is_up = positive.startswith("up") or negative.startswith("down")
    is_down = positive.startswith("down") or negative.startswith("up")
    return {"depth": is_up, "height": is_down}.get(column, False)
