"""The rules for every file that is written: never over another unasked, and never by halves."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._version import __version__
from ..foundation.atomic import replacing
from ..foundation.status import AssimilationError
from .datasets import is_zarr

PathLike = str | os.PathLike[str]


class WriteError(OSError):
    """A write that failed after it began, as on a full disk."""


def require_writable(
    paths: Sequence[Path], inputs: Sequence[Path] = (), *, overwrite: bool
) -> None:
    """Refuse, before any work is done, what could not or should not be written."""
    if len({path.resolve() for path in paths}) < len(paths):
        raise ValueError("Two outputs have the same path.")
    for path in paths:
        if path.is_dir() and not is_zarr(path):
            raise ValueError(f"{path} is a folder, but a file is to be written there.")
        if path.exists() and not path.is_file() and not path.is_dir():
            raise ValueError(f"{path} is not a regular file, so it cannot be replaced.")
        if path.exists() and not overwrite:
            is_input = any(other.exists() and path.samefile(other) for other in inputs)
            what = "is an input" if is_input else "exists already"
            raise FileExistsError(
                f"{path} {what}; choose another path, or ask to overwrite it (--overwrite)."
            )
        folder = next(parent for parent in path.absolute().parents if parent.exists())
        if not folder.is_dir() or not os.access(folder, os.W_OK):
            raise ValueError(f"{path} cannot be written: {folder} is not a writable folder.")


@contextlib.contextmanager
def write_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except (WriteError, AssimilationError):
        raise
    # netCDF4 reports a full disk as a RuntimeError.
    except (OSError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise WriteError(
            f"Could not write {path} ({cause}); earlier files are unchanged."
        ) from error


@contextlib.contextmanager
def writing(*paths: Path) -> Iterator[Sequence[Path]]:
    """Temporary names that take the place of `paths` once all are complete."""
    with write_errors(paths[0]):
        for path in paths:
            path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(*paths) as drafts:
            yield drafts


def stamp(kind: str, version: int) -> dict[str, Any]:
    return {"format": f"jaxda {kind}", "format_version": version, "jaxda_version": __version__}


def require_stamp(path: Path, stored: object, kind: str, version: int) -> None:
    if not isinstance(stored, dict) or stored.get("format") != f"jaxda {kind}":
        raise ValueError(f"{path} is not a {kind} stored by jaxda.")
    found = stored.get("format_version")
    if not isinstance(found, int | np.integer) or found < 1:
        raise ValueError(f"{path} has format version {found!r}, which is not a count from 1.")
    if found > version:
        raise ValueError(
            f"{path} has format version {found}, but this jaxda reads up to {version}; "
            "upgrade jaxda."
        )
