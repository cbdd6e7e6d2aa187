"""The one table that every format of observations becomes."""

import re
from collections.abc import Collection, Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..grids import units
from ..grids.axis import column_key, numbers
from ..grids.positions import counts_backward
from .errors import in_units_of_value
from .numbers import could_be_number, decimal_mark, parse_number

NUMERIC = {"value", "std", "variance", "lat", "lon", "depth", "level"}
# These stay text if they do not hold numbers, since a table may use the words otherwise.
OPTIONAL = {"height", "height_above_ground", "pressure", "direction", "mdt"}
WORDS = {"variable", "units", "time", "type", "qc", "use", "standard_name"}
_MEMBER = re.compile(r"member_(\d+)")
GOOD, BAD = 1, 4
# On the scale of Argo, OceanSITES and QARTOD, which the column `qc` follows.
BAD_CODES = 3, 4, 9


class Reading(NamedTuple):
    """What a reader is told beside the path."""

    coordinates: Collection[str] = ()
    decimal: str | None = None
    encoding: str | None = None
    with_errors: Collection[str] = ()  # names whose error is given apart
    read_as: Mapping[str, str] = MappingProxyType({})  # the user's roles, by name
    good_flags: Mapping[str, str | Sequence[object]] = MappingProxyType({})


def stated_units(name: object) -> str:
    found = re.search(r"[(\[](.*)[)\]]\s*$", str(name))
    return found[1].strip() if found else ""


def is_numeric(key: str, reading: Reading) -> bool:
    return (
        key in NUMERIC
        or bool(_MEMBER.fullmatch(key))
        or key in map(column_key, reading.coordinates)
    )


def member_columns(table: pd.DataFrame) -> list[str]:
    found = {int(own[1]): own[0] for name in table if (own := _MEMBER.fullmatch(str(name)))}
    return [found[number] for number in sorted(found)]


def typed(table: pd.DataFrame, reading: Reading, usual: str | None) -> pd.DataFrame:
    """With known columns under their own names, as numbers where they should be."""
    keys = [column_key(name) for name in table.columns]
    numeric = {key for key in keys if is_numeric(key, reading)}
    names = [
        key
        if key in numeric | {"variable"} or (key in WORDS | OPTIONAL and key not in keys[:i])
        else name
        for i, (key, name) in enumerate(zip(keys, table.columns, strict=True))
    ]
    errors = [] if reading.with_errors else [("std", "variance")]
    for needed in ("variable",), ("value",), *errors:
        if not set(needed) & set(names):
            found = ", ".join(map(str, table.columns))
            raise ValueError(f"there is no column {' or '.join(needed)}; the columns are {found}")
    for name in numeric | {"variable"}:
        if names.count(name) > 1:
            raise ValueError(f"there are two columns for {name}")
    if table.empty:
        raise ValueError("there are no rows")
    # Other columns only need names that differ.
    names = [f"{n}_{i + 1}" if n in names[:i] or n == "" else n for i, n in enumerate(names)]
    stated = dict(zip(names, map(stated_units, table.columns), strict=True))
    table = as_numbers(table.set_axis(names, axis=1), numeric, OPTIONAL, reading.decimal, usual)
    codes, found = pd.factorize(table["variable"])
    table["variable"] = text_column(codes, [str(name).strip() for name in found])
    _take_units(table, stated, numeric | OPTIONAL)
    _require_valid_errors(table, bool(reading.with_errors))
    # A row with neither is a note or a line of units, and not an observation.
    kept = (table["variable"] != "") | table["value"].notna()
    return table if kept.to_numpy().all() else table.loc[kept]


def text_column(codes: np.ndarray, texts: list[str]) -> "pd.Categorical | np.ndarray":
    """Code −1 is empty. A long column is held as codes."""
    distinct, which = np.unique(np.array([*texts, ""], object), return_inverse=True)
    if len(codes) < 200_000:
        return distinct[which[codes]]
    return pd.Categorical.from_codes(which.astype("i4")[codes], pd.Index(distinct))


