"""Telling a file's format, and reading it as the one table."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from ..grids.axis import column_key
from .argo import is_argo, read_argo
from .columns import with_known_names
from .dart import is_dart, read_dart
from .datasets import is_zarr, open_source
from .delimited import read_plain, read_rows
from .ioda import is_ioda, read_ioda
from .netcdf import NetCDFSource
from .products import read_product
from .roles import Roles
from .roms_observations import is_roms_observations, read_roms_observations
from .table import NUMERIC, OPTIONAL, Reading, is_numeric, text_column, typed
from .wide import is_ndbc, is_wide, melted
from .wmo import refuse_grib_and_bufr
from .workbook import read_workbook

_SIGNATURE_WITHIN = 256  # bytes
# By how the file starts: the format's name, and what is easily got wrong in converting it.
_UNREAD_TEXTS = {
    rb"\* Sea-Bird": (
        "Sea-Bird's",
        "The position and the time are in its header. Head the level 'pressure (dbar)'.",
    ),
    rb"(BOTTLE|CTD),\d{8}": (
        "WHP-Exchange",
        "Its DEPTH is that of the sea floor: leave it out, and head CTDPRS 'pressure (dbar)'.",
    ),
    rb"#-+\s+# Timeseries retrieved": (
        "NOOS",
        "The position in its header has the longitude first.",
    ),
}


def read_table(path: Path, reading: Reading) -> pd.DataFrame:
    """The observations of one file. Every name in the user's roles must be in it."""
    table, roles = read_with_roles(path, reading)
    require_names_exist(reading, [roles])
    return table


def checked_table(table: pd.DataFrame, reading: Reading) -> tuple[pd.DataFrame, Roles]:
    """A user's DataFrame, held to the rules of a file."""
    try:
        table, roles = with_known_names(table, reading)
        return typed(table, reading._replace(decimal="."), "."), roles
    except ValueError as error:
        raise ValueError(f"In the observations, {error}.") from None


def require_names_exist(reading: Reading, files: Sequence[Roles]) -> None:
    """Refuse a role or a list of good codes for a name that none of the files has."""
    for flag, names in ("--read-as", reading.read_as), ("--good-flags", reading.good_flags):
        for name in names:
            if not any(roles.named(name) for roles in files):
                known = dict.fromkeys(entry for roles in files for entry in roles.entries)
                raise ValueError(
                    f"{flag} names {name!r}, but the observations have only {', '.join(known)}."
                )


def read_with_roles(path: Path, reading: Reading) -> tuple[pd.DataFrame, Roles]:
    """The observations of one file, and the record of what became of each variable or column."""
    if reading.decimal not in (None, ".", ","):
        raise ValueError(f"The decimal mark must be '.' or ',', but is {reading.decimal!r}.")
    refuse_grib_and_bufr(path)
    start = b"CDF"
    if not is_zarr(path):
        with path.open("rb") as file:
            start = file.read(64)
    try:
        if is_dart(start):
            table, roles = with_known_names(read_dart(path), reading, "DART")
            table = _numbered(table)
        elif holds_arrays(start):
            table, roles = _read_arrays(path, reading)
            table = _numbered(table)
        else:
            _refuse_instrument_text(path)
            table, roles = _read_cells(path, start, reading)
        roles.require_given_roles_used()
        return table, roles
    except (ValueError, csv.Error) as error:
        raise ValueError(f"In {path}, {str(error).removesuffix('.')}.") from None


def _refuse_instrument_text(path: Path) -> None:
    """Name a known format of text that is no plain table, and say how to make one of it."""
    with path.open("rb") as file:
        start = file.read(_SIGNATURE_WITHIN)
    for signature, (name, advice) in _UNREAD_TEXTS.items():
        if re.match(signature, start):
            raise ValueError(
                f"the format is {name}, which jaxda does not read. Save it as a CSV table with "
                f"the columns time, lat, lon and one for each variable. {advice}"
            )


def _numbered(table: pd.DataFrame) -> pd.DataFrame:
    table.index = pd.RangeIndex(1, len(table) + 1, name="record")
    return typed(table, Reading(decimal=".", with_errors=["any"]), ".")


def holds_arrays(start: bytes) -> bool:
    """Whether a file's first bytes are those of NetCDF."""
    return start[:4] in (b"CDF", b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")


def _read_arrays(path: Path, reading: Reading) -> tuple[pd.DataFrame, Roles]:
    source = open_source(path)
    try:
        if isinstance(source, NetCDFSource) and is_ioda(source):
            tables, roles = read_ioda(source, reading)
        elif is_argo(source):
            tables, roles = read_argo(source, reading)
        elif is_roms_observations(source):
            tables, roles = read_roms_observations(source, reading)
        else:
            tables, roles = read_product(source, reading)
        return joined(tables), roles
    except KeyError as error:
        raise ValueError(f"the format needs {error}, which is not there") from None
    finally:
        source.close()


def _read_cells(path: Path, start: bytes, reading: Reading) -> tuple[pd.DataFrame, Roles]:
    known = {"variable", "time", *NUMERIC, *map(column_key, reading.coordinates)}
    known |= set(map(column_key, reading.read_as))

    def header_score(cells: list[str]) -> int:
        return len({column_key(cell) for cell in cells} & known) + 9 * is_ndbc(cells)

    def holds_numbers(name: str) -> bool:
        return is_numeric(column_key(name), reading) or column_key(name) in OPTIONAL

    if start.startswith(b"PK\x03\x04"):
        cells, delimiter = read_workbook(path, header_score), ","
    else:
        plain = reading.decimal != "," and read_plain(
            path, reading.encoding, header_score, holds_numbers
        )
        cells, delimiter = plain or read_rows(path, reading.encoding, header_score)
    # Semicolons are the sign of a locale in which "1.234" can mean thousands.
    cells, usual = cells.rename_axis("line"), None if delimiter == ";" else "."
    if is_wide(cells, reading):
        table, roles = melted(cells, reading, usual)
        return typed(table, reading._replace(with_errors=["any"]), usual), roles
    table, roles = with_known_names(cells, reading)
    return typed(table, reading, usual), roles


def joined(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """One table. Text that some lack is empty there."""
    if len(tables) < 2:
        if not tables:
            raise ValueError("there are no rows")
        return tables[0]
    columns = {}
    for name in dict.fromkeys(name for table in tables for name in table):
        parts = [table.get(name) for table in tables]
        kinds = {part.dtype.kind for part in parts if part is not None}
        if kinds <= set("fiub") or kinds == {"M"}:
            blank = np.datetime64("NaT", "s") if kinds == {"M"} else np.nan
            each = [
                np.full(len(t), blank) if p is None else p.to_numpy()
                for t, p in zip(tables, parts, strict=True)
            ]
            columns[name] = np.concatenate(each)
            continue
        codes, texts = [], []
        for table, part in zip(tables, parts, strict=True):
            own, found = (np.full(len(table), -1), []) if part is None else pd.factorize(part)
            codes.append(np.where(own < 0, -1, own + len(texts)))
            texts += map(str, found)
        columns[name] = text_column(np.concatenate(codes), texts)
    index = pd.Index(np.concatenate([table.index for table in tables]), name=tables[0].index.name)
    return pd.DataFrame(columns, index, copy=False)
