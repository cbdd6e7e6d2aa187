"""What a job will need of memory, and windows that keep it within its budget."""

import contextlib
import ctypes
import dataclasses
import itertools
import math
import mmap
import os
import re
import tempfile
import weakref
from pathlib import Path
from typing import TYPE_CHECKING

import jax
import numpy as np
import psutil

from ..foundation import memory
from ..grids.plane import Window

if TYPE_CHECKING:
    from ..state.fields import FieldGroup

_UNITS = {"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}
# By default a quarter of the machine's memory is left to the system and to other programs.
_SHARE = 0.75
# An accelerator keeps a tenth free for the compiler; the host holds about a quarter of the solve.
_DEVICE_SHARE = 0.9
_HOST_SHARE_OF_SOLVE = 0.25
# Bytes for each column: one level as it is written, and positions with their search if irregular.
_REGULAR_COLUMN_BYTES = 16
_IRREGULAR_COLUMN_BYTES = 160
# Threads share one disk, so their number is capped, and each needs room for a useful window.
_MOST_THREADS = 16
# Python, its libraries and the compiler, measured on a job with almost no data.
_PROGRAM = 480e6
# Copies of a window that are alive at once, and the size past which a larger one is no faster.
_COPIES = 3.5
_BEST_WINDOW = 24e6
_LEAST_THREAD_BYTES = _COPIES * _BEST_WINDOW / 3
_ADVICE = "raise --memory, or analyse fewer variables (--variables) or members"


def parse_bytes(size: str | float) -> float:
    match = re.fullmatch(
        r"(\d+\.?\d*(?:e\+?\d+)?|\.\d+) ?([kmgt]?)(i?)b?", str(size).strip().lower()
    )
    if not match or not float(match[1]):
        raise ValueError(f"--memory takes a size such as 2GB or 800MB, not {size!r}.")
    unit = _UNITS[match[2]]
    if match[3]:  # KiB, MiB and so on
        unit = 1024 ** round(math.log(unit, 1000))
    return float(match[1]) * unit


def cores() -> int:
    """The number of cores that this process may use."""
    process = psutil.Process()
    if hasattr(process, "cpu_affinity"):  # macOS has none
        return len(process.cpu_affinity() or ()) or 1
    return os.cpu_count() or 1


_PARKED: "weakref.WeakSet[mmap.mmap]" = weakref.WeakSet()


def parked(array: np.ndarray, folder: Path) -> np.ndarray:
    """A copy in a file with no name. It takes memory only from its use to the next `release`."""
    with tempfile.TemporaryFile(dir=folder) as file:
        file.write(np.ascontiguousarray(array).data)
        file.flush()
        _PARKED.add(pages := mmap.mmap(file.fileno(), 0))
    return np.frombuffer(pages, array.dtype).reshape(array.shape)


def release() -> None:
    """Hand back parked arrays, and freed memory, which glibc would keep for each thread."""
    if hasattr(mmap, "MADV_DONTNEED"):
        for pages in _PARKED:
            pages.madvise(mmap.MADV_DONTNEED)
    with contextlib.suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


@dataclasses.dataclass
class Budget:
    """The bytes that a job may take, and those that it already holds."""

    total: float
    held: float = _PROGRAM

    @classmethod
    def of(cls, asked: str | float | None) -> "Budget":
        machine = memory.machine_bytes()
        return cls(_SHARE * machine if asked is None else min(parse_bytes(asked), machine))

    def require(self, needed: float, advice: str = _ADVICE) -> float:
        """Raise MemoryError unless `needed` more bytes fit. Returns the bytes left beside them."""
        if self.held + needed > self.total:
            raise MemoryError(
                f"This job needs about {(self.held + needed) / 1e9:,.2f} GB of memory, but may "
                f"take {self.total / 1e9:,.2f} GB; {advice}."
            )
        return self.total - self.held - needed

    def can_hold(self, needed: float, for_solve: float) -> bool:
        """Whether so much can stay in memory beside the solve, and beside the windows' half."""
        room = self.total - self.held
        return needed <= room / 2 and needed + for_solve <= room

    def require_on_device(self, needed: float, advice: str) -> float:
        """The same for arrays of the solve, which an accelerator holds in its own memory."""
        device = jax.local_devices()[0]
        limit = (
            (device.memory_stats() or {}).get("bytes_limit") if device.platform != "cpu" else None
        )
        if limit is None:
            return self.require(needed, advice)
        self.require(_HOST_SHARE_OF_SOLVE * needed, advice)
        return Budget(_DEVICE_SHARE * limit, 0).require(
            needed, f"that is on the {device.platform}; {advice}"
        )

    def plan(
        self, groups: list["FieldGroup"], rows: int, step: int, tile_bytes: float = 0
    ) -> tuple[list[list[Window]], int]:
        """Windows for each group with sides in whole `step`s, and how many to work on at once.

        Each thread also runs a kernel that takes `tile_bytes`.
        """
        column_bytes = [group.values * rows * group.dtype.itemsize for group in groups]
        smallest_window = max(
            _COPIES * column * min(step**2, group.plane.size)
            for column, group in zip(column_bytes, groups, strict=True)
        )
        plane_bytes = sum(map(_plane_bytes, groups))
        room = self.require(plane_bytes + tile_bytes + smallest_window) + smallest_window
        self.held += plane_bytes + tile_bytes
        for_windows = room / 2  # `can_hold` gives out the other half
        thread_bytes = max(smallest_window, _LEAST_THREAD_BYTES) + tile_bytes
        threads_that_fit = (for_windows + tile_bytes) // thread_bytes
        threads = int(max(1, min(cores(), _MOST_THREADS, threads_that_fit)))
        window_bytes = (for_windows - (threads - 1) * tile_bytes) / threads / _COPIES
        windows = [
            _windows(group.plane.shape, column, window_bytes, step)
            for column, group in zip(column_bytes, groups, strict=True)
        ]
        return windows, threads


def _plane_bytes(group: "FieldGroup") -> int:
    if group.plane.kind in ("regular", "own axes"):
        return group.plane.size * _REGULAR_COLUMN_BYTES
    return group.plane.size * _IRREGULAR_COLUMN_BYTES


def _windows(shape: tuple[int, ...], column: float, most: float, step: int) -> list[Window]:
    """Cut a plane whose columns take `column` bytes into windows of about `most` at most."""
    if not shape:
        return [()]
    row = math.prod(shape[1:])
    # Whole rows are read fastest, but too few of them make tiles that are not compact.
    wanted = max(_BEST_WINDOW / column, step * row if len(shape) == 2 else 0)
    columns = max(min(wanted, most / column), step**2)
    sides = [max(1, int(columns // row)), *shape[1:]]
    if len(shape) == 2:
        sides = [
            max(step, sides[0] // step * step),
            row if columns >= step * row else int(columns // step**2) * step,
        ]
    cuts = (
        [slice(i, min(i + side, size)) for i in range(0, size, side)]
        for side, size in zip(sides, shape, strict=True)
    )
    return list(itertools.product(*cuts))
