"""What speaks for a variable or a column having a role, whatever the file's format."""

import dataclasses
import enum
import functools
import re
from collections.abc import Mapping
from typing import Any

from ..grids import units
from ..grids.axis import column_key
from ..grids.header import Header

VERTICALS = "depth", "height", "pressure"
COORDINATES = "time", "lat", "lon", *VERTICALS, "direction"


class RoleEvidence(enum.IntFlag):
    """Signs of a role. They add up, and each outweighs all those before it together."""

    NONE = 0
    LIKELY_NAME = 1
    NAME = 2
    ATTRIBUTES = 4
    STANDARD_NAME = 8
    AXIS = 16
    LISTED_BY_THE_VALUE = 32
    FORMAT = 64
    GIVEN = 128

    def in_words(self) -> str:
        signs = [str(sign.name).lower().replace("_", " ") for sign in self]
        return ", ".join(reversed(signs))


@dataclasses.dataclass(frozen=True)
class Entry:
    """A variable of a file, or a column of a table, without its values."""

    name: str
    attrs: Mapping[str, Any]
    numeric: bool = True
    is_dimension: bool = False

    def text(self, attribute: str) -> str:
        return str(self.attrs.get(attribute, "")).strip()

    @functools.cached_property
    def key(self) -> str:
        """The name in lower case, without its units or its group."""
        return column_key(column_key(self.name).rpartition("/")[2])

    @property
    def units(self) -> str:
        return self.text("units")

    @property
    def standard_name(self) -> str:
        return self.text("standard_name")

    def lists(self, other: "Entry", attribute: str) -> bool:
        return other.name in self.text(attribute).replace(",", " ").split()


def entries_of(header: Header) -> list[Entry]:
    return [
        Entry(name, variable.attrs, variable.numeric, name in variable.dims)
        for name, variable in header.variables.items()
    ]


# For each role: the names that mean it, and those that probably do.
_NAMES = {
    "time": ("time", r"date|date_?time|time_?stamp|juld|(obs|observation|valid)_time|time_utc"),
    "lat": ("lat", r"(nav_|geo|obs_|x|t|u|grid_?)?lat(itude)?(_?[a-z]|_rho|_psi|_deg)?"),
    "lon": ("lon", r"(nav_|geo|obs_|x|t|u|grid_?)?lon(g|gitude)?(_?[a-z]|_rho|_psi|_deg)?"),
    "depth": ("depth", r"deph|(obs|sample|sensor|instrument)_depth|depth_m"),
    "height": ("height", r"altitude"),
    "direction": ("direction", r"bearing|azimuth|head(ing)?|beamazimuthangle"),
}
_POSITION_UNITS = {
    "lat": r"deg(rees?)?([_ ]?(n|north|south)|[_ ]s)",
    "lon": r"deg(rees?)?[_ ]?(e(ast)?|w(est)?)",
}
_VERTICAL_STANDARD_NAMES = {
    "depth": "depth",
    "depth_below_geoid": "depth",
    "altitude": "height",
    "height": "height",
    "height_above_mean_sea_level": "height",
    "sea_water_pressure": "pressure",
    "sea_water_pressure_due_to_sea_water": "pressure",
}
_OTHER_DATE = r"updat|creat|modif|reference|launch|deploy|process|receipt|calibrat"
_FLOOR = r"sea_floor|bathymetry|^(bot(tom)?|floor|seafloor|seabed|water)_?depth"
_SENSOR = r"sensor|instrument|transducer"
_FLAG_SUFFIX = r"_(qc|flags?|flag_w|qc_?flag|qc_agg|quality|quality_flag|quality_control)"
_FLAG_ATTRIBUTES = "flag_values", "flag_masks", "flag_meanings"
_ERROR_NAMES = r"{0}_(err|error|uncertainty|unc|error_variance|standard_error)|err_{0}"
_SPREAD_NAMES = r"{0}_(std|sd|stdev|stddev)"
_ERROR_WORDS = r"standard_error|uncertainty|(^|_)err(or)?($|_)"


def for_coordinate(entry: Entry, role: str, value: Entry | None = None) -> RoleEvidence:
    """Weigh the signs that `entry` gives the time, place or direction of `value`."""
    is_listed = entry.is_dimension or (value is not None and value.lists(entry, "coordinates"))
    if role == "time":
        evidence = _for_time(entry)
    elif not entry.numeric:
        evidence = RoleEvidence.NONE
    elif role in VERTICALS:
        evidence = _for_vertical(entry, role, is_listed)
    elif role == "direction":
        evidence = _for_direction(entry, value)
    else:
        evidence = _for_position(entry, role)
    if evidence and is_listed:
        evidence |= RoleEvidence.LISTED_BY_THE_VALUE
    return evidence


