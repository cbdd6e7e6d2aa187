"""From the bytes of a delimited file to rows of text, and back."""

import codecs
import csv
import io
import itertools
import math
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from .numbers import could_be_number, parse_number

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]
_DELIMITERS = ",;\t| "
HEADER_WITHIN = 200
NO_HEADER = "there is no header row with the columns variable, value and std or variance"
# Around a table that was copied from a README or a chat.
_CODE_FENCE = "```"
_SUMMARY = re.compile(
    r"((grand |sub)?totals?|totale|totaal|sum|summe|somme|suma|gesamt|mean|average|avg):?",
    re.IGNORECASE,
)
# A spreadsheet saves a sum or a mean as it shows it, rounded to a few digits.
_SUMMARY_ROUNDING = 0.01
HeaderScore = Callable[[list[str]], int]


class TextRows(NamedTuple):
    cells: pd.DataFrame  # indexed by line number
    delimiter: str


def read_rows(path: Path, encoding: str | None, header_score: HeaderScore | None) -> TextRows:
    """The table under the line that is most like a header, as text.

    With no score, the header may hold any names, and is told by the numbers under it.
    """
    lines = list(io.StringIO(_decode(path.read_bytes(), encoding).rstrip("\x1a"), newline=None))
    start, delimiter = _find_header(lines, header_score) if header_score else _find_names(lines)
    reader = csv.reader(lines[start:], delimiter=delimiter, skipinitialspace=True, strict=False)
    return TextRows(
        under_header(((reader.line_num + start, row) for row in reader), delimiter), delimiter
    )


def read_plain(
    path: Path,
    encoding: str | None,
    header_score: HeaderScore,
    holds_numbers: Callable[[str], bool],
) -> TextRows | None:
    """The same for a long table that a program wrote, many times faster; None for any other."""
    if path.stat().st_size < 2**17:
        return None
    try:
        with path.open(encoding=encoding or "utf-8-sig") as file:
            lines = list(itertools.islice(file, HEADER_WITHIN))
        start, delimiter = _find_header(lines, header_score)
        header = [cell.strip() for cell in next(csv.reader([lines[start]], delimiter=delimiter))]
        if delimiter not in ",\t" or "value" not in header or "" in header:
            return None
        with warnings.catch_warnings(action="error"):
            cells = pd.read_csv(
                path,
                sep=delimiter,
                names=header,
                skiprows=start + 1,
                dtype={name: float if holds_numbers(name) else "category" for name in header},
                na_values={
                    name: ["", "nan", "NaN", "NA"] for name in header if holds_numbers(name)
                },
                keep_default_na=False,
                index_col=False,
                skipinitialspace=True,
                skip_blank_lines=False,
                encoding=encoding or "utf-8-sig",
            )
    except (ValueError, LookupError, Warning):
        return None
    texts = [cells[name].cat.categories.astype(str) for name in header if not holds_numbers(name)]
    if any(own.str.contains("^#|\n").any() for own in texts):
        return None
    is_typed_by_hand = any(
        text.startswith(_CODE_FENCE) or _SUMMARY.fullmatch(text) or text != _tidy(text)
        for categories in texts
        for text in categories
    )
    if is_typed_by_hand:
        return None
    cells.index = pd.RangeIndex(start + 2, start + 2 + len(cells))
    plain = {name: object for name in header if not holds_numbers(name) and len(cells) < 200_000}
    return TextRows(cells.astype(plain) if plain else cells, delimiter)


def _find_header(lines: list[str], header_score: HeaderScore) -> tuple[int, str]:
    candidates = (
        (
            header_score(next(csv.reader([line], delimiter=mark, skipinitialspace=True), [])),
            -i,
            mark,
        )
        for i, line in enumerate(lines[:HEADER_WITHIN])
        for mark in _DELIMITERS
    )
    score, start, delimiter = max(candidates, key=lambda c: c[:2], default=(0, 0, ","))
    if not score:
        raise ValueError(NO_HEADER)
    return -start, delimiter


