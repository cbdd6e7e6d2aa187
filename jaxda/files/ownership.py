"""One run at a time owns an output: it clears up after a killed run, and then writes its own."""

import contextlib
import errno
import json
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, TextIO

from ..formats.output import write_errors
from ..foundation.atomic import draft_of, last_written, remove, remove_drafts
from .outputs import Outputs
from .renaming import JOURNAL, Journal, rename_all


class Owner:
    """The right to write one set of outputs.

    The lock file says what its run writes, and whether that is done. A run that ends deletes it,
    so whatever is found in it was left by a run that was killed.
    """

    def __init__(self, outputs: Outputs, lock: TextIO) -> None:
        self.outputs = outputs
        self._lock = lock
        self._folder = outputs.lock.parent
        self._note: dict[str, Any] = {}

    def recover(self, inputs: Sequence[Path]) -> None:
        """Undo what a killed run began, and remove its drafts and its scratch space."""
        killed_run = self._read_note()
        replaced = {path.resolve() for path in self.outputs.members}
        in_place = [path for path in inputs if path.resolve() in replaced]
        was_finished = False
        for journal in self._journals():
            was_finished |= _mend(journal, bool(in_place))
        if killed_run.get("finished") and killed_run["finished"] == self._times_written():
            was_finished = True
        paths = [*self.outputs.paths, self.outputs.extras, self.outputs.journal]
        remove_drafts([*paths, *(self._folder / name for name in killed_run.get("paths", []))])
        self._note = {"paths": [os.path.relpath(path, self._folder) for path in paths]}
        self._write_note()
        if was_finished and in_place:
            raise ValueError(
                f"An earlier analysis was interrupted at its very end, and is now complete: "
                f"{in_place[0]} and the other members already hold it. Nothing more was done, so "
                "that no observation is used twice. If these observations are new, run this again."
            )

    @contextlib.contextmanager
    def replacing(self, paths: Sequence[Path], obsolete: Sequence[Path]) -> Iterator[list[Path]]:
        """Yield a draft for each path. Once all are written, rename them and remove `obsolete`."""
        drafts = [draft_of(path) for path in paths]
        try:
            with write_errors(paths[0]):
                for path in paths:
                    path.parent.mkdir(parents=True, exist_ok=True)
                yield drafts
            removals = [(path, None) for path in obsolete if path.exists()]
            changes = [*zip(paths, drafts, strict=True), *removals]
            rename_all(self.outputs.journal, changes, self._note_finished)
        finally:
            # While there is a journal, the drafts show which renames are still to be undone.
            if not self.outputs.journal.exists():
                for draft in drafts:
                    remove(draft)

    @property
    def has_finished(self) -> bool:
        """Whether the members in place are those that this run wrote."""
        return self._note.get("finished") == self._times_written()

    def _journals(self) -> Iterator[Journal]:
        """This output's journal. Version 1 put a copy in the folder of each member."""
        members = self.outputs.members
        for place in {self.outputs.journal, *(path.parent / JOURNAL for path in members)}:
            journal = Journal.read(place)
            if journal is None:
                continue
            if place == self.outputs.journal or any(map(journal.lists, members)):
                yield journal

    def _times_written(self) -> list[int]:
        return [last_written(path) for path in self.outputs.members if path.exists()]

    def _note_finished(self) -> None:
        self._note["finished"] = self._times_written()
        self._write_note()

    def _read_note(self) -> dict[str, Any]:
        self._lock.seek(0)
        try:
            return json.loads(self._lock.read())
        except ValueError:
            return {}

    def _write_note(self) -> None:
        with write_errors(self.outputs.lock):
            self._lock.truncate(0)
            self._lock.write(json.dumps(self._note))
            self._lock.flush()


def _mend(journal: Journal, in_place: bool) -> bool:
    """Make an interrupted set whole. Returns whether it now holds the interrupted analysis."""
    folder = journal.path.parent
    if not journal.can_undo:
        if not all(rename.final.parent.exists() for rename in journal.renames) and in_place:
            raise ValueError(
                f"An analysis of {folder} was interrupted, and the folder has moved since. Rename "
                f"each draft that {journal.path} lists, and delete that file."
            )
        journal.finish()
        warnings.warn(f"An interrupted analysis in {folder} was finished first.", stacklevel=1)
        return True
    changed = [rename.final for rename in journal.renames if rename.was_changed_since]
    if changed and in_place:
        raise ValueError(
            f"An analysis was interrupted as it replaced the members in {folder}, and "
            f"{changed[0].name} has been written since, so it cannot be undone. If the members "
            f"are all as you want them, delete {journal.path} and run this again."
        )
    journal.undo()
    warnings.warn(
        f"An earlier analysis was interrupted as it replaced the files in {folder}. They were "
        "put back as they had been before it.",
        stacklevel=1,
    )
    return False


@contextlib.contextmanager
def owning(outputs: Outputs, inputs: Sequence[Path]) -> Iterator[Owner]:
    """Hold the lock of these outputs, with any interrupted run cleared up."""
    new_folders = [folder for folder in outputs.lock.absolute().parents if not folder.exists()]
    lock = _locked(outputs.lock)
    owner = Owner(outputs, lock)
    keeps_note = False
    try:
        owner.recover(inputs)
        yield owner
    except BaseException:
        # After Ctrl-C, the user cannot know that the outputs were complete. The next run is told.
        keeps_note = owner.has_finished
        raise
    finally:
        if sys.platform == "win32":
            lock.close()  # Windows cannot delete an open file
        if not keeps_note:
            with contextlib.suppress(OSError):
                outputs.lock.unlink()
        with contextlib.suppress(OSError):
            lock.close()
        # A run that wrote nothing leaves no empty folder.
        with contextlib.suppress(OSError):
            for folder in new_folders:
                folder.rmdir()


def _locked(path: Path) -> TextIO:
    """Open and lock a file. The system frees the lock when the process ends, however it ends."""
    while True:
        with write_errors(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            lock = path.open("a+", encoding="utf-8")
        try:
            _lock_or_fail(lock)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                lock.close()
                raise FileExistsError(
                    f"Another analysis is writing to the same output, and holds {path}. Wait for "
                    "it to end, or choose another --out."
                ) from None
            warnings.warn(
                f"{path.parent} does not support locks ({error.strerror}), so make sure that no "
                "other analysis writes there at the same time.",
                stacklevel=1,
            )
        # The last owner may have deleted the file between its opening and its locking here.
        with contextlib.suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(lock.fileno()), path.stat()):
                return lock
        lock.close()


def _lock_or_fail(file: TextIO) -> None:
    if sys.platform == "win32":
        import msvcrt

        file.seek(0)
        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
