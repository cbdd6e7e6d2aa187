"""The dates of a file's records, and times as people write them."""

import datetime
import re
import warnings
from typing import Any

import cftime
import numpy as np
import pandas as pd

from .catalog import Catalog
from .header import as_text

_EPOCH = "seconds since 1970-01-01"
# The calendars whose modern dates are those of NumPy and pandas.
_REAL = "standard", "gregorian", "proleptic_gregorian"
_ISO = re.compile(
    r"(\d{1,4})[-/](\d\d?)[-/](\d\d?)(?:[T _](\d\d?)(?::(\d\d)(?::(\d\d(?:\.\d*)?))?)?)?"
    r"\s*(Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?"
)
# The origin of "hours since …". UDUNITS lets it stop after any part, and packs parts together.
_ORIGIN = re.compile(
    r"(?:(?P<packed>\d{8})|(?P<year>[+-]?\d{1,4})(?:[-/](?P<month>\d\d?)(?:[-/](?P<day>\d\d?))?)?)"
    r"(?:(?: ?T ?|[ _:-])(?P<hour>\d\d?)"
    r"(?:[:_]?(?P<minute>\d\d?)(?:[:_]?(?P<second>\d\d?(?:\.\d*)?))?)?)?"
    r" ?\(?(?:Z|UTC?|GMT)?\)?"
    r"(?:(?: ?(?P<sign>[+-])| )(?P<zone_hour>\d\d?)(?::?(?P<zone_minute>\d\d))?)?(?: UTC)?",
    re.IGNORECASE,
)
_DAY_AND_MONTH = r"^(\d\d?)([./-])(\d\d?)[./-](\d{4}|\d\d)(?!\d)"
_SECONDS = {"s": 1, "min": 60, "m": 60, "h": 3600, "d": 86400, "w": 604800}
_EMPTY_CELLS = "", "nan", "nat", "na", "none", "null", "-"
# Capitals that end in T are taken for a time zone, unless they are one of these.
_NO_LOCAL_ZONES = {"GMT", "OCT", "SAT", "SEPT"}
# About 9,500 years. A time that is farther from 1970 is a fill value.
_MOST_SECONDS = 3e11
_MONTHS = 12


def is_time(catalog: Catalog, dim: str) -> bool:
    """Whether a dimension counts time, by its coordinate or by its name."""
    if dim in catalog and catalog[dim].dims == (dim,):
        dated = catalog[dim].dtype.kind == "M" or " since " in catalog.text(dim, "units")
        if dated or catalog.text(dim, "axis") == "T":
            return True
    return "time" in dim.casefold()


def dates_of(catalog: Catalog) -> tuple[np.ndarray, tuple[str, ...], str]:
    """Find the member's dates in the likeliest variable that can be read as dates.

    Returns:
        Seconds since 1970, or one NaN if there are no dates; their dimensions; and their calendar.
    """
    return _likeliest_dates(catalog)[1:]


def date_variable(catalog: Catalog) -> str | None:
    """Name the variable that `dates_of` reads, if there is one."""
    return _likeliest_dates(catalog)[0]


def _likeliest_dates(catalog: Catalog) -> tuple[str | None, np.ndarray, tuple[str, ...], str]:
    scores = {name: _date_score(catalog, name) for name in catalog.member.variables}
    candidates = [name for name in scores if scores[name]]
    for name in sorted(candidates, key=lambda name: -scores[name]):
        values = catalog.member.read(name, {})
        calendar = catalog.text(name, "calendar").lower() or "standard"
        try:
            seconds, calendar = _as_seconds(values, catalog.text(name, "units"), calendar)
        except (ValueError, AttributeError, IndexError, OverflowError):
            continue
        if np.isfinite(seconds).any():
            # Dates that were stored as characters have lost their last dimension.
            return name, seconds, catalog[name].dims[: seconds.ndim], calendar
    return None, np.array(np.nan), (), "standard"


