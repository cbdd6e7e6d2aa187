"""The observation files of ROMS's own 4D-Var, with a record for each value."""

import numpy as np
import pandas as pd

from .evidence import RoleEvidence, entries_of, is_date
from .measurements import Coordinate, any_refused, coordinates_of, refused_rows
from .roles import Roles
from .samples import Samples
from .source import Source
from .table import BAD, GOOD, Reading

_SPECIFIED = {
    "obs_value": "value",
    "obs_error": "variance",
    "obs_type": "variable",
    "obs_provenance": "type",
    "obs_lat": "lat",
    "obs_lon": "lon",
    "obs_depth": "depth",
    "obs_time": "time",
    "survey_time": "ignored",
}
# By obs_type: the model's variable, its units, and its standard name. Velocities are along the
# grid, so they have none.
_STATE = {
    1: ("zeta", "m", "sea_surface_height_above_geoid"),
    2: ("ubar", "m s-1", ""),
    3: ("vbar", "m s-1", ""),
    4: ("u", "m s-1", ""),
    5: ("v", "m s-1", ""),
    6: ("temp", "degC", "sea_water_potential_temperature"),
    7: ("salt", "", "sea_water_practical_salinity"),
}
_WITHOUT_LEVELS = 1, 2, 3


def is_roms_observations(source: Source) -> bool:
    return {"obs_value", "obs_type"} <= source.variables.keys()


def read_roms_observations(source: Source, reading: Reading) -> tuple[list[pd.DataFrame], Roles]:
    specified = dict(_SPECIFIED)
    entries = entries_of(source)
    has_dates = any(entry.name == "obs_time" and is_date(entry) for entry in entries)
    if not has_dates:
        specified["obs_time"] = "ignored"
    roles = Roles(entries, reading, "ROMS observations", specified)
    if not has_dates:
        roles.warn("obs_time does not say from which date it counts, so the rows have no time.")
    value = roles["obs_value"]
    samples = Samples(source, value.name, keep_missing=True)
    roles.use_as_value(value)
    roles.use(roles["obs_type"], "variable", RoleEvidence.FORMAT, value)
    coordinates = coordinates_of(roles, value, samples)
    if not {"lat", "lon"} <= coordinates.keys():
        raise ValueError("there is no obs_lat and obs_lon; add them from the grid's positions")
    kinds = samples.at("obs_type")
    positions, distinct = pd.factorize(kinds, use_na_sentinel=False)
    states = np.array([_STATE.get(kind, (f"obs_type_{kind:g}", "", "")) for kind in distinct])
    variables, units, standard_names = states.reshape(-1, 3)[positions].T
    refused = any_refused(refused_rows(roles, value, value, samples), list(coordinates.values()))
    table = pd.DataFrame(
        {
            "variable": variables,
            "value": samples.values,
            "std": _errors(roles, samples),
            "units": units,
            "standard_name": standard_names,
            "qc": np.where(refused, BAD, GOOD),
        }
    )
    if "depth" in coordinates and coordinates["depth"].entry.name == "obs_depth":
        coordinates["depth"] = _depths(roles, samples, coordinates["depth"], kinds)
    samples.add_coordinates(table, coordinates)
    if provenance := roles.choose("type", value, samples):
        table["type"] = [f"provenance {code:g}" for code in samples.at(provenance.name)]
    return [table], roles


def _errors(roles: Roles, samples: Samples) -> np.ndarray:
    entry = roles.choose("error", roles["obs_value"], samples)
    if entry is None:
        return samples.at(None)
    errors = samples.at(entry.name)
    errors = np.where(errors > 0, errors, np.nan)
    return np.sqrt(errors) if roles.stated_role(entry) == "variance" else errors


def _depths(roles: Roles, samples: Samples, depth: Coordinate, kinds: np.ndarray) -> Coordinate:
    """A negative obs_depth is in metres. A positive one is a level, counted from the bottom."""
    stored = samples.at("obs_depth")
    has_levels = ~np.isin(kinds, _WITHOUT_LEVELS)
    depths = np.where(has_levels & (stored <= 0), abs(stored), np.nan)
    grid_sizes = np.ravel(samples.source.attrs.get("grid_Lm_Mm_N", []))
    if len(grid_sizes) == 3:
        depths[has_levels & (stored == grid_sizes[-1])] = 0
    if unplaced := np.count_nonzero(has_levels & np.isnan(depths) & (stored > 0)):
        roles.warn(
            f"{unplaced} rows have a model level for obs_depth that is not known to be the top "
            "one, so they have no depth. Write their depths in metres, below 0."
        )
    return depth._replace(values=depths)
