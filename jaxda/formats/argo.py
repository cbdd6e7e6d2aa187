"""Argo profile files, after the Argo user's manual, version 3."""

import numpy as np
import pandas as pd

from ..grids.header import as_text
from ..grids.levels import sea_depth
from .samples import Samples
from .source import Source
from .table import BAD, GOOD

_STANDARD = {"TEMP": "sea_water_temperature", "PSAL": "sea_water_salinity"}
_REFUSED = 3, 4, 9


def is_argo(source: Source) -> bool:
    return "PRES" in source.variables and source.variables["PRES"].dims == ("N_PROF", "N_LEVELS")


def read_argo(source: Source) -> list[pd.DataFrame]:
    names = [
        name
        for name, own in source.variables.items()
        if own.dims == ("N_PROF", "N_LEVELS") and f"{name}_QC" in source.variables
        if not name.startswith("PRES") and not name.endswith("_ADJUSTED")
    ]
    return [_parameter(source, name) for name in names]


def _is_adjusted(samples: Samples, name: str) -> np.ndarray:
    """In modes A and D the adjusted values are the ones to use, even where they are missing."""
    variables, profile = samples.source.variables, samples.index["N_PROF"]
    if "PARAMETER_DATA_MODE" in variables and "STATION_PARAMETERS" in variables:
        listed = as_text(samples.source.read("STATION_PARAMETERS", {})) == name
        modes = samples.source.read("PARAMETER_DATA_MODE", {})
        return (listed & np.isin(modes, (b"A", b"D"))).any(1)[profile]
    return np.isin(samples.at("DATA_MODE").astype("S1"), (b"A", b"D"))


def _parameter(source: Source, name: str) -> pd.DataFrame:
    samples = Samples(source, name, keep_missing=True)

    def best(parameter: str) -> tuple[np.ndarray, np.ndarray]:
        adjusted, other = _is_adjusted(samples, parameter), f"{parameter}_ADJUSTED"
        flags = np.where(adjusted, samples.flags(f"{other}_QC"), samples.flags(f"{parameter}_QC"))
        return np.where(adjusted, samples.at(other), samples.at(parameter)).astype(float), flags

    (value, flag), (pressure, pressure_flag) = best(name), best("PRES")
    flags = flag, pressure_flag, samples.flags("POSITION_QC"), samples.flags("JULD_QC")
    attrs, lat = source.variables[name].attrs, samples.at("LATITUDE")
    table = samples.table(
        variable=name,
        value=value,
        # The file's error is the instrument's, far below what a model can represent.
        std=np.nan,
        units=str(attrs.get("units", "")),
        lat=lat,
        lon=samples.at("LONGITUDE"),
        depth=sea_depth(pressure, lat).clip(0),
        depth_units="m",
        pressure=pressure,
        pressure_units="dbar",
        time=samples.times("JULD"),
        type=f"argo {name}",
        standard_name=str(attrs.get("standard_name", _STANDARD.get(name, ""))),
        qc=np.where(np.isin(flags, _REFUSED).any(0), BAD, GOOD),
        argo_qc=flag,
    )
    if "PLATFORM_NUMBER" in source.variables:
        table["platform"] = as_text(source.read("PLATFORM_NUMBER", {}))[samples.index["N_PROF"]]
    return table.loc[np.isfinite(value) | np.isfinite(samples.values)]