def _find_names(lines: list[str]) -> tuple[int, str]:
    candidates = []
    for mark in _DELIMITERS:
        rows = [
            next(csv.reader([line.strip("\n ")], delimiter=mark, skipinitialspace=True), [])
            for line in lines[:HEADER_WITHIN]
        ]
        numeric = [
            any(could_be_number(cell) and re.search(r"\d", cell) for cell in row) for row in rows
        ]
        for i, row in enumerate(rows):
            under = zip(rows[i + 1 : i + 9], numeric[i + 1 : i + 9], strict=True)
            is_first = not any(numeric[k] and len(rows[k]) == len(row) > 1 for k in range(i))
            if (
                is_first
                and not numeric[i]
                and any(has and len(own) == len(row) for own, has in under)
            ):
                candidates.append((sum(bool(cell.strip()) for cell in row), -i, mark))
    score, start, delimiter = max(candidates, key=lambda c: c[:2], default=(0, 0, ","))
    if not score:
        raise ValueError("there is no header row of names with numbers under it")
    return -start, delimiter


def under_header(numbered: Iterator[tuple[int, list[str]]], delimiter: str) -> pd.DataFrame:
    """From rows with their line numbers, the header first."""
    header = [_tidy(cell) for cell in next(numbered)[1]]
    header[0] = header[0].lstrip("# ")
    named = max(i for i, name in enumerate(header) if name) + 1
    rows = {}
    for line, row in numbered:
        row = [_tidy(cell) for cell in row]
        comment = bool(row) and row[0].startswith("#") and len(row) < named
        if not any(row) or comment or row == header or row[0].startswith(_CODE_FENCE):
            continue
        if any(row[named:]) or any("\n" in cell and cell.count(delimiter) >= named for cell in row):
            raise ValueError(
                f"line {line} does not fit the header's {named} columns; check its quotes and "
                "decimal commas"
            )
        rows[line] = row[:named] + [""] * (named - len(row))
    if _ends_in_summary(list(rows.values())):
        line, _ = rows.popitem()
        warnings.warn(f"Line {line} sums up the rows above it, and is left out.", stacklevel=1)
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows)), pd.Index(header[:named]), object)


def _tidy(cell: str) -> str:
    """Without surrounding spaces, and with each accent joined to its letter, as in NetCDF names."""
    return unicodedata.normalize("NFC", cell.strip())


def _ends_in_summary(rows: list[list[str]]) -> bool:
    """Whether the last row is called a total or a mean, and its numbers are that of their columns.

    The word alone would not do, since an observed quantity may be named `total`.
    """
    if len(rows) < 3 or not any(map(_SUMMARY.fullmatch, rows[-1])):
        return False
    # The decimal mark is not known yet, so each is tried.
    return any(_sums_up(rows, decimal) for decimal in ".,")


def _sums_up(rows: list[list[str]], decimal: str) -> bool:
    columns = [i for i, cell in enumerate(rows[-1]) if re.search(r"\d", cell)]
    numbers = np.array([[_number_or_nan(row[i], decimal) for i in columns] for row in rows])
    above = numbers[:-1]
    sums = np.nansum(above, axis=0)
    means = sums / np.maximum(np.isfinite(above).sum(axis=0), 1)
    for summary in sums, means:
        if columns and np.allclose(numbers[-1], summary, rtol=_SUMMARY_ROUNDING, atol=0):
            return True
    return False


def _number_or_nan(cell: str, decimal: str) -> float:
    try:
        return parse_number(cell, decimal)
    except ValueError:
        return math.nan


def _decode(data: bytes, encoding: str | None) -> str:
    if data.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError("this is an old workbook or an archive; unpack it, or save it as CSV")
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if marked is None and b"\0" in data[:2]:
        marked = "utf-16-le" if data[0] else "utf-16-be"
    try:
        return data.decode(marked or encoding or "utf-8").lstrip("\ufeff")
    except LookupError:
        raise ValueError(f"the encoding {encoding!r} is unknown") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"line {line} is not {error.encoding} text; name the encoding, as in --encoding cp1252"
        ) from None


def write_rows(table: pd.DataFrame, path: Path) -> None:
    """CSV in which no text can be taken for a spreadsheet formula."""
    safe = table.rename(columns=_as_text)
    for name in safe.columns[[not pd.api.types.is_numeric_dtype(kind) for kind in safe.dtypes]]:
        if safe[name].dtype.kind != "M":
            codes, found = pd.factorize(safe[name])
            safe[name] = np.array([*map(_as_text, found), ""], object)[codes]
    safe.to_csv(path, index=False, encoding="utf-8")


def _as_text(cell: object) -> object:
    risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if risky and not re.fullmatch(r"[+-][\d.,]+", cell) else cell  # pyright: ignore[reportArgumentType, reportCallIssue]
