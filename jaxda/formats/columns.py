"""A table's columns as entries that can take roles, and tables with a row for each value."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..grids.axis import column_key, numbers
from ..grids.times import as_datetimes, decoded
from .evidence import COORDINATES, VERTICALS, Entry, RoleEvidence, for_shared_flag, is_date
from .numbers import could_be_number
from .quality import refused_by
from .roles import TABLE_ROLES, Roles
from .table import BAD, BAD_CODES, GOOD, Reading, is_numeric, stated_units

# The table's own column names, and their roles.
KNOWN_COLUMNS = {name: name for name in (*COORDINATES, *TABLE_ROLES, "value", "variance")} | {
    "std": "error",
    "qc": "flag",
}
_UNIX_TIME = r"(unix|posix|epoch)_?(time(_?stamp)?|seconds)"


class Cells:
    """A table's columns by name. Every column lies along every value."""

    def __init__(self, table: pd.DataFrame) -> None:
        self.table = table
        self._positions = {str(name): place for place, name in enumerate(table.columns)}

    def has(self, name: str | None) -> bool:
        return name in self._positions

    def at(self, name: str | None) -> np.ndarray:
        if name not in self._positions:
            return np.full(len(self.table), np.nan)
        return self.table.iloc[:, self._positions[name]].to_numpy()


def column_entry(name: object, numeric: bool) -> Entry:
    units = stated_units(name)
    if re.fullmatch(_UNIX_TIME, column_key(name)) and units in ("", "s", "ms"):
        units = f"{'milliseconds' if units == 'ms' else 'seconds'} since 1970-01-01"
    return Entry(str(name), {"units": units}, numeric)


def times_in(roles: Roles, cells: Cells, entry: Entry) -> np.ndarray:
    """A column of dates. Counts are decoded, and times of day are joined to the column `date`."""
    column = cells.at(entry.name)
    if day := _day_of(roles, cells, entry):
        roles.use(day, "time", "the day of the time")
        pairs = zip(cells.at(day.name), column, strict=True)
        return np.array([f"{date} {clock}" if date and clock else "" for date, clock in pairs])
    if not is_date(entry):
        return column
    return as_datetimes(decoded(np.array(pd.to_numeric(column), float), entry.units))


def _day_of(roles: Roles, cells: Cells, time: Entry) -> Entry | None:
    """The column `date`, if the time's own column holds only times of day."""
    day = roles.with_key("date")
    if day is None or day == time:
        return None
    clocks = [str(cell) for cell in pd.unique(cells.at(time.name)) if cell]
    return day if all(re.match(r"\d\d?:\d\d", clock) for clock in clocks) else None


def as_qc(codes: np.ndarray, refused: np.ndarray) -> np.ndarray:
    """The column `qc`: the table's own codes, but for those that would give another verdict."""
    positions, distinct = pd.factorize(codes)
    is_bad = np.isin(numbers(pd.DataFrame({"qc": distinct}), "qc"), BAD_CODES)
    is_word = [not could_be_number(str(code)) for code in distinct]
    differs = (np.append(is_bad, False)[positions] != refused) | np.array([*is_word, False])[
        positions
    ]
    return np.where(differs, np.where(refused, BAD, GOOD), codes) if differs.any() else codes


def record_carried(roles: Roles, entry: Entry, reading: Reading) -> None:
    """Account for a column that passes into the table as it is."""
    if entry.key in KNOWN_COLUMNS:
        roles.use(entry, KNOWN_COLUMNS[entry.key], RoleEvidence.NAME)
    elif re.fullmatch(r"member_\d+", entry.key):
        roles.use(entry, "member", RoleEvidence.NAME)
    elif is_numeric(entry.key, reading) or entry.key == "height_above_ground":
        roles.use(entry, "coordinate", RoleEvidence.NAME)
    elif entry.key.removesuffix("_units") in (*VERTICALS, "height_above_ground"):
        roles.use(entry, "units", RoleEvidence.NAME)
    elif roles.format_name == "DART" and re.search("qc|quality", entry.key):
        roles.use(entry, "flag", "format; it is part of qc")
    else:
        roles.ignore(entry, "carried to the diagnostics")


