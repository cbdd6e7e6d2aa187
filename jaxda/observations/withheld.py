"""What to do when `--evaluate` names a file, or names nothing."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path

_FILE_ENDING = re.compile(
    r"\.(csv|tsv|txt|dat|nc|nc4|cdf|h5|zarr|xlsx?|ods|parquet|out|final|gz|zip)/?$", re.IGNORECASE
)
# One slip of the keys turns any shorter name into another, such as u into v.
_SHORTEST_FOR_ONE_SLIP = 3
_SHORTEST_FOR_TWO_SLIPS = 7
_MOST_TYPES_NAMED = 20


def files_named(name: str, files: Sequence[str]) -> list[int]:
    """The places among `files` of those that `name` is a path to, or else the bare name of."""
    path = Path(name)
    if path.is_file():
        return [place for place, file in enumerate(files) if _is_same_file(path, Path(file))]
    return [
        place for place, file in enumerate(files) if path in (Path(file), Path(Path(file).name))
    ]


def _is_same_file(path: Path, other: Path) -> bool:
    return other.exists() and path.samefile(other)


def report_unmatched(name: str, assimilated: Sequence[str], types: Sequence[str]) -> None:
    """Refuse a name that is probably a mistake, since rows meant to be withheld would be used.

    Args:
        name: given to `--evaluate`. It matches no type, variable or file.
        assimilated: the types, variables and files that have rows which are not withheld.
        types: all types in the table.
    """
    if Path(name).is_file() or _FILE_ENDING.search(name):
        raise ValueError(
            f"--evaluate names the file {name}, which is not among the observations. Give it to "
            "--observations too."
        )
    for candidate in assimilated:
        if _is_near(name, candidate) or name.casefold() == Path(candidate).stem.casefold():
            raise ValueError(
                f"--evaluate names {name!r}, which is not among the observations, but "
                f"{candidate!r} is, and would be assimilated. Correct the name, or leave it out."
            )
    warnings.warn(
        f"--evaluate names {name!r}, but the types are {', '.join(types[:_MOST_TYPES_NAMED])}.",
        stacklevel=1,
    )


def _is_near(name: str, other: str) -> bool:
    """Whether they differ only by punctuation, a further word, an ending or a slip of the keys."""
    words = re.findall(r"[^\W_]+", name.casefold())
    other_words = re.findall(r"[^\W_]+", other.casefold())
    shorter, longer = sorted(["".join(words), "".join(other_words)], key=len)
    if shorter == longer or "".join(words) in other_words:
        return True
    # Names such as noaa18 and noaa19 are two platforms, of which one may be absent today.
    is_numbered = all(re.search(r"\d", text) for text in (shorter, longer))
    if is_numbered and re.sub(r"\d", "", shorter) == re.sub(r"\d", "", longer):
        return False
    if len(shorter) < _SHORTEST_FOR_ONE_SLIP:
        return False
    if len(shorter) > _SHORTEST_FOR_ONE_SLIP and longer.startswith(shorter):
        return True
    allowed_slips = 2 if len(shorter) >= _SHORTEST_FOR_TWO_SLIPS else 1
    return _slips(shorter, longer) <= allowed_slips


def _slips(first: str, second: str) -> int:
    """How many letters must be added, dropped, changed or swapped to turn one into the other."""
    counts = [[i + j for j in range(len(second) + 1)] for i in range(len(first) + 1)]
    for i, letter in enumerate(first, 1):
        for j, other_letter in enumerate(second, 1):
            change = 0 if letter == other_letter else 1
            ways = [counts[i - 1][j] + 1, counts[i][j - 1] + 1, counts[i - 1][j - 1] + change]
            if i > 1 and j > 1 and first[i - 2 : i] == second[j - 2 : j][::-1]:
                ways.append(counts[i - 2][j - 2] + 1)
            counts[i][j] = min(ways)
    return counts[-1][-1]
