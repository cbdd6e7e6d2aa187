"""DART's observation sequences, as text or as Fortran records."""

import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..grids.times import as_datetimes
from .table import BAD, GOOD

_MISSING = -888888.0
_DAYS_FROM_1601_TO_1970 = 134774
_SEA = (
    r"(ARGO|FLOAT|DRIFTER|GLIDER|MOORING|BOTTLE|CTD|TCTD|STD|XCTD|MBT|XBT|DBT|APB|"
    r"ADCP|HFRADAR|FERRYBOX|SEA|OCEAN|BATS)_|.*(SALINITY|CURRENT|SEA_SURFACE|_SS[TSH]$)"
)
_SEA_SURFACE = r".*(SEA_SURFACE|_SS[TSH]$)"
# In binary, this stands where the days would, to say that the members' values come first.
_MEMBER_VALUES_FOLLOW = -123
# How a location's vertical coordinate is measured. At sea, a height is a depth.
_UNDEFINED, _SURFACE, _PRESSURE, _HEIGHT = -2, -1, 2, 3
# A sequence states no units, and its converters differ. Sea water is never this warm in °C or this
# cold in K, and never this salty in kg/kg or this fresh in psu.
_KELVIN_ABOVE = 100
_MASS_FRACTION_BELOW = 0.05
# These state no units, and so are taken in those of the quantity.
_SEA_ENDINGS = {
    "U_CURRENT_COMPONENT": ("eastward_sea_water_velocity", ""),
    "V_CURRENT_COMPONENT": ("northward_sea_water_velocity", ""),
    "SEA_SURFACE_ANOMALY": ("sea_surface_height_above_sea_level", ""),
    "SEA_SURFACE_HEIGHT": ("sea_surface_height_above_geoid", ""),
    "_SSH": ("sea_surface_height_above_geoid", ""),
}
_AIR = {
    "_SURFACE_PRESSURE": ("surface_air_pressure", "Pa"),
    "_SPECIFIC_HUMIDITY": ("specific_humidity", "kg kg-1"),
    "_RELATIVE_HUMIDITY": ("relative_humidity", ""),
    "_DEWPOINT": ("dew_point_temperature", "K"),
    "_U_WIND": ("eastward_wind", "m s-1"),
    "_V_WIND": ("northward_wind", "m s-1"),
    "_U_10_METER_WIND": ("eastward_wind", "m s-1"),
    "_V_10_METER_WIND": ("northward_wind", "m s-1"),
    "_U_WIND_COMPONENT": ("eastward_wind", "m s-1"),
    "_V_WIND_COMPONENT": ("northward_wind", "m s-1"),
}
_AIRBORNE = (
    r"(RADIOSONDE|DROPSONDE|AIRCRAFT|ACARS|AMDAR|AIRS|ATOV|PROFILER|METAR|MESONET|AIR|\w+_SFC)"
    r"_TEMPERATURE"
)
# Kinds that are measured on a mast, whose vertical coordinate is the station's elevation.
_STATION = r"(\w+_SFC|METAR|MESONET)_.*|.*_SURFACE_PRESSURE"
# In m above the ground.
_SCREEN_HEIGHT = 2.0
_ANEMOMETER_HEIGHT = 10.0


class Sequence(NamedTuple):
    kinds: dict[int, str]
    names: list[str]  # of the copies, then of the quality flags
    copies: int
    # Copies and flags; the location; the kind; seconds and days; the variance; members' values.
    records: list[tuple[list[float], list[float], int, list[int], float, list[float]]]


def is_dart(start: bytes) -> bool:
    return start.lstrip().startswith(b"obs_sequence") or start[4:16] == b"obs_sequence"


def read_dart(path: Path) -> pd.DataFrame:
    data = path.read_bytes()
    try:
        is_text = data.lstrip().startswith(b"obs_sequence")
        return _table(_from_text(data.decode("latin-1")) if is_text else _from_records(data))
    except (IndexError, KeyError, StopIteration, struct.error, OverflowError, TypeError):
        raise ValueError("the DART sequence is truncated or damaged") from None


def _numbers(lines: list[str]) -> list[float]:
    try:
        return [float(word) for word in " ".join(lines).replace("D", "E").split()]
    except ValueError as error:
        raise ValueError(f"the DART sequence is damaged ({str(error)[:80]})") from None


def _require_count(claimed: int, found: int) -> None:
    if claimed != found:
        raise ValueError(
            f"the DART sequence claims {claimed:,} observations but holds {found:,}: it is "
            "truncated or damaged"
        )


