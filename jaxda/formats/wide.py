"""Tables with a column for each variable, as people, ERDDAP and NDBC write them."""

import re

import numpy as np
import pandas as pd

from ..grids.axis import column_key
from .table import NUMERIC, OPTIONAL, WORDS, Reading, as_numbers, is_numeric, stated_units

_COMPANIONS = {
    "std": r"std|sd|stdev|err|error|uncertainty",
    "qc": r"qc|flag|qc_agg|quality|quality_flag|quality_control",
}
_NAMES = r"(.*_)?(id|name|number|code)|station|platform|buoy|year|month|day|hour|minute"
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
    return [cell.lstrip("#") for cell in header[:3]] in (["YY", "MM", "DD"], ["YYYY", "MM", "DD"])


def is_wide(cells: pd.DataFrame, reading: Reading) -> bool:
    keys = {column_key(name) for name in cells.columns}
    placed = {"lat", "lon"} <= keys or keys & set(map(column_key, reading.coordinates))
    return not keys & {"variable", "value"} and (bool(placed) or is_ndbc(list(cells.columns)))


def melted(cells: pd.DataFrame, reading: Reading, usual: str | None) -> pd.DataFrame:
    """A row for each value."""
    if cells.empty or cells.columns.has_duplicates:
        raise ValueError("there are no rows" if cells.empty else "two columns have the same name")
    first, ndbc = [str(cell) for cell in cells.iloc[0]], is_ndbc(list(cells.columns))
    if any(re.fullmatch(r"degrees?_\w+|UTC|#?yr", cell) for cell in first):
        headed = [
            f"{n} ({u})" if u and not ndbc else n for n, u in zip(cells.columns, first, strict=True)
        ]
        cells = cells.iloc[1:].set_axis(headed, axis=1)
    if ndbc:
        cells = _with_time(cells.replace("MM", ""))
    cells = cells.rename(columns=lambda name: re.sub(r"^altitude\b", "height", name))
    keys, named = (
        {name: column_key(name) for name in cells.columns},
        {n.casefold() for n in reading.with_errors},
    )
    fixed = [
        name
        for name, key in keys.items()
        if is_numeric(key, reading)
        or key in WORDS
        or re.fullmatch(_NAMES, key)
        or (key in OPTIONAL and key not in named)
    ]
    places = [name for name in fixed if keys[name] in NUMERIC]
    cells = as_numbers(
        cells,
        places,
        [n for n in keys if n not in fixed or keys[n] in OPTIONAL],
        reading.decimal,
        usual,
    )
    free = [name for name in keys if name not in fixed]
    companions = {
        (found[1], kind): name
        for kind, pattern in _COMPANIONS.items()
        for name in free
        if (found := re.fullmatch(rf"(.+?)_(?:{pattern})", keys[name]))
    }
    measured = [
        n for n in free if n not in companions.values() and pd.api.types.is_numeric_dtype(cells[n])
    ]
    if spoiled := [name for name in free if name not in measured and keys[name] in named]:
        as_numbers(cells, spoiled, (), reading.decimal, usual)
    if not measured:
        raise ValueError(
            "there are no columns variable and value, and no column of numbers for a variable"
        )
    parts = []
    for name in measured:
        label = re.sub(r"\s*[(\[].*", "", name)
        fill, units, standard = (
            _NDBC.get(label, (np.nan, "", "")) if ndbc else (np.nan, stated_units(name), "")
        )
        own = {
            kind: cells[column] for (key, kind), column in companions.items() if key == keys[name]
        }
        rows = cells[
            [n for n in keys if n not in measured and n not in companions.values()]
        ].assign(
            variable=label,
            value=cells[name],
            units=units,
            **own,
            **({"standard_name": standard} if ndbc else {}),
        )
        parts.append(rows[rows["value"].notna() & (rows["value"] != fill)])
    table = pd.concat(parts).sort_index(kind="stable")
    return (
        table
        if {"std", "variance"} & {*map(column_key, table.columns)}
        else table.assign(std=np.nan)
    )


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