def _by_name(entry: Entry, role: str) -> RoleEvidence:
    certain, likely = _NAMES[role]
    if entry.key == certain:
        return RoleEvidence.NAME
    return _sign(re.fullmatch(likely, entry.key), RoleEvidence.LIKELY_NAME)


def _sign(holds: object, evidence: RoleEvidence) -> RoleEvidence:
    return evidence if holds else RoleEvidence.NONE


def is_date(entry: Entry) -> bool:
    return entry.numeric and " since " in entry.units


def is_sea_floor(entry: Entry) -> bool:
    return bool(re.search(_FLOOR, entry.standard_name) or re.search(_FLOOR, entry.key))


def _for_time(entry: Entry) -> RoleEvidence:
    if entry.numeric and not is_date(entry):
        return RoleEvidence.NONE
    is_axis = entry.text("axis") == "T" or entry.text("_CoordinateAxisType") == "Time"
    evidence = _sign(is_axis, RoleEvidence.AXIS)
    evidence |= _sign(entry.standard_name == "time", RoleEvidence.STANDARD_NAME)
    evidence |= _by_name(entry, "time")
    if not evidence and re.search(_OTHER_DATE, f"{entry.key} {entry.standard_name}"):
        return RoleEvidence.NONE
    return evidence | _sign(is_date(entry), RoleEvidence.ATTRIBUTES)


def _for_position(entry: Entry, role: str) -> RoleEvidence:
    stated_units = entry.units.lower()
    on_a_map = entry.standard_name.startswith(("grid_", "projection_"))
    if on_a_map or "rotated" in entry.text("long_name").lower():
        return RoleEvidence.NONE
    if not re.fullmatch(r"|(decimal.)?deg.*|°.*|rad(ians?)?|1|none|[nsew]|dd", stated_units):
        return RoleEvidence.NONE
    is_standard = entry.standard_name in ("latitude", "longitude")
    if is_standard and column_key(entry.standard_name) != role:
        return RoleEvidence.NONE
    evidence = _sign(is_standard, RoleEvidence.STANDARD_NAME) | _by_name(entry, role)
    evidence |= _sign(re.fullmatch(_POSITION_UNITS[role], stated_units), RoleEvidence.ATTRIBUTES)
    return evidence | _sign(evidence and entry.text("axis") in ("X", "Y"), RoleEvidence.AXIS)


def _for_vertical(entry: Entry, role: str, is_listed: bool) -> RoleEvidence:
    if is_sea_floor(entry) or is_from_sensor(entry) or _vertical_measure(entry) != role:
        return RoleEvidence.NONE
    is_standard = entry.standard_name in _VERTICAL_STANDARD_NAMES
    evidence = _sign(entry.text("axis") == "Z" or entry.is_dimension, RoleEvidence.AXIS)
    if entry.standard_name and not (is_standard or evidence or is_listed):
        return RoleEvidence.NONE
    evidence |= _sign(is_standard, RoleEvidence.STANDARD_NAME)
    evidence |= _sign(entry.text("positive") or _is_altitude(entry), RoleEvidence.ATTRIBUTES)
    if role != "pressure":
        return evidence | _by_name(entry, role)
    # A pressure of the air is often what was observed, so its name alone is not enough.
    is_at_sea = units.spelled(entry.units) == "dbar" and entry.key in ("pres", "press", "pressure")
    return (
        evidence | _sign(is_at_sea, RoleEvidence.NAME) | _sign(is_listed, RoleEvidence.LIKELY_NAME)
    )


def _vertical_measure(entry: Entry) -> str:
    """Which of depth, height and pressure an entry would be, if it is a vertical coordinate."""
    if not _is_length(entry):
        return "pressure" if units.scale(entry.units, "Pa") else ""
    positive = entry.text("positive").lower()
    if positive in ("up", "down"):
        return "height" if positive == "up" else "depth"
    if entry.standard_name in _VERTICAL_STANDARD_NAMES:
        return _VERTICAL_STANDARD_NAMES[entry.standard_name]
    if "depth" in entry.key or _by_name(entry, "depth"):
        return "depth"
    return "height" if _by_name(entry, "height") or _is_altitude(entry) else ""


