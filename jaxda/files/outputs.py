"""Where an analysis of files goes, and which side files belong to it."""

import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from ..formats.datasets import is_zarr
from ..formats.output import PathLike
from ..formats.source import Source
from .renaming import JOURNAL, journal_of_file, require_whole_sets

_SUMMARY = "analysis.json"
_EXTRAS = _SUMMARY, "maps.npz", "inflation.nc", "memory.nc"
# Side files drop one of these from their output's name. Any other ending, such as a date, is kept.
_FORMAT_SUFFIXES = ".nc", ".nc3", ".nc4", ".cdf", ".netcdf", ".h5", ".hdf5", ".zarr"


class Outputs(NamedTuple):
    """The paths that an analysis writes."""

    members: list[Path]
    diagnostics: Path
    extras: Path  # a folder for the summary, the maps and the inflation
    journal: Path  # it exists while the drafts are renamed
    lock: Path
    inputs: Sequence[Path]  # the file that each of `members` is a copy of

    @classmethod
    def of(cls, paths: Sequence[Path], out: Path, diagnostics: PathLike | None) -> "Outputs":
        if not paths:
            raise ValueError("Give at least one ensemble file.")
        if len({path.resolve() for path in paths}) < len(paths):
            raise ValueError("An ensemble file is named twice.")
        if len(paths) == 1 and (not out.is_dir() or is_zarr(out)):
            extras = _extras_beside(out)
            return cls(
                [out],
                Path(diagnostics or extras.with_suffix(".diagnostics.csv")),
                extras,
                journal_of_file(out),
                out.with_name(f".{out.name}.jaxda-lock"),
                paths,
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
        table = Path(diagnostics or out / "diagnostics.csv")
        return cls(members, table, out / "jaxda", out / JOURNAL, out / ".jaxda-lock", paths)

    def positions_of(self, sources: Sequence[Source]) -> list[list[int]]:
        """For each source, where the copies of its files stand in `members`."""
        position_of: dict[Path | None, int] = {
            path.absolute(): position for position, path in enumerate(self.inputs)
        }
        return [[position_of[file.path] for file in source.files] for source in sources]

    @property
    def paths(self) -> list[Path]:
        """Every file that the analysis may write."""
        return [*self.members, self.diagnostics, *(self.extras / name for name in _EXTRAS)]

    def require_own_extras(self) -> None:
        """Refuse to replace the summary and the inflation of another output that is still there."""
        names = {path.name for path in self.members}
        for name in _outputs_described(self.extras):
            if name not in names and (self.extras.parent / name).exists():
                raise FileExistsError(
                    f"{self.extras} exists already, and belongs to {name}; choose another path, "
                    "or ask to overwrite it (--overwrite)."
                )


def _outputs_described(extras: Path) -> list[str]:
    """The names of the files whose analysis this folder describes."""
    try:
        return [Path(path).name for path in json.loads((extras / _SUMMARY).read_bytes())["outputs"]]
    except (OSError, ValueError, KeyError, TypeError):
        return []


def _namesakes(out: Path) -> list[Path]:
    """Other outputs, with the same name up to the last dot, that own the folder of that name."""
    owners = [out.with_name(name) for name in _outputs_described(out.with_suffix(".jaxda"))]
    return [owner for owner in owners if owner != out and owner.stem == out.stem]


def _extras_beside(out: Path) -> Path:
    """`a.jaxda` for `a.nc`; but the whole name is kept where two outputs would share that."""
    whole_name = out.with_name(f"{out.name}.jaxda")
    if out.suffix.lower() not in _FORMAT_SUFFIXES or whole_name.is_dir():
        return whole_name
    if any(owner.exists() for owner in _namesakes(out)):
        return whole_name
    return out.with_suffix(".jaxda")


def extras_of(out: Path) -> Path:
    """The folder with the summary of the analysis that was written to `out`."""
    folders = [out / "jaxda"]
    if out.name:
        folders.append(_extras_beside(out))
        if not _namesakes(out):
            folders.append(out.with_suffix(".jaxda"))  # earlier releases dropped any ending
    folders.append(out)
    require_whole_sets([out, *(folder / _SUMMARY for folder in folders)])
    for folder in folders:
        if (folder / _SUMMARY).is_file():
            return folder
    raise FileNotFoundError(f"{out} is not the output of jaxda analyse: it has no analysis.json.")


def has_extras(out: Path) -> bool:
    """Whether a file has the side files of an analysis beside it."""
    return _extras_beside(out).is_dir() or out.with_suffix(".jaxda").is_dir()


def inflation_file(earlier: Path) -> Path:
    path = earlier if earlier.name == "inflation.nc" else extras_of(earlier) / "inflation.nc"
    if not path.is_file():
        raise FileNotFoundError(
            f"{earlier} was analysed without --adaptive-inflation, so it holds none to go on from."
        )
    return path