def as_numbers(
    table: pd.DataFrame,
    needed: Collection[str],
    optional: Collection[str],
    decimal: str | None,
    usual: str | None,
) -> pd.DataFrame:
    def place(row: int) -> str:
        return f"{table.index.name or 'row'} {table.index[row]}"

    texts = {
        name: _signed(name, ["" if pd.isna(cell) else str(cell) for cell in table[name].tolist()])
        for name in table
        if (name in needed or name in optional) and not pd.api.types.is_numeric_dtype(table[name])
    }
    texts = {
        n: own for n, own in texts.items() if n in needed or all(map(could_be_number, set(own)))
    }
    pairs = ((place(row), cell) for own in texts.values() for row, cell in enumerate(own))
    decimal, table = decimal or decimal_mark(pairs, usual), table.copy(deep=False)
    for name, column in texts.items():
        values = np.empty(len(column))
        for row, cell in enumerate(column):
            try:
                values[row] = parse_number(cell, decimal)
            except ValueError as error:
                raise ValueError(f"{place(row)}, column {name}: {error}") from None
        table[name] = values
    for name in needed:
        table[name] = table[name].to_numpy(float, na_value=np.nan)
    return table


def _signed(name: str, cells: list[str]) -> list[str]:
    """With a position such as 6.5° S as −6.5."""
    letters = {"lat": "NS", "lon": "EW"}.get(column_key(name))
    if letters is None or counts_backward(stated_units(name)):
        return cells
    pattern = re.compile(rf"\s*([\d.,]+)\s*°?\s*([{letters}])\s*", re.IGNORECASE)
    return [
        "-" * (own[2].upper() == letters[1]) + own[1] if (own := pattern.fullmatch(cell)) else cell
        for cell in cells
    ]


def _take_units(table: pd.DataFrame, stated: dict, numeric: Collection[str]) -> None:
    """Act on the units that the header states."""
    same = np.zeros(len(table), "i1")
    for name, own in stated.items():
        if not own or name not in numeric or not pd.api.types.is_numeric_dtype(table[name]):
            continue
        if name == "value" and "units" not in table:
            table["units"] = text_column(same, [own])
        elif name in ("lat", "lon", "direction") and own.lower().startswith("rad"):
            table[name] = np.degrees(table[name])
        elif name in ("lat", "lon") and counts_backward(own):
            table[name] = -table[name]
        elif name not in ("value", "std", "variance") and (
            units.scale(own, "m") or units.scale(own, "Pa")
        ):
            table[f"{name}_units"] = text_column(same, [own])
    for name in "std", "variance":
        if stated.get(name):
            _convert_errors(table, name, stated[name])


def _convert_errors(table: pd.DataFrame, name: str, error_units: str) -> None:
    """Put a column of errors, whose header states units, in the units of each row's value."""
    errors = table[name].to_numpy(float, copy=True)
    values = table["value"].to_numpy()
    row_units = table["units"].astype(object).fillna("") if "units" in table else [""] * len(table)
    codes, distinct = pd.factorize(np.asarray(row_units, object))
    for code, value_units in enumerate(distinct):
        rows = codes == code
        converted = in_units_of_value(
            errors[rows], error_units, values[rows], value_units, is_variance=name == "variance"
        )
        if converted is None:
            raise ValueError(f"the {name} is in {error_units}, but the value in {value_units}")
        errors[rows] = converted
    table[name] = errors


def standard_deviations(table: pd.DataFrame) -> np.ndarray:
    std = numbers(table, "std")
    if "variance" not in table:
        return std
    variance = numbers(table, "variance")
    return np.where(np.isnan(std), np.sqrt(abs(variance)) * np.sign(variance), std)


def _require_valid_errors(table: pd.DataFrame, may_lack: bool) -> None:
    values, std = table["value"].to_numpy(), standard_deviations(table)
    # A fill for the value often comes with a fill for its error.
    excused = np.isnan(std) & may_lack | is_fill(values) & ~(std > 0)
    faults = {
        "has an infinite value": np.isinf(values),
        "needs a std or variance that is above 0 and finite": ~(
            (std > 0) & np.isfinite(std) | excused
        ),
    }
    if "variance" in table:
        variance = table["variance"].to_numpy()
        faults["has a std and a variance that disagree"] = abs(std**2 - variance) > 0.02 * abs(
            variance
        )
    for fault, rows in faults.items():
        if (rows := rows & ~np.isnan(values)).any():
            where = f"{table.index.name or 'row'} {table.index[rows.argmax()]}"
            raise ValueError(f"the observation in {where} {fault}")


_FILLS = np.outer([1, -1], [
    99, 99.9, 99.99, 99.999, 999, 999.9, 999.99, 999.999, 9999, 9999.9, 9999.99, 99999, 99999.9,
    999999, 888888, 32767, 32768, 65535,
])  # fmt: skip


def is_fill(values: np.ndarray) -> np.ndarray:
    """Numbers that commonly stand for a missing one, though some can be true."""
    found = abs(values) >= 99
    found[found] = np.isin(values[found].round(3), _FILLS) | (abs(values[found]) >= 1e15)
    return found
