"""Tables with a column for each variable, as people, ERDDAP and NDBC write them."""

import re

import numpy as np
import pandas as pd

from ..grids.axis import column_key
from .columns import KNOWN_COLUMNS, Cells, as_qc, column_entry, record_carried, times_in
from .evidence import COORDINATES, VERTICALS, Entry, for_coordinate
from .measurements import any_refused, coordinates_of, errors_of, refused_rows, superseded
from .roles import TABLE_ROLES, Roles
from .table import GOOD, NUMERIC, OPTIONAL, WORDS, Reading, as_numbers, is_numeric

_NAMES = r"(.*_)?(id|name|number|code)|station|stn|platform|buoy|year|month|day|hour|minute"
_CLOCK = {"YY": "year", "YYYY": "year", "MM": "month", "DD": "day", "hh": "hour", "mm": "minute"}
# Each of NDBC's columns has its own run of nines for a missing value: 99 can be a direction.
_NDBC = {
    "WDIR": (999, "degree", "wind_from_direction"), "WD": (999, "degree", "wind_from_direction"),
    "WSPD": (99, "m/s", "wind_speed"), "GST": (99, "m/s", "wind_speed_of_gust"),
    "WVHT": (99, "m", "sea_surface_wave_significant_height"), "DPD": (99, "s", ""),
    "APD": (99, "s", ""), "MWD": (999, "degree", "sea_surface_wave_from_direction"),
    "PRES": (9999, "hPa", "air_pressure_at_mean_sea_level"),
    "BAR": (9999, "hPa", "air_pressure_at_mean_sea_level"),
    "ATMP": (999, "degC", "air_temperature"), "WTMP": (999, "degC", "sea_surface_temperature"),
    "DEWP": (999, "degC", "dew_point_temperature"), "VIS": (99, "nautical_mile", ""),
    "PTDY": (99, "hPa", ""), "TIDE": (99, "ft", ""),
}  # fmt: skip


def is_ndbc(header: list[str]) -> bool:
    names = [cell.lstrip("#") for cell in header]
    # A file of many stations starts each row with the station and its position.
    if names[:3] == ["STN", "LAT", "LON"]:
        names = names[3:]
    return names[:3] in (["YY", "MM", "DD"], ["YYYY", "MM", "DD"])


def is_wide(cells: pd.DataFrame, reading: Reading) -> bool:
    roles = Roles([column_entry(name, True) for name in cells.columns], reading, "table")
    entries = roles.entries.values()
    keys = {entry.key for entry in entries if not roles.stated_role(entry)}
    if keys & {"variable", "value"} or "variable" in map(roles.stated_role, entries):
        return False
    on_earth = all(any(roles.weigh(entry, role) for entry in entries) for role in ("lat", "lon"))
    on_axes = bool(keys & set(map(column_key, reading.coordinates)))
    return on_earth or on_axes or is_ndbc(list(cells.columns))


def melted(cells: pd.DataFrame, reading: Reading, usual: str | None) -> tuple[pd.DataFrame, Roles]:
    """A row for each value."""
    if cells.empty or cells.columns.has_duplicates:
        raise ValueError("there are no rows" if cells.empty else "two columns have the same name")
    ndbc = is_ndbc(list(cells.columns))
    cells = _with_units_in_header(cells, ndbc)
    if ndbc:
        cells = _with_time(cells.replace("MM", ""))
    cells = _parsed(cells, reading, usual)
    entries = [column_entry(name, pd.api.types.is_numeric_dtype(cells[name])) for name in cells]
    format_name = "NDBC" if ndbc else "table with a column for each variable"
    roles = Roles(entries, reading, format_name, _specified(entries, reading))
    values = [
        entry
        for entry in entries
        if (roles.stated_role(entry) or not _is_label(entry.key, reading)) and roles.is_value(entry)
    ]
    if not values:
        raise ValueError(
            "there are no columns variable and value, and no column of numbers for a variable"
        )
    as_numbers(cells, [value.name for value in values], (), reading.decimal, usual)
    parts = [_rows_of(roles, value, Cells(cells), ndbc) for value in values]
    _warn_of_unread_dates(roles)
    carried = _carried(roles, cells, reading)
    parts = [carried.assign(**part)[kept] for part, kept in parts]
    table = pd.DataFrame(pd.concat(parts)).sort_index(kind="stable")
    has_errors = {"std", "variance"} & {*map(column_key, table.columns)}
    return table if has_errors else table.assign(std=np.nan), roles


def _warn_of_unread_dates(roles: Roles) -> None:
    if any(use.role == "time" for use in roles.account().values()):
        return
    names = [
        entry.name
        for entry in roles.entries.values()
        if re.search(r"(^|_)(date|time)|^(year|yyyy)$", entry.key) and not roles.stated_role(entry)
    ]
    if names:
        roles.warn(
            f"The rows have no time, as none was read from {', '.join(names)}. If they should, "
            "give --read-as NAME=time, or add a column time with dates such as 2021-06-01T12:00."
        )


