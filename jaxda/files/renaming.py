"""Renaming a set of drafts so that, whenever the run is stopped, the set can be put back.

A journal lists the renames before the first is made, and each earlier file is kept under a hidden
name until the last is made. Deleting the journal is the one step that makes the new set final.
"""

import dataclasses
import json
import os
from collections.abc import Callable, Sequence
from pathlib import Path

from ..formats.output import require_stamp, stamp, write_errors
from ..foundation.atomic import draft_of, flush, last_written, remove, replace, replacing

JOURNAL = ".jaxda-incomplete"
_FORMAT = "journal"
_FORMAT_VERSION = 2  # version 1 had no stamp, and kept no earlier files


@dataclasses.dataclass(frozen=True)
class Rename:
    """One output's change from the earlier file to the new one."""

    final: Path
    draft: Path | None  # None if the earlier file is only to be removed
    earlier: Path | None  # where the earlier file is kept, if there was one
    written: int | None  # when the draft was last written, which identifies it once it is renamed

    @classmethod
    def of(cls, final: Path, draft: Path | None) -> "Rename":
        earlier = draft_of(final) if os.path.lexists(final) else None
        return cls(final, draft, earlier, None if draft is None else last_written(draft))

    @property
    def is_made(self) -> bool:
        if self.draft is None:
            return not self.final.exists()
        if self.draft.exists():
            return False
        return self.earlier is None or os.path.lexists(self.earlier)

    @property
    def was_changed_since(self) -> bool:
        """Whether something else has written the file after it was renamed."""
        return self.is_made and self.final.exists() and last_written(self.final) != self.written

    def make(self) -> None:
        if self.earlier is not None:
            self._keep_earlier(self.earlier)
        if self.draft is not None:
            self.draft.replace(self.final)

    def _keep_earlier(self, earlier: Path) -> None:
        if self.draft is not None and self.draft.is_file() and self.final.is_file():
            try:
                # With a second link, the member's name never goes missing from its folder.
                os.link(self.final, earlier, follow_symlinks=False)
                return
            except (OSError, NotImplementedError):
                pass
        self.final.rename(earlier)

    def undo(self) -> None:
        """It may be called again after an interruption. A file written since is left alone."""
        if self.was_changed_since:
            return
        if self.is_made and self.draft is not None and self.final.exists():
            if self.earlier is not None and self.earlier.is_file() and self.final.is_file():
                self.earlier.replace(self.final)
                return
            self.final.rename(self.draft)
        has_earlier = self.earlier is not None and os.path.lexists(self.earlier)
        if self.earlier is not None and has_earlier and not os.path.lexists(self.final):
            self.earlier.rename(self.final)

    def remove_hidden_files(self) -> None:
        for path in self.draft, self.earlier:
            if path is not None:
                remove(path)


@dataclasses.dataclass(frozen=True)
class Journal:
    """The renames of one set of outputs, and the file that lists them."""

    path: Path
    renames: list[Rename]
    can_undo: bool = True

    @classmethod
    def read(cls, path: Path) -> "Journal | None":
        try:
            stored = json.loads(path.read_text(encoding="utf-8"))
        except (FileNotFoundError, NotADirectoryError):
            return None
        except ValueError:
            raise ValueError(
                f"An analysis was interrupted, and its journal {path} is damaged. Restore the "
                "files beside it, and delete it."
            ) from None
        if "format" not in stored:
            renames = [Rename(Path(name), Path(stored[name]), None, None) for name in stored]
            return cls(path, renames, can_undo=False)
        require_stamp(path, stored, _FORMAT, _FORMAT_VERSION)
        renames = []
        for name, draft, earlier, written in stored["renames"]:
            final = _located(path.parent.resolve() / name)
            renames.append(Rename(final, _beside(final, draft), _beside(final, earlier), written))
        return cls(path, renames)

    def write(self) -> None:
        """Paths are relative, so that the folder may be moved or mounted elsewhere."""
        renames = [
            [
                os.path.relpath(_located(rename.final), self.path.parent.resolve()),
                None if rename.draft is None else rename.draft.name,
                None if rename.earlier is None else rename.earlier.name,
                rename.written,
            ]
            for rename in self.renames
        ]
        stored = stamp(_FORMAT, _FORMAT_VERSION) | {"renames": renames}
        with replacing(self.path) as (draft,):
            draft.write_text(json.dumps(stored, indent=1), encoding="utf-8")

    def lists(self, path: Path) -> bool:
        finals = {_located(rename.final) for rename in self.renames}
        if _located(path) in finals or path.resolve() in finals:
            return True
        # Version 1 has absolute paths, which a move of the folder makes wrong.
        is_beside = path.resolve().parent == self.path.parent.resolve()
        return not self.can_undo and is_beside and path.resolve().name in {f.name for f in finals}

    def undo(self) -> None:
        for rename in reversed(self.renames):
            rename.undo()
        self.close()

    def finish(self) -> None:
        for rename in self.renames:
            if rename.draft is not None and rename.draft.exists():
                replace(rename.draft, rename.final)
        self.close()

    def close(self) -> None:
        self.path.unlink(missing_ok=True)
        for rename in self.renames:
            rename.remove_hidden_files()


def _located(path: Path) -> Path:
    """The path with its folder's links resolved. An output that is itself a link is replaced."""
    return path.parent.resolve() / path.name


def _beside(final: Path, name: str | None) -> Path | None:
    return None if name is None else final.with_name(name)


def journal_of_file(path: Path) -> Path:
    """A lone output has a journal of its own, since others may be written in the same folder."""
    return path.parent / f".{path.name}{JOURNAL}"


def rename_all(
    path: Path, changes: Sequence[tuple[Path, Path | None]], before_closing: Callable[[], None]
) -> None:
    """Give each (final, draft) its final name, or after an error or Ctrl-C, none of them."""
    with write_errors(changes[0][0]):
        for _, draft in changes:
            if draft is not None:
                flush(draft)
        journal = Journal(path, [Rename.of(final, draft) for final, draft in changes])
        try:
            journal.write()
            for rename in journal.renames:
                rename.make()
            before_closing()
        except BaseException:
            journal.undo()
            raise
    journal.close()


def require_whole_sets(inputs: Sequence[Path]) -> None:
    """Refuse a file of a set that is part old and part new, under whatever name it is given."""
    spellings = {spelling for path in inputs for spelling in (_located(path), path.resolve())}
    folders = {folder for path in spellings for folder in path.parents}
    places = [folder / JOURNAL for folder in folders]
    places += [journal_of_file(path) for path in spellings]
    for place in filter(os.path.isfile, places):
        journal = Journal.read(place)
        if journal is None:
            continue
        for path in filter(journal.lists, inputs):
            old = [rename.final.name for rename in journal.renames if not rename.is_made]
            raise ValueError(
                f"{path} is among the outputs of an analysis that was interrupted, or is still "
                f"running, so they are incomplete (still old: {', '.join(old[:5]) or 'none'}). "
                f"Run that analysis again, with the same --out; it mends them from {place}."
            )
