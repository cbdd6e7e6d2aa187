"""Writing files so that a kill or a full disk leaves no half-written one under its final name."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path


def draft_of(path: Path) -> Path:
    """Name a hidden file beside `path`, to be written first and then renamed."""
    return path.with_name(f".{path.name}.{secrets.token_hex(4)}.part")


def flush(path: Path) -> None:
    """Force a file, or all the files of a folder, onto the disk."""
    file_paths = filter(Path.is_file, path.rglob("*")) if path.is_dir() else [path]
    for file_path in file_paths:
        with file_path.open("rb+") as file:
            os.fsync(file.fileno())


def remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


def replace(draft: Path, path: Path) -> None:
    """Give a finished draft its final name, in place of whatever has that name."""
    # A folder cannot be renamed over another, so the old one steps aside first.
    old = None
    if path.is_dir() or (draft.is_dir() and path.exists()):
        old = path.rename(draft_of(path))
    draft.replace(path)
    if old is not None:
        remove(old)


@contextlib.contextmanager
def replacing(*paths: Path) -> Iterator[Sequence[Path]]:
    """Give a temporary name beside each path, and move them all in once all are written."""
    drafts = [draft_of(path) for path in paths]
    try:
        yield drafts
        for draft in drafts:
            flush(draft)
        for draft, path in zip(drafts, paths, strict=True):
            draft.replace(path)
    finally:
        for draft in drafts:
            remove(draft)
