"""Where an analysis of files goes, and keeping a set of members of one analysis."""

import contextlib
import json
import os
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from ..formats.datasets import is_zarr
from ..formats.output import PathLike, write_errors
from ..foundation.atomic import draft_of, flush, remove, replace

# It stands in each folder from the first rename of a set to the last.
_MARKER = ".jaxda-incomplete"


class Outputs(NamedTuple):
    """The paths that an analysis writes."""

    members: list[Path]
    diagnostics: Path
    extras: Path  # a folder for the summary, the maps and the inflation

    @classmethod
    def of(cls, paths: Sequence[Path], out: Path, diagnostics: PathLike | None) -> "Outputs":
        if not paths:
            raise ValueError("Give at least one ensemble file.")
        if len({path.resolve() for path in paths}) < len(paths):
            raise ValueError("An ensemble file is named twice.")
        if len(paths) == 1 and (not out.is_dir() or is_zarr(out)):
            return cls(
                [out],
                Path(diagnostics or out.with_suffix(".diagnostics.csv")),
                out.with_suffix(".jaxda"),
            )
        if out.is_file():
            raise FileExistsError(
                f"{out} is a file, but an analysis of several files needs a folder."
            )
        # Members that share a name, each in a folder of its own, keep those folders.
        full = [Path(os.path.normpath(path.absolute())) for path in paths]
        common = os.path.commonpath([path.parent for path in full])
        distinct = len({path.name for path in paths}) == len(paths)
        members = [out / (path.name if distinct else path.relative_to(common)) for path in full]
        return cls(members, Path(diagnostics or out / "diagnostics.csv"), out / "jaxda")


def extras_of(out: Path) -> Path:
    """The folder with the summary of the analysis that was written to `out`."""
    for folder in out / "jaxda", out.with_suffix(".jaxda"), out:
        if (folder / "analysis.json").is_file():
            return folder
    raise FileNotFoundError(f"{out} is not the output of jaxda analyse: it has no analysis.json.")


def inflation_file(earlier: Path) -> Path:
    path = earlier if earlier.name == "inflation.nc" else extras_of(earlier) / "inflation.nc"
    if not path.is_file():
        raise FileNotFoundError(
            f"{earlier} was analysed without --adaptive-inflation, so it holds none to go on from."
        )
    return path


def _unfinished(path: Path) -> dict[str, str]:
    """The files of an interrupted set that this path is in, with their drafts."""
    try:
        listed = json.loads((path.parent / _MARKER).read_text())
    except (FileNotFoundError, NotADirectoryError):
        return {}
    if str(path.absolute()) in listed or path.name in {Path(final).name for final in listed}:
        return listed
    return {}


def require_whole_sets(inputs: Sequence[Path], outputs: Sequence[Path] = ()) -> None:
    for path in inputs:
        if listed := _unfinished(path):
            old = [Path(final).name for final, draft in listed.items() if Path(draft).exists()]
            raise ValueError(
                f"An analysis was interrupted as it replaced the files beside {path}, so they are "
                f"incomplete: part old and part new (still old: {', '.join(old[:5]) or 'none'}). "
                f"Run it again; or move each draft that {path.parent / _MARKER} lists into place, "
                "and delete that file."
            )
    if path := next((path for path in outputs if _unfinished(path)), None):
        warnings.warn(
            f"An earlier analysis was interrupted, and left {path.parent} incomplete: part old and "
            "part new.",
            stacklevel=1,
        )


@contextlib.contextmanager
def replacing_set(paths: Sequence[Path], marked: Sequence[Path]) -> Iterator[list[Path]]:
    """Yield a draft for each path, and move them into place once all are written.

    During the moves, a marker beside the `marked` paths says that the set is incomplete.
    """
    drafts = [draft_of(path) for path in paths]
    markers = {path.parent / _MARKER for path in marked}
    marker_drafts: dict[Path, Path] = {}
    committed = False
    try:
        with write_errors(paths[0]):
            for path in paths:
                path.parent.mkdir(parents=True, exist_ok=True)
            yield drafts
            listed = {
                str(path.absolute()): str(draft.absolute())
                for path, draft in zip(paths, drafts, strict=True)
            }
            for draft in drafts:
                flush(draft)
            marker_drafts = {marker: draft_of(marker) for marker in markers}
            for draft in marker_drafts.values():
                draft.write_text(json.dumps(listed, indent=1))
                flush(draft)
        stale = {draft for path in marked for draft in _unfinished(path).values()}
        committed = True
        for marker, draft in marker_drafts.items():
            draft.replace(marker)
        for draft, path in zip(drafts, paths, strict=True):
            replace(draft, path)
        for path in (*markers, *_drafts_beside(paths, stale)):
            remove(path)
    finally:
        if not committed:
            for draft in (*drafts, *marker_drafts.values()):
                remove(draft)


def _drafts_beside(paths: Sequence[Path], listed: set[str]) -> list[Path]:
    """The files in an old marker that are safe to delete: drafts in the outputs' folders."""
    folders = {path.parent.resolve() for path in paths}
    drafts = [Path(name) for name in listed if name.endswith(".part")]
    return [draft for draft in drafts if draft.parent.resolve() in folders]