def with_known_names(
    table: pd.DataFrame, reading: Reading, format_name: str = "table"
) -> tuple[pd.DataFrame, Roles]:
    """Give the columns of a table with a row for each value the names of their roles."""
    cells = Cells(table)
    entries = [column_entry(name, _may_hold_numbers(name, cells)) for name in table.columns]
    roles = Roles(entries, reading, format_name, _specified(entries, reading))
    value = roles.choose("value", None, cells)
    chosen = _chosen_columns(roles, value, cells)
    names = []
    for name, entry in zip(table.columns, entries, strict=True):
        is_displaced = entry.key in chosen and chosen[entry.key].name != entry.name
        if entry.key in KNOWN_COLUMNS and (is_displaced or roles.is_given(entry)):
            names.append(name if chosen.get(entry.key) == entry else f"{entry.key}_as_read")
        else:
            names.append(name)
            record_carried(roles, entry, reading)
    table = table.set_axis(names, axis=1)
    for column, entry in chosen.items():
        if column == "time" and (is_date(entry) or _day_of(roles, cells, entry)):
            table = table.drop(columns=[name for name in names if column_key(name) == "time"])
            table["time"] = times_in(roles, cells, entry)
        elif entry.key != column:
            table[f"{column} ({entry.units})" if entry.units else column] = cells.at(entry.name)
    if value is not None:
        _apply_flags(table, roles, value, chosen, cells)
    return table, roles


def _may_hold_numbers(name: object, cells: Cells) -> bool:
    """Judge by the first cells, since only a column that takes a role is parsed."""
    if " since " in stated_units(name):
        return True
    first_cells = cells.table.iloc[:50, list(map(str, cells.table.columns)).index(str(name))]
    return all(could_be_number(str(cell)) for cell in first_cells)


def _specified(entries: list[Entry], reading: Reading) -> Mapping[str, str]:
    specified = {}
    for entry in entries:
        if entry.key in KNOWN_COLUMNS:
            specified[entry.name] = KNOWN_COLUMNS[entry.key]
        elif is_numeric(entry.key, reading):
            specified[entry.name] = "level"
    if [entry.name.casefold() for entry in entries].count("time") > 1:
        raise ValueError("there are two columns for time")
    return specified


def _chosen_columns(roles: Roles, value: Entry | None, cells: Cells) -> dict[str, Entry]:
    """The column that fills each of the table's known columns."""
    chosen = {} if value is None else {"value": value}
    stated = {roles.stated_role(entry) for entry in roles.entries.values()}
    has_level = bool(stated & {*VERTICALS, "level"})
    for role in COORDINATES:
        # Beside a stated level, a column such as `altitude` may be the station's.
        if role in VERTICALS and has_level and role not in stated:
            continue
        if entry := roles.choose(role, value, cells):
            chosen[role] = entry
    for entry in roles.entries.values():
        role = roles.stated_role(entry)
        if roles.is_given(entry) and role in (*TABLE_ROLES, "error", "variance"):
            column = "std" if role == "error" else role
            if column in chosen:
                raise ValueError(f"--read-as gives two columns for {column}")
            chosen[column] = entry
            roles.use(entry, role, RoleEvidence.GIVEN)
    return chosen


def _apply_flags(
    table: pd.DataFrame, roles: Roles, value: Entry, chosen: Mapping[str, Entry], cells: Cells
) -> None:
    owners = [value, *(chosen[role] for role in COORDINATES if role in chosen)]
    flags = {flag.name: flag for owner in owners for flag in roles.flags_of(owner, cells, value)}
    if not flags:
        return
    refused = np.logical_or.reduce([refused_by(roles, flag, cells) for flag in flags.values()])
    own = [flag for flag in flags.values() if flag.key == "qc" and for_shared_flag(flag)]
    column = own[0].name if own and own[0].name in table else "qc"
    table[column] = as_qc(cells.at(own[0].name) if own else np.full(len(table), GOOD), refused)
