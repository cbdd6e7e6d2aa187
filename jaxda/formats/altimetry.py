"""Altimetry products, which hold one measurement in several forms, and the mean that it lacks."""

import pandas as pd

from ..grids import units
from .evidence import Entry, RoleEvidence
from .roles import Roles
from .samples import Samples
from .table import Reading

_ANOMALIES = "sea_surface_height_above_sea_level", "sea_surface_height_above_mean_sea_level"
_MEANS = "mdt", "mean_dynamic_topography", "mean_topography"


def why_not_a_sea_level(roles: Roles, entry: Entry, reading: Reading) -> str:
    """Why a variable is no observation of its own; or "". One that `--std` names always is."""
    if entry.name in reading.with_errors:
        return ""
    has_anomaly = any(other.standard_name in _ANOMALIES for other in roles.entries.values())
    if entry.key in _MEANS and has_anomaly:
        return "the mean topography, which is not measured"
    if entry.standard_name not in _ANOMALIES:
        return ""
    if entry.key == "sla_unfiltered" and roles.with_key("sla_filtered"):
        return "sla_filtered is the same measurement"
    if roles.with_key("adt"):
        return "adt is the same measurement"
    return ""


def add_mean_topography(table: pd.DataFrame, roles: Roles, value: Entry, samples: Samples) -> None:
    """Give the rows of an anomaly the column `mdt`, in m, if the file has their mean."""
    if value.standard_name not in _ANOMALIES:
        return
    for key in _MEANS:
        mean = roles.with_key(key)
        if mean is not None and samples.has(mean.name):
            roles.use(mean, "mean sea level", RoleEvidence.NAME, value)
            table["mdt"] = samples.at(mean.name) * (units.scale(mean.units, "m") or 1.0)
            return
