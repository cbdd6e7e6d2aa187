"""Numbers as people and spreadsheets write them."""

import contextlib
import re
from collections.abc import Iterable

_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-"}
# One mark and then three digits: a decimal fraction, or a thousands separator.
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPING = re.compile(r"(?<=\d)[\s'’](?=\d{3}(?!\d))")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|[+-]?inf(inity)?")


def _plain(cell: str) -> str:
    return _GROUPING.sub("", cell.strip().lower().replace("−", "-"))


def decimal_mark(cells: Iterable[tuple[str, str]], usual: str | None) -> str:
    """The table's decimal mark, from pairs of a place and a number written there.

    `usual` settles "1.234" where nothing else does; without it that is an error.
    """
    evidence: dict[str, str] = {}
    doubtful: dict[str, str] = {}
    for place, cell in cells:
        cell = _plain(cell)
        if not (marks := re.findall("[.,]", cell)):
            continue
        mark = marks[-1]
        if _EITHER.fullmatch(cell):
            doubtful.setdefault(mark, f"{place} has {cell!r}")
        else:
            mark = mark if marks.count(mark) == 1 else _other(mark)
            evidence.setdefault(mark, f"{place} has {cell!r}")
    if len(evidence) == 2:
        raise ValueError(f"both decimal marks are used: {evidence['.']}, but {evidence[',']}")
    if evidence:
        return next(iter(evidence))
    if unsettled := [where for mark, where in doubtful.items() if mark != usual]:
        raise ValueError(
            f"{unsettled[0]}, which could be a fraction or thousands; state the decimal mark with "
            "--decimal"
        )
    return usual or "."


def parse_number(cell: str, decimal: str) -> float:
    """The value, or NaN for a cell that says it is missing."""
    text, grouping = _plain(cell), _other(decimal)
    if text in _MISSING:
        return float("nan")
    if re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}(\{grouping}\d{{3}})+(\{decimal}\d*)?", text):
        text = text.replace(grouping, "")
    # Fortran writes its exponents with a d.
    number = re.sub(r"(?<=[\d.])d", "e", text.replace(decimal, "."))
    if grouping in text or not _NUMBER.fullmatch(number):
        raise ValueError(f"{cell!r} is not a number")
    return float(number)


def could_be_number(cell: str) -> bool:
    for mark in ".,":
        with contextlib.suppress(ValueError):
            parse_number(cell, mark)
            return True
    return False


def _other(mark: str) -> str:
    return "," if mark == "." else "."