def _from_text(text: str) -> Sequence:
    head, *bodies = re.split(r"^\s?\s?OBS +\d+[ \r]*$", text, flags=re.MULTILINE)
    lines = [line.strip() for line in head.splitlines() if line.strip()]
    count = int(_numbers(lines[2:3])[0])
    kinds = {int(_numbers(line.split()[:1])[0]): line.split()[1] for line in lines[3 : 3 + count]}
    sizes = [int(x) for x in re.findall(r":\s*(\d+)", " ".join(lines[3 + count : 5 + count]))]
    copies, flags, claimed = sizes[0], sizes[1], sizes[2]
    _require_count(claimed, len(bodies))
    names, records, widths = lines[5 + count : -1], [], []
    if len(names) != copies + flags:
        raise IndexError
    for body in bodies:
        own = [line.strip() for line in body.splitlines() if line.strip()]
        if own[len(names) + 1] != "obdef" or "kind" not in own[:-3]:
            raise IndexError
        kind = own.index("kind")
        extra = next((i for i, line in enumerate(own) if line.startswith("external_FO")), None)
        members = [] if extra is None else _numbers(own[extra + 1 : -2])
        if extra is not None and len(members) != _numbers(own[extra].split()[1:2])[0]:
            raise IndexError
        place = _numbers(own[len(names) + 3 : kind])
        time = [int(x) for x in _numbers(own[-2:-1])]
        records.append(
            (
                _numbers(own[: len(names)]),
                place,
                int(_numbers([own[kind + 1]])[0]),
                time,
                _numbers(own[-1:])[0],
                members,
            )
        )
        widths.append(len(own[-1]))
    if not text.endswith(("\n", " ")) and widths[-1:] < [min(widths[:-1], default=0)]:
        raise IndexError
    return Sequence(kinds, names, copies, records)


def _fortran_records(data: bytes, order: str) -> Iterator[bytes]:
    at = 0
    while at < len(data):
        (size,) = struct.unpack_from(f"{order}I", data, at)
        if data[at + 4 + size : at + 8 + size] != data[at : at + 4]:
            raise IndexError
        yield data[at + 4 : at + 4 + size]
        at += size + 8


def _from_records(data: bytes) -> Sequence:
    order = "<" if data[0] else ">"
    _, _, count, *records = _fortran_records(data, order)

    def integers(record: bytes) -> list[int]:
        return list(struct.unpack(f"{order}{len(record) // 4}i", record))

    count = integers(count)[0]
    kinds = {integers(r[:4])[0]: r[4:].decode("latin-1").strip() for r in records[:count]}
    copies, flags, claimed = (integers(records[count])[i] for i in range(3))
    width, first = copies + flags, count + copies + flags + 2
    names = [record.decode("latin-1").strip() for record in records[count + 1 : first - 1]]
    if not claimed:
        return Sequence(kinds, names, copies, [])
    real, sizes = len(records[first]), [len(record) for record in records]

    def reals(record: bytes) -> list[float]:
        return list(
            struct.unpack(f"{order}{len(record) // real}{ {8: 'd', 4: 'f'}[real] }", record)
        )

    # A kind may add records of its own, so each observation is found by how it opens.
    opening = [*sizes[first : first + width], 12, sizes[first + width + 1], 4]
    starts = [
        i
        for i in range(first, len(sizes) - width)
        if sizes[i + width] == 12 and sizes[i : i + width + 3] == opening
    ]
    _require_count(claimed, len(starts))
    found = []
    for start, end in zip(starts, [*starts[1:], len(records)], strict=True):
        own = records[start:end]
        if len(own) < width + 5:
            raise IndexError
        where = own[width + 1]
        place = (
            reals(where)
            if len(where) <= 2 * real
            else reals(where[: 3 * real]) + integers(where[3 * real :])
        )
        values = [reals(record)[0] for record in own[:width]]
        # The members' mark and their values come just before the time and the variance.
        members = []
        mark = own[-4]
        if len(own) >= width + 7 and len(mark) == 8 and integers(mark)[1] == _MEMBER_VALUES_FOLLOW:
            members = reals(own[-3])
            if len(members) != integers(mark)[0]:
                raise IndexError
        found.append(
            (
                values,
                place,
                integers(own[width + 2])[0],
                integers(own[-2]),
                reals(own[-1])[0],
                members,
            )
        )
    return Sequence(kinds, names, copies, found)


def _is_at_sea(kind: str, typical_value: float) -> bool:
    # The ocean's module defines a plain TEMPERATURE, which models of the air also use, in kelvin.
    if kind == "TEMPERATURE":
        return typical_value < _KELVIN_ABOVE
    return re.match(_SEA, kind) is not None


def _meaning(kind: str, typical_value: float) -> tuple[str, str]:
    """The standard name and the units, where the kind and its median value show them."""
    if _is_at_sea(kind, typical_value):
        for ending, meaning in _SEA_ENDINGS.items():
            if kind.endswith(ending):
                return meaning
        if kind.endswith(("TEMPERATURE", "_SST")):
            name = "surface" if re.match(_SEA_SURFACE, kind) else "water"
            if kind.endswith("POTENTIAL_TEMPERATURE"):
                name = "water_potential"
            return f"sea_{name}_temperature", "K" if typical_value > _KELVIN_ABOVE else "degC"
        if kind.endswith(("SALINITY", "_SSS")):
            return "sea_water_salinity", "kg/kg" if typical_value < _MASS_FRACTION_BELOW else ""
        return "", ""
    kind = kind.removesuffix("_2_METER")
    if re.fullmatch(_AIRBORNE, kind):
        return "air_temperature", "K"
    return next((own for ending, own in _AIR.items() if kind.endswith(ending)), ("", ""))


