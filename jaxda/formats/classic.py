"""The length of a classic NetCDF file. The library reads zeros past its end, with no error."""

import math
from pathlib import Path
from typing import BinaryIO

_BYTES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), 1))


def require_whole(path: Path) -> None:
    with path.open("rb") as file:
        magic, size = file.read(4), path.stat().st_size
        if magic in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
            try:
                needed = _Header(file, magic[3], size).end_of_data()
            except (KeyError, IndexError):
                raise EOFError("its header is damaged") from None
            if needed > size:
                raise EOFError("it ends before its data do")


class _Header:
    def __init__(self, file: BinaryIO, version: int, size: int) -> None:
        self._file, self._size = file, size
        self._count_bytes, self._offset_bytes = 8 if version == 5 else 4, 4 if version == 1 else 8

    def end_of_data(self) -> int:
        records, lengths = self._number(), []
        for _ in self._list():
            self._skip(self._number())
            lengths.append(self._number())
        self._skip_attributes()
        ends, in_records = [0], []
        for _ in self._list():
            self._skip(self._number())
            shape = [lengths[self._number()] for _ in range(self._number())]
            self._skip_attributes()
            # The stated size is left aside, since it overflows past 4 GB.
            item, _, start = (
                _BYTES[self._number(4)],
                self._number(),
                self._number(self._offset_bytes),
            )
            if shape[:1] == [0]:
                in_records.append((start, item * math.prod(shape[1:])))
            else:
                ends.append(start + item * math.prod(shape))
        step = sum(size + (-size % 4) * (len(in_records) > 1) for _, size in in_records)
        if 0 < records < 256**self._count_bytes - 1:
            ends += [start + (records - 1) * step + size for start, size in in_records]
        return max(ends)

    def _number(self, width: int | None = None) -> int:
        data = self._file.read(width := width or self._count_bytes)
        if len(data) < width:
            raise EOFError("it ends within its header")
        return int.from_bytes(data)

    def _list(self) -> range:
        self._number(4)
        return range(self._number())

    def _skip(self, count: int) -> None:
        self._file.seek(min(count + -count % 4, self._size), 1)

    def _skip_attributes(self) -> None:
        for _ in self._list():
            self._skip(self._number())
            self._skip(_BYTES[self._number(4)] * self._number())