def _date_score(catalog: Catalog, name: str) -> int:
    """Score how surely a variable holds the state's date, from 0 (it does not) to 4 (stated)."""
    if catalog.text(name, "role") == "date":
        return 4
    variable = catalog[name]
    standard_name = catalog.text(name, "standard_name")
    holds_dates = variable.dtype.kind in "MO" or " since " in catalog.text(name, "units")
    if not holds_dates or len(variable.dims) > 2:
        return 0
    # A forecast's reference time, or the bounds of an average, are other dates.
    if "reference" in standard_name or re.search("b(ou)?nds", name):
        return 0
    score = 0
    if standard_name == "time" or variable.dims == (name,):
        score += 2
    if "time" in name.casefold():
        score += 1
    return score


def _as_seconds(values: np.ndarray, units: str, calendar: str) -> tuple[np.ndarray, str]:
    """Convert text, cftime's dates or numbers to seconds since 1970, and name their calendar."""
    if values.dtype.kind in "SU":
        texts = as_text(values)
        seconds = [instant(text, calendar) for text in texts.ravel()]
        return np.reshape(seconds, texts.shape), calendar
    if values.dtype.kind == "O":
        calendar = values.ravel()[0].calendar
        return np.asarray(cftime.date2num(values, _EPOCH, calendar), float), calendar
    return decoded(values, units, calendar), calendar


def decoded(values: np.ndarray, units: str, calendar: str = "standard") -> np.ndarray:
    """Convert NumPy's dates, or numbers in units like "days since …", to seconds since 1970."""
    if values.dtype.kind == "M":
        return (values.astype("M8[ms]") - np.datetime64(0, "ms")) / np.timedelta64(1, "s")
    origin, step = _origin_and_step(units, calendar)
    return origin + step * np.asarray(values, float)


def _origin_and_step(units: str, calendar: str) -> tuple[float, float]:
    """Read units like "days since …" as seconds since 1970, and the seconds in one unit.

    cftime silently drops what it cannot read of an origin, such as an hour with no minutes, so it
    is given the date alone.
    """
    unit, *origin = re.split(" since ", " ".join(units.split()), maxsplit=1, flags=re.IGNORECASE)
    parts = _ORIGIN.fullmatch("".join(origin))
    if parts is None:
        raise ValueError(
            f"the units of time {units!r} cannot be read; write them like "
            "'hours since 2020-01-31 12:00:00', with any zone as +HH:MM"
        )
    date = f"{parts['year']}-{parts['month'] or 1}-{parts['day'] or 1}"
    if packed := parts["packed"]:
        date = f"{packed[:4]}-{packed[4:6]}-{packed[6:]}"
    if unit.lower() in ("nanoseconds", "nanosecond", "ns"):
        midnight = cftime.num2date(0, f"seconds since {date}", calendar)
        step = 1e-9
    else:
        midnight, one_later = cftime.num2date([0, 1], f"{unit} since {date}", calendar)
        step = (one_later - midnight).total_seconds()
    clock = _clock_seconds(parts["hour"], parts["minute"]) + float(parts["second"] or 0)
    ahead_of_utc = _clock_seconds(parts["zone_hour"], parts["zone_minute"])
    if parts["sign"] == "-":
        ahead_of_utc = -ahead_of_utc
    return float(cftime.date2num(midnight, _EPOCH, calendar)) + clock - ahead_of_utc, step


def _clock_seconds(hours: str | None, minutes: str | None) -> int:
    return _SECONDS["h"] * int(hours or 0) + _SECONDS["min"] * int(minutes or 0)


def as_datetimes(seconds: np.ndarray) -> np.ndarray:
    """Convert seconds since 1970 to NumPy's dates, with NaT where they are missing."""
    known = abs(seconds) < _MOST_SECONDS
    whole = np.where(known, np.rint(seconds), 0).astype("i8").astype("M8[s]")
    return np.where(known, whole, np.datetime64("NaT", "s"))


