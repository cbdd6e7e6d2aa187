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
_SHARE = 0.75
# Python, its libraries and the compiler, measured on a job with almost no data.
_PROGRAM = 480e6
# Copies of a window that are alive at once, and the size past which a larger one is no faster.
_COPIES, _BEST_WINDOW = 3.5, 24e6
_ADVICE = "raise --memory, or analyse fewer variables (--variables) or members"


def parse_bytes(size: str | float) -> float:
    found = re.fullmatch(
        r"(\d+\.?\d*(?:e\+?\d+)?|\.\d+) ?([kmgt]?)(i?)b?", str(size).strip().lower()
    )
    if not found or not float(found[1]):
        raise ValueError(f"--memory takes a size such as 2GB or 800MB, not {size!r}.")
    unit = _UNITS[found[2]]
    return float(found[1]) * (1024 ** round(math.log(unit, 1000)) if found[3] else unit)


def cores() -> int:
    process = psutil.Process()
    return (
        len(process.cpu_affinity() or ()) if hasattr(process, "cpu_affinity") else os.cpu_count()
    ) or 1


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
    for pages in _PARKED if hasattr(mmap, "MADV_DONTNEED") else ():
        pages.madvise(mmap.MADV_DONTNEED)
    with contextlib.suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


@dataclasses.dataclass
class Budget:
    total: float
    held: float = _PROGRAM

    @classmethod
    def of(cls, asked: str | float | None) -> "Budget":
        machine = memory.machine_bytes()
        return cls(_SHARE * machine if asked is None else min(parse_bytes(asked), machine))

    def require(self, needed: float, advice: str = _ADVICE) -> float:
        """What is left beside `needed`."""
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
        self.require(needed / 4, advice)
        return Budget(0.9 * limit, 0).require(needed, f"that is on the {device.platform}; {advice}")

    def plan(
        self, groups: list["FieldGroup"], rows: int, step: int
    ) -> tuple[list[list[Window]], int]:
        """Windows for each group with sides in whole `step`s, and how many to work on at once."""
        column = [group.values * rows * group.dtype.itemsize for group in groups]
        least = max(
            _COPIES * own * min(step**2, g.plane.size)
            for own, g in zip(column, groups, strict=True)
        )
        # Positions and their search, and one level as it is written.
        planes = sum(
            g.plane.size * (16 if g.plane.kind in ("regular", "own axes") else 160) for g in groups
        )
        room = self.require(planes + least) + least
        self.held += planes
        threads = int(max(1, min(cores(), 16, room / 2 // max(least, _COPIES * _BEST_WINDOW / 3))))
        size = room / 2 / threads / _COPIES
        return [
            _windows(g.plane.shape, own, size, step) for g, own in zip(groups, column, strict=True)
        ], threads


def _windows(shape: tuple[int, ...], column: float, most: float, step: int) -> list[Window]:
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
