"""The dates of a file's records, and times as people write them."""

import datetime
import re
from typing import Any

import cftime
import numpy as np
import pandas as pd

from .catalog import Catalog
from .header import as_text

_EPOCH = "seconds since 1970-01-01"
_REAL = "standard", "gregorian", "proleptic_gregorian"
_ISO = re.compile(
    r"(\d{1,4})[-/](\d\d?)[-/](\d\d?)(?:[T _](\d\d?)(?::(\d\d)(?::(\d\d(?:\.\d*)?))?)?)?"
    r"\s*(Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?"
)
_DAY_AND_MONTH = r"^(\d\d?)([./-])(\d\d?)[./-](\d{4}|\d\d)(?!\d)"
_SECONDS = {"s": 1, "min": 60, "m": 60, "h": 3600, "d": 86400, "w": 604800}


def is_time(catalog: Catalog, dim: str) -> bool:
    if dim in catalog and catalog[dim].dims == (dim,):
        dated = catalog[dim].dtype.kind == "M" or " since " in catalog.text(dim, "units")
        if dated or catalog.text(dim, "axis") == "T":
            return True
    return "time" in dim.casefold()


def dates_of(catalog: Catalog) -> tuple[np.ndarray, tuple[str, ...], str]:
    """The member's dates as seconds since 1970, their dimensions, and their calendar."""

    def rank(name: str) -> int:
        if catalog.text(name, "role") == "date":
            return 4
        own, standard = catalog[name], catalog.text(name, "standard_name")
        dated = own.dtype.kind in "MO" or " since " in catalog.text(name, "units")
        if (
            not dated
            or "reference" in standard
            or len(own.dims) > 2
            or re.search("b(ou)?nds", name)
        ):
            return 0
        return 2 * (standard == "time" or own.dims == (name,)) + ("time" in name.casefold())

    for name in sorted(filter(rank, catalog.member.variables), key=rank, reverse=True):
        values, dims = catalog.member.read(name, {}), catalog[name].dims
        calendar = catalog.text(name, "calendar").lower() or "standard"
        try:
            if values.dtype.kind in "SU":
                values = as_text(values)
                seconds = np.reshape([instant(x, calendar) for x in values.ravel()], values.shape)
            elif values.dtype.kind == "O":
                calendar = values.ravel()[0].calendar
                seconds = np.asarray(cftime.date2num(values, _EPOCH, calendar), float)
            else:
                seconds = decoded(values, catalog.text(name, "units"), calendar)
        except (ValueError, AttributeError, IndexError, OverflowError):
            continue
        if np.isfinite(seconds).any():
            return seconds, dims[: seconds.ndim], calendar
    return np.array(np.nan), (), "standard"


def decoded(values: np.ndarray, units: str, calendar: str = "standard") -> np.ndarray:
    if values.dtype.kind == "M":
        return (values.astype("M8[ms]") - np.datetime64(0, "ms")) / np.timedelta64(1, "s")
    zero, one = cftime.date2num(cftime.num2date([0, 1], units, calendar), _EPOCH, calendar)
    return float(zero) + float(one - zero) * np.asarray(values, float)


def as_datetimes(seconds: np.ndarray) -> np.ndarray:
    known = abs(seconds) < 3e11
    whole = np.where(known, np.rint(seconds), 0).astype("i8").astype("M8[s]")
    return np.where(known, whole, np.datetime64("NaT", "s"))


def written(seconds: float, calendar: str) -> str:
    return cftime.num2date(round(seconds), _EPOCH, calendar).isoformat()


def instant(when: object, calendar: str) -> float:
    return float(instants(pd.Series([when]), calendar)[0])


def instants(column: pd.Series, calendar: str) -> np.ndarray:
    """Seconds since 1970 in the calendar, and NaN where a cell is empty. No zone means UTC."""
    codes, cells = pd.factorize(column)
    if isinstance(cells, pd.DatetimeIndex) and calendar in _REAL:
        seconds = decoded(
            cells.tz_localize(None).to_numpy()
            if cells.tz is None
            else cells.tz_convert(None).to_numpy(),
            "",
        )
    else:
        seconds = _from_text(
            pd.Series([str(cell).strip() for cell in cells], dtype=object), calendar
        )
    return np.append(seconds, np.nan)[codes]