def as_dates(seconds: np.ndarray, calendar: str) -> np.ndarray:
    """Convert seconds since 1970 to NumPy's dates, or to cftime's in a model's own calendar."""
    if calendar in _REAL:
        return as_datetimes(seconds)
    return np.asarray(cftime.num2date(seconds, _EPOCH, calendar))


def stored_like(stored: np.ndarray, units: str, seconds: float, calendar: str) -> np.ndarray:
    """Write one date in every entry of a variable of dates, in the form that it has them."""
    date = cftime.num2date(seconds, _EPOCH, calendar)
    if stored.dtype.kind == "O":
        return np.full(stored.shape, date)
    if stored.dtype.kind == "M":
        dtype = np.promote_types(stored.dtype, "M8[s]")
        return np.full(stored.shape, as_datetimes(np.array(seconds)), dtype)
    if stored.dtype.kind in "SU":
        text = written(seconds, calendar)
        if "_" in as_text(stored).ravel()[0]:
            text = text.replace("T", "_")  # as WRF and MPAS write it
        is_characters = as_text(stored).ndim < stored.ndim
        if is_characters:
            letters = np.array(list(text.ljust(stored.shape[-1])), stored.dtype)
            return np.broadcast_to(letters[: stored.shape[-1]], stored.shape).copy()
        return np.full(stored.shape, np.array(text, stored.dtype.kind))
    origin, step = _origin_and_step(units, calendar)
    number = np.full(stored.shape, (seconds - origin) / step, float)
    # Whole days, say, cannot hold noon.
    narrowed = number.astype(stored.dtype)
    return narrowed if np.array_equal(narrowed, number) else number


def written(seconds: float, calendar: str) -> str:
    """Write seconds since 1970 as an ISO date of the calendar."""
    return cftime.num2date(round(seconds), _EPOCH, calendar).isoformat()


def instant(when: object, calendar: str) -> float:
    """Convert one date, of any type that `instants` takes, to seconds since 1970."""
    return float(instants(pd.Series([when]), calendar, strict=True)[0])


def instants(column: pd.Series, calendar: str, *, strict: bool = False) -> np.ndarray:
    """Convert dates to seconds since 1970, with NaN for an empty cell. No zone means UTC.

    A real date that a model's calendar lacks, such as 29 February, is NaN too, with a warning.
    If `strict`, it is an error.
    """
    codes, cells = pd.factorize(column)
    if isinstance(cells, pd.DatetimeIndex) and calendar in _REAL:
        in_utc = cells if cells.tz is None else cells.tz_convert(None)
        seconds = decoded(in_utc.to_numpy(), "")
    else:
        texts = pd.Series([str(cell).strip() for cell in cells], dtype=object)
        seconds = _from_text(texts, calendar, strict)
    # An empty cell has the code −1, and so takes the last entry.
    return np.append(seconds, np.nan)[codes]


def _from_text(texts: pd.Series, calendar: str, strict: bool) -> np.ndarray:
    texts = _year_first(texts)
    seconds = np.full(len(texts), np.nan)
    if calendar in _REAL:
        # pandas reads ISO dates all at once, within the centuries that its nanoseconds can hold.
        iso_texts = texts.where(texts.str.match(r"(1[7-9]|2[01])\d\d-\d\d-\d\d"))
        dates: Any = pd.to_datetime(iso_texts, format="ISO8601", utc=True, errors="coerce")
        seconds = decoded(dates.dt.tz_convert(None).to_numpy(), "")
    is_empty = texts.str.lower().isin(_EMPTY_CELLS).to_numpy()
    lacking = []
    for row in np.flatnonzero(~is_empty & np.isnan(seconds)):
        text = texts.iloc[row]
        try:
            seconds[row] = _parse_date(text, calendar)
        except ValueError:
            if strict or not _is_real_date(text):
                raise
            lacking.append(text)
    if lacking:
        warnings.warn(
            f"The model's {calendar} calendar has no date {lacking[0]!r}. Rows of such dates count "
            "as having no time, so no window holds them.",
            stacklevel=1,
        )
    return seconds


