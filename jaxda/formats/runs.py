"""The tables of a calibration: a row for each run, or for each observed value."""

import csv
import re
import unicodedata
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..grids.axis import column_key
from .delimited import read_rows
from .numbers import could_be_number
from .table import Reading, as_numbers, member_columns, standard_deviations, typed

_LABELS = "member", "realization", "realisation", "run", "id", "name", ""
_REMARKS = r"(remark|note|comment|description|status)s?"
_SUMMARIES = "total", "totals", "sum", "mean", "average", "median", "std"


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


def respelled(names: Iterable[str], known: Iterable[str]) -> list[str]:
    """Spell each name as the one known name that it can mean: `Rate` as `rate`, or `1.0` as `1`.

    A name that is known already, or that could mean none or several, stays as it is.
    """
    names = list(names)
    known = set(known)
    unmatched = defaultdict(list)
    for name in known.difference(names):
        unmatched[_loosely(name)].append(name)
    spellings = defaultdict(list)
    for name in set(names) - known:
        spellings[_loosely(name)].append(name)
    matches = {
        written[0]: unmatched[key][0]
        for key, written in spellings.items()
        if len(written) == len(unmatched[key]) == 1
    }
    return [matches.get(name, name) for name in names]


def _loosely(name: str) -> str:
    """A name without what a spreadsheet or a typist may change in it."""
    name = " ".join(unicodedata.normalize("NFKC", name).casefold().split())
    if re.fullmatch(r"\d+([.,]\d*)?(e[+-]?\d+)?", name):
        return repr(float(name.replace(",", ".")))
    return name


def _without_remarks(cells: pd.DataFrame, path: Path) -> pd.DataFrame:
    remarks = [name for name in cells if _holds_remarks(name, list(cells[name]))]
    for name in filter(None, remarks):
        warnings.warn(
            f"In {path}, the column {name!r} holds no numbers; it is ignored.", stacklevel=1
        )
    return cells.drop(columns=remarks)


def _holds_remarks(name: str, cells: list[str]) -> bool:
    """Whether a column is text. One of numbers with slips or units in it is not, and is refused."""
    if name.casefold() in _LABELS:
        return not any(cells)
    has_words = not all(map(could_be_number, cells))
    if re.fullmatch(_REMARKS, name, re.IGNORECASE):
        return has_words or not any(re.search(r"\d", cell) for cell in cells)
    return has_words and not any(re.match(r"\W*\d", cell) for cell in cells)


def read_runs(path: Path, reading: Reading) -> Runs:
    with _reading(path):
        cells, usual = _cells(path, reading)
        cells = _without_remarks(cells, path)
        named = [name for name in cells if name.casefold() in _LABELS]
        if len(named) > 1:
            raise ValueError(f"both {named[0]!r} and {named[1]!r} could name the runs; keep one")
        labels = cells.pop(named[0]).map(_unquoted) if named else None
        if labels is not None and labels.duplicated().any():
            raise ValueError(f"the run {labels.mode()[0]!r} has two rows")
        for label in () if labels is None else labels:
            if label.casefold() in _SUMMARIES:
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