def _is_altitude(entry: Entry) -> bool:
    """Whether a length is described as the height above sea level.

    The name `alt` alone is not enough: it can be a satellite's orbit or an altimeter setting.
    """
    description = entry.text("long_name").lower().replace("_", " ")
    if not description:
        return entry.key == "alt" and units.spelled(entry.units) in ("m", "ft")
    return bool(re.fullmatch(r"(altitude|height) above ((mean )?sea level|msl)", description))


def is_from_sensor(entry: Entry) -> bool:
    """Whether this is a vertical distance from the instrument, as of a current profiler's bins."""
    if not entry.numeric or not _is_length(entry):
        return False
    has_datum = entry.text("positive") and re.fullmatch(_SENSOR, entry.text("reference_datum"))
    return bool(has_datum or re.search(f"(above|below)_({_SENSOR})$", entry.key))


def _is_length(entry: Entry) -> bool:
    return not entry.units or bool(units.scale(entry.units, "m"))


def is_unsigned_vertical(entry: Entry) -> bool:
    """Whether this is a vertical length that does not say if it counts up or down."""
    is_vertical = entry.text("axis") == "Z" or (entry.key == "z" and bool(entry.units))
    return entry.numeric and is_vertical and _is_length(entry) and not _vertical_measure(entry)


def _for_direction(entry: Entry, value: Entry | None) -> RoleEvidence:
    if entry.standard_name.startswith("direction_of_radial_vector"):
        evidence = RoleEvidence.STANDARD_NAME | _by_name(entry, "direction")
    else:
        evidence = _by_name(entry, "direction")
    # Beside anything but a radial velocity, a direction is itself an observed value.
    is_radial = value is not None and "radial" in f"{value.standard_name} {value.key}"
    return _sign(is_radial, evidence)


def for_error(entry: Entry, value: Entry) -> RoleEvidence:
    """Weigh the signs that `entry` holds the errors of `value`."""
    if not entry.numeric or entry.name == value.name or is_flag(entry):
        return RoleEvidence.NONE
    stem = re.escape(value.key)
    evidence = _sign(re.fullmatch(_ERROR_NAMES.format(stem), entry.key), RoleEvidence.NAME)
    evidence |= _sign(re.fullmatch(_SPREAD_NAMES.format(stem), entry.key), RoleEvidence.LIKELY_NAME)
    if not value.lists(entry, "ancillary_variables"):
        return evidence
    evidence |= _sign(entry.standard_name.endswith("standard_error"), RoleEvidence.STANDARD_NAME)
    if evidence or re.search(_ERROR_WORDS, f"{entry.standard_name}_{entry.key}"):
        evidence |= RoleEvidence.LISTED_BY_THE_VALUE | _sign(
            "total" in entry.key, RoleEvidence.ATTRIBUTES
        )
    return evidence


def is_flag(entry: Entry) -> bool:
    """Whether this is a flag of any kind, whatever it is a flag of."""
    if any(attribute in entry.attrs for attribute in _FLAG_ATTRIBUTES):
        return True
    is_named_so = re.search(rf"^_qc_|{_FLAG_SUFFIX}$", f"_{entry.key}")
    return bool(is_named_so or "flag" in entry.standard_name)


def for_flag(entry: Entry, owner: Entry) -> RoleEvidence:
    """Weigh the signs that `entry` flags the quality of `owner`, a value or a coordinate."""
    stem = column_key(re.sub(rf"^qc_|{_FLAG_SUFFIX}$", "", entry.key))
    evidence = _sign(stem == owner.key != entry.key, RoleEvidence.NAME)
    has_meanings = bool(entry.text("flag_meanings"))
    if owner.lists(entry, "ancillary_variables"):
        is_named_so = re.search("flag|qc|quality", entry.standard_name + entry.key)
        evidence |= _sign(has_meanings or is_named_so, RoleEvidence.LISTED_BY_THE_VALUE)
    # Altimetry names its flags in this attribute, and its errors too.
    if has_meanings and owner.lists(entry, "quality_flag"):
        evidence |= RoleEvidence.LISTED_BY_THE_VALUE
    return evidence


def for_shared_flag(entry: Entry) -> RoleEvidence:
    """Weigh the signs that `entry` flags whole rows, by their time or their place."""
    pattern = rf"(position|location|time|depth|deph){_FLAG_SUFFIX}|qc|qc_flag|quality_level"
    return _sign(re.fullmatch(pattern, entry.key), RoleEvidence.NAME)
