"""One observed variable's errors, places and flags, from a file of arrays or from a table."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..grids import units
from ..grids.positions import counts_backward
from .errors import in_units_of_value
from .evidence import (
    COORDINATES,
    VERTICALS,
    Entry,
    RoleEvidence,
    is_from_sensor,
    is_unsigned_vertical,
)
from .quality import refused_by
from .roles import Aligned, Roles


class Coordinate(NamedTuple):
    """The entry that has a role, and what it holds at each value."""

    entry: Entry
    values: np.ndarray
    refused: np.ndarray  # by its own flags


def coordinates_of(roles: Roles, value: Entry, samples: Aligned) -> dict[str, Coordinate]:
    """The time, place and direction of each value, by role. Angles are in degrees."""
    coordinates = {}
    for role in COORDINATES:
        entry = roles.choose(role, value, samples)
        if entry is not None:
            coordinates[role] = _coordinate(roles, role, entry, value, samples)
    if "depth" in coordinates:
        coordinates["depth"] = _measured_depth(roles, coordinates["depth"], value, samples)
    for entry in roles.entries.values():
        is_offset = is_from_sensor(entry) and entry != value and not roles.stated_role(entry)
        if is_offset and samples.has(entry.name):
            _move_from_sensor(roles, coordinates, entry, value, samples)
    if not coordinates.keys() & set(VERTICALS):
        _require_no_vertical(roles, value, samples)
    return coordinates


def _measured_depth(roles: Roles, depth: Coordinate, value: Entry, samples: Aligned) -> Coordinate:
    """Replace a mooring's nominal depth by the measured one, in the rows that have it."""
    if "nominal" not in depth.entry.key or roles.is_given(depth.entry):
        return depth
    measured = roles.with_key("depth")
    if measured is None or not samples.has(measured.name):
        return depth
    if not roles.weigh(measured, "depth", value):
        return depth
    roles.use(measured, "depth", f"measured, unlike {depth.entry.name}", value)
    _, depths, refused = _coordinate(roles, "depth", measured, value, samples)
    depths = depths * (units.scale(measured.units, depth.entry.units) or 1.0)
    depths = np.where(np.isnan(depths), depth.values, depths)
    return Coordinate(depth.entry, depths, depth.refused | refused)


def _move_from_sensor(
    roles: Roles, coordinates: dict[str, Coordinate], offset: Entry, value: Entry, samples: Aligned
) -> None:
    """Move the depth from the instrument to its bins, and drop the instrument's other levels."""
    if "depth" not in coordinates:
        raise ValueError(
            f"{offset.name} is measured from the instrument, whose depth is not given; name that "
            f"with --read-as NAME=depth, or give --read-as {offset.name}=height or depth if the "
            "instrument is at sea level"
        )
    roles.use(offset, "depth", "the distance from the instrument", value)
    sensor = coordinates["depth"]
    factor = units.scale(offset.units or "m", sensor.entry.units or "m") or 1.0
    distances = samples.at(offset.name) * factor
    positive = offset.text("positive").lower()
    if positive == "up" or (not positive and "above" in offset.key):
        distances = -distances
    depths = sensor.values + distances
    # An upward beam's last bins lie in the air.
    coordinates["depth"] = Coordinate(sensor.entry, depths, sensor.refused | (depths < 0))
    coordinates.pop("pressure", None)
    coordinates.pop("height", None)


def _coordinate(
    roles: Roles, role: str, entry: Entry, value: Entry, samples: Aligned
) -> Coordinate:
    values = samples.at(entry.name)
    refused = _refused_coordinates(roles, entry, value, samples)
    copy = roles.adjusted_copy(entry)
    if role in VERTICALS and copy is not None and samples.has(copy.name):
        roles.use(copy, role, f"the adjusted {entry.name}", value)
        is_adjusted = superseded(roles, entry, value, samples)
        factor = units.scale(copy.units, entry.units) or 1.0
        values = np.where(is_adjusted, samples.at(copy.name) * factor, values)
        refused = np.where(is_adjusted, _refused_coordinates(roles, copy, value, samples), refused)
    if role in ("lat", "lon", "direction"):
        values = _in_degrees(role, entry, value, values)
    elif _counts_the_other_way(role, entry):
        values = -values
    return Coordinate(entry, values, refused)


def _in_degrees(role: str, entry: Entry, value: Entry, angles: np.ndarray) -> np.ndarray:
    if entry.units.lower().startswith("rad"):
        return np.degrees(angles)
    if role != "direction":
        return -angles if counts_backward(entry.units) else angles
    # A row's direction is the one in which a positive value points.
    senses = {"toward" in name for name in (entry.standard_name, value.standard_name) if name}
    if not entry.standard_name and entry.key in ("bearing", "azimuth"):
        senses.add(False)  # These are seen from the instrument.
    return (angles + 180) % 360 if len(senses) == 2 else angles