def _is_real_date(text: str) -> bool:
    try:
        _parse_date(text, "standard")
    except ValueError:
        return False
    return True


def _year_first(texts: pd.Series) -> pd.Series:
    """Rewrite dates such as 25/03/2024 as 2024-03-25, if the column shows which is the day."""
    parts = texts.str.extract(_DAY_AND_MONTH).dropna()
    if parts.empty:
        return texts
    first = parts[0].astype(int)
    separator = parts[1]
    second = parts[2].astype(int)
    year = parts[3]
    # Those who write dates with full stops put the day first.
    day_first = (first > _MONTHS).any() or (separator == ".").all()
    month_first = (second > _MONTHS).any()
    order_matters = (first != second).any()
    if (year.str.len() < 4).any() or (day_first == month_first and order_matters):
        raise ValueError(
            f"The date {texts[parts.index[0]]!r} is ambiguous: the day or the month may come "
            "first. Write dates as YYYY-MM-DD."
        )
    return texts.str.replace(_DAY_AND_MONTH, r"\4-\3-\1" if day_first else r"\4-\1-\3", regex=True)


def _parse_date(text: str, calendar: str) -> float:
    """Convert one written date of any calendar to seconds since 1970."""
    compact = re.fullmatch(r"(\d{4})(\d\d)(\d\d)T?(\d\d)?(\d\d)?(\d\d)?(Z)?", text)
    match = compact or _ISO.fullmatch(text)
    try:
        if match is None:
            return _parse_date(_words_to_iso(text), calendar)
        *year_to_minute, second, zone = match.groups()
        date = cftime.datetime(*(int(part or 0) for part in year_to_minute), calendar=calendar)
    except (ValueError, OverflowError):
        raise ValueError(
            f"The time {text!r} is not a date of the {calendar} calendar; write it as "
            "YYYY-MM-DD HH:MM, with any zone as +HH:MM."
        ) from None
    local_seconds = float(cftime.date2num(date, _EPOCH, calendar)) + float(second or 0)
    return local_seconds - _seconds_ahead_of_utc(zone)


def _words_to_iso(text: str) -> str:
    """Rewrite a date that has a month's name, or AM or PM, in the ISO form."""
    if not re.search(r"\d{4}", text) or not re.search("[A-Za-z]", text):
        raise ValueError("it has no year, or no word that shows the order of its parts")
    if set(re.findall(r"\b[A-Z]{1,4}T\b", text)) - _NO_LOCAL_ZONES:
        raise ValueError("the abbreviation of a time zone is not unique")
    return pd.Timestamp(text).isoformat()  # pyright: ignore[reportAttributeAccessIssue]


def _seconds_ahead_of_utc(zone: str | None) -> int:
    """Read a zone such as +05:30 or -08. One with no sign is UTC."""
    if not zone or zone[0] not in "+-":
        return 0
    digits = zone[1:].replace(":", "").ljust(4, "0")
    seconds = _clock_seconds(digits[:2], digits[2:])
    return -seconds if zone[0] == "-" else seconds


def duration(length: str | datetime.timedelta) -> float:
    """Convert a length of time, such as "6h", "30min" or "2 days", to seconds."""
    if not isinstance(length, str):
        return pd.Timedelta(length).total_seconds()
    pattern = r"(\d+\.?\d*|\.\d+) ?(s|min|m|h|d|w)(?:ec(?:ond)?|ute|our|r|ay|eek)?s?"
    match = re.fullmatch(pattern, length.strip().lower())
    # The pattern would take "ms" for a plural of minutes.
    if not match or "ms" in length:
        raise ValueError(f"--window takes a length such as 6h, 30min or 2d, not {length!r}.")
    return float(match[1]) * _SECONDS[match[2]]