def _table(sequence: Sequence) -> pd.DataFrame:
    if not sequence.records:
        raise ValueError("there are no rows")
    values, places, numbers, times, variance, members = zip(*sequence.records, strict=True)
    if (
        {len(x) for x in values} != {len(sequence.names)}
        or {len(x) for x in times} != {2}
        or len({len(x) for x in places}) > 1
    ):
        raise IndexError
    values, places, times = np.array(values, float), np.array(places, float), np.array(times, float)
    columns = dict(zip(sequence.names, np.where(values == _MISSING, np.nan, values).T, strict=True))
    copies = sequence.names[: sequence.copies]
    observed = next((name for name in copies if re.search("obs", name, re.IGNORECASE)), None)
    if observed is None:
        raise ValueError(
            f"no copy of the DART sequence is the observation; it has {', '.join(copies) or 'none'}"
        )
    # A negative kind observes that entry of DART's state.
    kinds = [sequence.kinds[k] if k >= 0 else f"state_{-k}" for k in numbers]
    typical = pd.Series(columns[observed]).groupby(np.array(kinds)).median().to_dict()
    meanings = {kind: _meaning(kind, value) for kind, value in typical.items()}
    at_sea = [kind for kind, value in typical.items() if _is_at_sea(kind, value)]
    on_surface = [kind for kind in typical if re.match(_SEA_SURFACE, kind)]
    standard, units = zip(*(meanings[kind] for kind in kinds), strict=True)
    table = {
        "variable": kinds,
        "value": columns.pop(observed),
        "variance": np.array(variance),
        "units": units,
    }
    with np.errstate(invalid="ignore"):
        table["std"] = np.sqrt(table["variance"])
    table |= _positions(places, np.isin(kinds, at_sea), np.isin(kinds, on_surface))
    if "dart_vertical" in table:
        of_stations = [kind for kind in typical if re.fullmatch(_STATION, kind)]
        is_station = np.isin(kinds, of_stations) & ~np.isin(kinds, at_sea)
        is_station &= np.isin(table["dart_vertical_kind"], (_SURFACE, _HEIGHT))
        if is_station.any():
            table["station_elevation"] = np.where(is_station, table["dart_vertical"], np.nan)
            is_wind = np.char.endswith(standard, "_wind")
            mast = np.where(is_wind, _ANEMOMETER_HEIGHT, _SCREEN_HEIGHT)
            table["height_above_ground"] = np.where(is_station, mast, np.nan)
    table["time"] = as_datetimes((times[:, 1] - _DAYS_FROM_1601_TO_1970) * 86400 + times[:, 0])
    bad, evaluated = np.zeros((2, len(kinds)), bool)
    for name in sequence.names[sequence.copies :]:
        if "DART" in name:
            bad, evaluated = bad | (columns[name] == 6), np.isin(columns[name], (1, 3))
        else:
            bad |= columns[name] > 3
    table |= {"type": kinds, "standard_name": standard, "qc": np.where(bad, BAD, GOOD)}
    table["use"] = np.where(evaluated, "evaluate", "assimilate")
    for name, own in columns.items():
        member = re.fullmatch(r"prior ensemble member +(\d+)", name)
        table[f"member_{member[1]}" if member else "dart_" + "_".join(name.split())] = own
    for number in range(max(map(len, members))):
        column = np.array([row[number] if number < len(row) else np.nan for row in members])
        # A row with no values of its own keeps those of the copies, if there are any.
        name = f"member_{number + 1}"
        is_absent = np.isnan(column) | (column == _MISSING)
        table[name] = np.where(is_absent, table.get(name, np.nan), column)
    return pd.DataFrame(table)


def _positions(places: np.ndarray, at_sea: np.ndarray, on_surface: np.ndarray) -> dict:
    if places.shape[1] == 1:
        return {"x": places[:, 0]}
    if places.shape[1] not in (2, 4):
        return dict(zip("xyz", places.T, strict=True))
    found = {"lat": np.degrees(places[:, 1]), "lon": np.degrees(places[:, 0])}
    if places.shape[1] == 2:
        return found
    vertical, code = np.where(places[:, 2] == _MISSING, np.nan, places[:, 2]), places[:, 3]
    is_surface = (code == _SURFACE) | (on_surface & (code == _UNDEFINED))
    has_depth = at_sea & (code == _HEIGHT)
    # Some ocean models count it upwards, so that every depth is negative.
    depth = vertical if (vertical[has_depth] > 0).any() else abs(vertical)
    for name, units, values, rows in (
        ("depth", "m", np.where(is_surface, 0, depth), has_depth | (at_sea & is_surface)),
        ("height", "m", vertical, ~at_sea & (code == _HEIGHT)),
        ("pressure", "Pa", vertical, code == _PRESSURE),
    ):
        if rows.any():
            found |= {name: np.where(rows, values, np.nan), f"{name}_units": units}
    return found | {"dart_vertical": vertical, "dart_vertical_kind": code}
