"""Refusing a job that cannot fit, before it starts."""

import contextlib
from pathlib import Path

import psutil

_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def machine_bytes() -> int:
    """The machine's memory, or the container's share of it."""
    limits = [psutil.virtual_memory().total]
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def require_memory(needed: float, advice: str) -> None:
    if needed > machine_bytes():
        raise MemoryError(
            f"This job needs about {needed / 1e9:,.1f} GB of memory, but the machine has "
            f"{machine_bytes() / 1e9:,.1f} GB; {advice}."
        )