def _with_units_in_header(cells: pd.DataFrame, ndbc: bool) -> pd.DataFrame:
    first_row = [str(cell) for cell in cells.iloc[0]]
    if not any(re.fullmatch(r"degrees?_\w+|UTC|#?yr", cell) for cell in first_row):
        return cells
    header = [
        f"{name} ({units})" if units and not ndbc else name
        for name, units in zip(cells.columns, first_row, strict=True)
    ]
    return cells.iloc[1:].set_axis(header, axis=1)


def _is_label(key: str, reading: Reading) -> bool:
    """Whether a column says something of the whole row, and so is no observed variable."""
    return is_numeric(key, reading) or key in WORDS or bool(re.fullmatch(_NAMES, key))


def _parsed(cells: pd.DataFrame, reading: Reading, usual: str | None) -> pd.DataFrame:
    """With numbers in the columns that must hold them, and in those that do."""
    roles = Roles([column_entry(name, True) for name in cells.columns], reading, "table")
    needed = []
    optional = []
    for entry in roles.entries.values():
        role = roles.stated_role(entry)
        if role in ("ignored", "flag", "type", "units", "use", "standard_name"):
            continue
        if role == "time" or for_coordinate(entry, "time") or entry.key == "time":
            needed += [entry.name] if " since " in entry.units else []
        elif role or entry.key in NUMERIC:
            needed.append(entry.name)
        elif not _is_label(entry.key, reading):
            optional.append(entry.name)
    return as_numbers(cells, needed, optional, reading.decimal, usual)


def _specified(entries: list[Entry], reading: Reading) -> dict[str, str]:
    """The roles that the columns have by their exact names. One that --std names is a value."""
    with_errors = {name.casefold() for name in reading.with_errors}
    specified = {}
    for entry in entries:
        if entry.key in with_errors and not _is_label(entry.key, reading):
            specified[entry.name] = "value"
        elif entry.key in COORDINATES and entry.key != "direction":
            if entry.numeric or entry.key not in OPTIONAL:
                specified[entry.name] = entry.key
        elif is_numeric(entry.key, reading) or entry.key == "height_above_ground":
            specified[entry.name] = "level"
    return specified


def _rows_of(roles: Roles, value: Entry, cells: Cells, ndbc: bool) -> tuple[dict, np.ndarray]:
    """The columns that belong to one observed variable, and the rows in which it has a value."""
    roles.use_as_value(value)
    label = re.sub(r"\s*[(\[].*", "", value.name)
    values = cells.at(value.name)
    coordinates = coordinates_of(roles, value, cells)
    columns: dict[str, object] = {}
    for role, (entry, places, _) in coordinates.items():
        header = f"{role} ({entry.units})" if role in VERTICALS and entry.units else role
        columns[header] = times_in(roles, cells, entry) if role == "time" else places
    columns |= {"variable": label, "value": values, "units": value.units}
    fill = np.nan
    if ndbc:
        fill, columns["units"], columns["standard_name"] = _NDBC.get(label, (np.nan, "", ""))
    std = errors_of(roles, value, cells, values)
    if not np.isnan(std).all():
        columns["std"] = std
    refused = any_refused(refused_rows(roles, value, value, cells), list(coordinates.values()))
    flags = roles.flags_of(value, cells, value)
    if flags or refused.any():
        own = [flag for flag in flags if flag.key.startswith(value.key) or flag.key == "qc"]
        codes = cells.at(own[0].name) if len(own) == 1 else np.full(len(values), GOOD)
        columns["qc"] = as_qc(codes, refused)
    kept = ~np.isnan(values) & (values != fill) & ~superseded(roles, value, value, cells)
    return columns, kept


def _carried(roles: Roles, cells: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    """The columns that every variable's rows keep: labels, text, and the model's own axes."""
    uses = roles.account()
    columns = {}
    for name, entry in roles.entries.items():
        role = roles.stated_role(entry)
        if roles.is_given(entry) and role in TABLE_ROLES:
            roles.use(entry, role, "given")
            columns[role] = cells[name]
        elif uses[name].role != "ignored" or roles.is_given(entry):
            continue
        elif entry.key in KNOWN_COLUMNS and entry.key in (*COORDINATES, "qc"):
            columns[f"{entry.key}_as_read"] = cells[name]
        elif role == "level" or _is_label(entry.key, reading) or not entry.numeric:
            record_carried(roles, entry, reading)
            columns.setdefault(name, cells[name])
    return pd.DataFrame(columns, cells.index)


def _with_time(cells: pd.DataFrame) -> pd.DataFrame:
    try:
        # Drifting buoys give the hour and the minute as one number.
        if "hhmm" in cells:
            hour_and_minute = cells["hhmm"].astype(int)
            cells = cells.drop(columns="hhmm")
            cells = cells.assign(hh=hour_and_minute // 100, mm=hour_and_minute % 100)
        clock = [name for name in cells.columns if name in _CLOCK]
        parts = cells[clock].rename(columns=_CLOCK).replace("", np.nan).astype(int)  # pyright: ignore[reportCallIssue]
        parts["year"] += 1900 * (parts["year"] < 100)
        return cells.drop(columns=clock).assign(time=pd.to_datetime(parts))
    except (ValueError, OverflowError):
        raise ValueError("a row has no valid date in its first columns") from None
