"""Writing files so that a kill or a full disk leaves no half-written one under its final name."""

import contextlib
import os
import re
import secrets
import shutil
import stat
from collections.abc import Iterator, Sequence
from pathlib import Path

# What `draft_of` gives, with the final name as its group. A draft may have a converted copy.
_DRAFT_NAME = re.compile(r"\.(.+)\.[0-9a-f]{8}(?:\.converted)?\.part")


def draft_of(path: Path) -> Path:
    """Name a hidden file beside `path`, to be written first and then renamed."""
    return path.with_name(f".{path.name}.{secrets.token_hex(4)}.part")


def flush(path: Path) -> None:
    """Force a file, or all the files of a folder, onto the disk."""
    file_paths = filter(Path.is_file, path.rglob("*")) if path.is_dir() else [path]
    for file_path in file_paths:
        with file_path.open("rb+") as file:
            os.fsync(file.fileno())


def last_written(path: Path) -> int:
    """When a file, or any file of a folder, was last written, in nanoseconds."""
    file_paths = filter(Path.is_file, path.rglob("*")) if path.is_dir() else [path]
    return max((file_path.stat().st_mtime_ns for file_path in file_paths), default=0)


def remove(path: Path) -> None:
    """Remove a file or a folder, even a write-protected one. A link's target is left alone."""
    if path.is_symlink() or not path.is_dir():
        path.unlink(missing_ok=True)
        return
    for folder, _, _ in os.walk(path):
        with contextlib.suppress(OSError):
            os.chmod(folder, stat.S_IRWXU)  # noqa: PTH101
    shutil.rmtree(path, ignore_errors=True)


def remove_drafts(paths: Sequence[Path]) -> None:
    """Remove every draft of these paths. The caller knows that no run is writing them."""
    finals = set(paths)
    for folder in {path.parent for path in paths}:
        for candidate in folder.glob(".*.part"):
            match = _DRAFT_NAME.fullmatch(candidate.name)
            if match and folder / match[1] in finals:
                remove(candidate)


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
