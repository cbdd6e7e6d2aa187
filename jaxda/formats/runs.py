"""The tables of a calibration: a row for each run, or for each observed value."""

import csv
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..grids.axis import column_key
from .delimited import read_rows
from .table import Reading, as_numbers, member_columns, standard_deviations, typed

_LABELS = "member", "realization", "realisation", "run", "id", "name", ""


class Runs(NamedTuple):
    values: pd.DataFrame  # numbers, indexed by line
    labels: pd.Series | None  # the column that names each run


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (ValueError, csv.Error) as error:
        raise ValueError(f"In {path}, {str(error).removesuffix('.')}.") from None


def _cells(path: Path, reading: Reading) -> tuple[pd.DataFrame, str | None]:
    cells, delimiter = read_rows(path, reading.encoding, None)
    # As written by us, a name that could be a formula starts with a quote.
    cells = cells.rename(columns=_unquoted).rename_axis("line")
    if not cells.columns.is_unique:
        raise ValueError(f"there are two columns {cells.columns[cells.columns.duplicated()][0]!r}")
    return cells, None if delimiter == ";" else "."


def _unquoted(text: str) -> str:
    return text[1:] if text.startswith(("'=", "'+", "'-", "'@")) else text


def read_runs(path: Path, reading: Reading) -> Runs:
    with _reading(path):
        cells, usual = _cells(path, reading)
        named = [name for name in cells if name.casefold() in _LABELS]
        if len(named) > 1:
            raise ValueError(f"both {named[0]!r} and {named[1]!r} could name the runs; keep one")
        labels = cells.pop(named[0]).map(_unquoted) if named else None
        if labels is not None and labels.duplicated().any():
            raise ValueError(f"the run {labels.mode()[0]!r} has two rows")
        for label in () if labels is None else labels:
            if label.casefold() in ("total", "sum", "mean", "average", "std"):
                raise ValueError(f"the row {label!r} is not a run; delete it")
        if cells.columns.empty:
            raise ValueError("there is no column of numbers")
        return Runs(as_numbers(cells, list(cells), (), reading.decimal, usual), labels)


class Targets(NamedTuple):
    names: list[str]
    values: np.ndarray  # NaN for those that are not to be fitted
    std: np.ndarray
    simulated: np.ndarray | None  # (members, observed), if the table holds them


def read_targets(path: Path, reading: Reading) -> Targets:
    with _reading(path):
        cells, usual = _cells(path, reading)
        keys = {column_key(name): name for name in cells}
        if "name" in keys and "member_1" not in keys:
            cells = cells.drop(columns=keys.get("variable", [])).rename(
                columns={keys["name"]: "variable"}
            )
        elif "variable" not in keys:
            cells = cells.assign(variable=cells.get(keys.get("name"), "observed"))
        table = typed(cells, reading, usual)
    values, members = table["value"].to_numpy(float, copy=True), member_columns(table)
    simulated = table[members].to_numpy(float).T if members else None
    if simulated is not None:
        values[np.isnan(simulated).all(0)] = np.nan
    if "use" in table:
        values[table["use"].astype(str).str.lower().eq("evaluate").to_numpy()] = np.nan
    if "qc" in table:
        values[np.isin(np.asarray(pd.to_numeric(table["qc"], errors="coerce")), (3, 4, 9))] = np.nan
    names = [_unquoted(name) for name in table["variable"]]
    return Targets(
        names, values, np.where(np.isnan(values), 1, standard_deviations(table)), simulated
    )
