"""Excel workbooks."""

import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from .delimited import HEADER_WITHIN, NO_HEADER, under_header

_MOST_BYTES = 2**30


def read_workbook(path: Path, header_score: Callable[[list[str]], int]) -> pd.DataFrame:
    """The sheets that have a header, as text."""
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(part.file_size for part in archive.infolist()) > _MOST_BYTES:
                raise MemoryError("it unpacks to more than 1 GB")
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            sheets = {
                sheet.title: [
                    ["" if x is None else str(x) for x in row]
                    for row in sheet.iter_rows(values_only=True)
                ]
                for sheet in book.worksheets
            }
    # A damaged archive fails in too many ways to list.
    except Exception as error:
        raise ValueError(
            f"this is not a workbook that can be read ({error}); save it as CSV"
        ) from None
    tables = {}
    for title, rows in sheets.items():
        score, start = max(
            ((header_score(r), -i) for i, r in enumerate(rows[:HEADER_WITHIN])), default=(0, 0)
        )
        if score > 1:
            tables[title] = under_header(enumerate(rows[-start:], 1 - start), "\0")
    if not tables:
        raise ValueError(NO_HEADER)
    if len({tuple(table.columns) for table in tables.values()}) > 1:
        raise ValueError(
            f"the sheets {', '.join(tables)} hold different tables; save each as a file"
        )
    if len(tables) == 1:
        return tables.popitem()[1]
    return pd.concat([table.assign(sheet=title) for title, table in tables.items()])