def _counts_the_other_way(role: str, entry: Entry) -> bool:
    """ROMS writes its depths below 0, and marks them so."""
    positive = entry.text("positive").lower()
    negative = entry.text("negative").lower()
    if role == "depth":
        return positive.startswith("up") or negative.startswith("down")
    return role == "height" and (positive.startswith("down") or negative.startswith("up"))


def _require_no_vertical(roles: Roles, value: Entry, samples: Aligned) -> None:
    """Refuse to read a value as having no level, if the file seems to give it one."""
    for entry in roles.entries.values():
        is_vertical = any(roles.weigh(entry, role, value) for role in VERTICALS)
        if is_vertical and value.lists(entry, "coordinates"):
            raise ValueError(
                f"{value.name} has the coordinate {entry.name}, but their lengths do not match; to "
                f"read it with no level, give --read-as {entry.name}=ignored"
            )
        if roles.stated_role(entry) or not samples.has(entry.name) or entry == value:
            continue
        if is_unsigned_vertical(entry) and np.nan_to_num(samples.at(entry.name)).any():
            raise ValueError(
                f"{entry.name} does not say whether it counts up or down; give --read-as "
                f"'{entry.name}=depth', or height, or ignored"
            )


def refused_rows(roles: Roles, owner: Entry, value: Entry, samples: Aligned) -> np.ndarray:
    """Where any flag of `owner` refuses it. The owner is `value` or one of its coordinates."""
    refused = np.zeros(len(samples.at(None)), bool)
    for flag in roles.flags_of(owner, samples, value):
        refused |= refused_by(roles, flag, samples)
    return refused


def _refused_coordinates(roles: Roles, owner: Entry, value: Entry, samples: Aligned) -> np.ndarray:
    """Where a coordinate's flags refuse it, without reading again those that the value has too."""
    flags_of_value = {flag.name for flag in roles.flags_of(value, samples, value)}
    refused = np.zeros(len(samples.at(None)), bool)
    for flag in roles.flags_of(owner, samples, value):
        if flag.name not in flags_of_value:
            refused |= refused_by(roles, flag, samples)
    return refused


def any_refused(of_value: np.ndarray, coordinates: Sequence[Coordinate]) -> np.ndarray:
    return np.logical_or.reduce([of_value, *(coordinate.refused for coordinate in coordinates)])


def superseded(roles: Roles, entry: Entry, value: Entry, samples: Aligned) -> np.ndarray:
    """Where an entry's adjusted copy is the one to use.

    In Argo's modes A and D that holds even where the copy is missing: the value could not be
    adjusted, and the raw one is known to be wrong.
    """
    copy = roles.adjusted_copy(entry)
    if copy is None or not samples.has(copy.name):
        return np.zeros(len(samples.at(None)), bool)
    has_copy = np.isfinite(samples.at(copy.name))
    mode = roles.with_key(f"{entry.key}_data_mode") or roles.with_key("data_mode")
    if mode is not None and samples.has(mode.name):
        roles.use(mode, "data mode", RoleEvidence.NAME, value)
        return has_copy | np.isin(samples.at(mode.name).astype(str), ("A", "D"))
    flag = roles.with_key(f"{copy.key}_qc")
    if flag is not None and samples.has(flag.name):
        return has_copy | np.isin(samples.at(flag.name).astype("U1"), ("3", "4"))
    return has_copy


def errors_of(roles: Roles, value: Entry, samples: Aligned, values: np.ndarray) -> np.ndarray:
    """Each value's standard deviation in the value's own units; NaN if the file has none."""
    entry = roles.choose("error", value, samples)
    if entry is None:
        return samples.at(None)
    if entry.key.endswith("_adjusted_error") and not roles.is_given(entry):
        roles.withdraw(entry, "only the instrument's error, far below what a model can represent")
        return samples.at(None)
    is_variance = roles.stated_role(entry) == "variance"
    if not roles.stated_role(entry):
        is_variance = "variance" in f"{entry.key} {entry.text('long_name').lower()}"
    description = f"{entry.key} {entry.text('long_name')}".lower()
    errors = in_units_of_value(
        samples.at(entry.name),
        entry.units,
        values,
        value.units,
        is_variance=is_variance,
        is_relative=bool(re.search("relative(?![ _]?hum)|fractional", description)),
    )
    if errors is None:
        reason = f"it is in {entry.units}, but {value.name} is in {value.units}"
        roles.warn(f"The error {entry.name} is not used: {reason}. Give the error with --std.")
        roles.withdraw(entry, reason)
        return samples.at(None)
    return np.sqrt(abs(errors)) * np.sign(errors) if is_variance else errors


def standard_name_of(roles: Roles, value: Entry) -> str:
    """The value's CF standard name. An adjusted copy that states none has its original's."""
    original = roles.with_key(value.key.removesuffix("_adjusted")) or value
    return value.standard_name or original.standard_name