def _from_text(texts: pd.Series, calendar: str) -> np.ndarray:
    texts, seconds = _year_first(texts), np.full(len(texts), np.nan)
    left = ~texts.str.lower().isin(["", "nan", "nat", "na", "none", "null", "-"]).to_numpy()
    if calendar in _REAL:
        plain = texts.where(texts.str.match(r"(1[7-9]|2[01])\d\d-\d\d-\d\d"))
        quick: Any = pd.to_datetime(plain, format="ISO8601", utc=True, errors="coerce")
        seconds = decoded(quick.dt.tz_convert(None).to_numpy(), "")
    for row in np.flatnonzero(left & np.isnan(seconds)):
        seconds[row] = _one(texts.iloc[row], calendar)
    return seconds


def _year_first(texts: pd.Series) -> pd.Series:
    """Dates such as 25/03/2024, whose column shows which part is the day."""
    parts = texts.str.extract(_DAY_AND_MONTH).dropna()
    if parts.empty:
        return texts
    first, second = parts[0].astype(int), parts[2].astype(int)
    day_first, month_first = (first > 12).any() or (parts[1] == ".").all(), (second > 12).any()
    if (parts[3].str.len() < 4).any() or (day_first == month_first and (first != second).any()):
        raise ValueError(
            f"The date {texts[parts.index[0]]!r} is ambiguous: the day or the month may come "
            "first. Write dates as YYYY-MM-DD."
        )
    return texts.str.replace(_DAY_AND_MONTH, r"\4-\3-\1" if day_first else r"\4-\1-\3", regex=True)


def _one(text: str, calendar: str) -> float:
    compact = re.fullmatch(r"(\d{4})(\d\d)(\d\d)T?(\d\d)?(\d\d)?(\d\d)?(Z)?", text)
    found = compact or _ISO.fullmatch(text)
    try:
        if found is None:
            # Month names and AM or PM. A zone's abbreviation is not unique.
            if not re.search(r"\d{4}", text) or not re.search("[A-Za-z]", text):
                raise ValueError
            if set(re.findall(r"\b[A-Z]{1,4}T\b", text)) - {"GMT", "OCT", "SAT", "SEPT"}:
                raise ValueError
            return _one(pd.Timestamp(text).isoformat(), calendar)  # pyright: ignore[reportAttributeAccessIssue]
        *parts, second, zone = found.groups()
        date = cftime.datetime(*(int(part or 0) for part in parts), calendar=calendar)
    except (ValueError, OverflowError):
        raise ValueError(
            f"The time {text!r} is not a date of the {calendar} calendar; write it as "
            "YYYY-MM-DD HH:MM, with any zone as +HH:MM."
        ) from None
    ahead = 0
    if zone and zone[0] in "+-":
        digits = zone[1:].replace(":", "").ljust(4, "0")
        ahead = int(zone[0] + "1") * (3600 * int(digits[:2]) + 60 * int(digits[2:]))
    return float(cftime.date2num(date, _EPOCH, calendar)) + float(second or 0) - ahead


def duration(length: str | datetime.timedelta) -> float:
    """Seconds, from such as 6h, 30min or 2 days."""
    if not isinstance(length, str):
        return pd.Timedelta(length).total_seconds()
    pattern = r"(\d+\.?\d*|\.\d+) ?(s|min|m|h|d|w)(?:ec(?:ond)?|ute|our|r|ay|eek)?s?"
    if not (found := re.fullmatch(pattern, length.strip().lower())) or "ms" in length:
        raise ValueError(f"--window takes a length such as 6h, 30min or 2d, not {length!r}.")
    return float(found[1]) * _SECONDS[found[2]]
