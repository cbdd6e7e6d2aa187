"""Keeping the folder of compiled kernels within a size."""

import contextlib
import os
from pathlib import Path

# Room for the kernels of hundreds of different problems.
_DEFAULT_MEGABYTES = 1000


def cache_limit() -> float:
    """The most bytes of kernels to keep."""
    text = os.environ.get("JAXDA_CACHE_MB") or str(_DEFAULT_MEGABYTES)
    with contextlib.suppress(ValueError):
        if float(text) >= 0:
            return float(text) * 1e6
    raise ValueError(f"JAXDA_CACHE_MB must be a number of megabytes, such as 500, but is {text!r}.")


def trim_kernels(folder: Path, limit: float) -> None:
    """Delete the kernels that have gone unused longest, until the rest take at most `limit` bytes.

    JAX's own limit locks and lists the folder for every kernel that it stores. This lists it once.
    """
    kernels = []
    for path in folder.glob("*-cache"):
        # Another command may be trimming the same folder.
        with contextlib.suppress(FileNotFoundError):
            status = path.stat()
            kernels.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    kept_bytes = 0
    for _, size, path in sorted(kernels, reverse=True):
        kept_bytes += size
        if kept_bytes > limit:
            path.unlink(missing_ok=True)
