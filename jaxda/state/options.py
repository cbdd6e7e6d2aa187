"""The settings that say how an ensemble's files or dataset are read."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import Any

from ..formats.source import Place
from ..foundation.declarations import Group, documented, setting
from ..foundation.text_forms import (
    NUMBER,
    TEXT,
    WHOLE_NUMBER,
    ByName,
    CommaList,
    Files,
    Repeated,
    TextForm,
)


class _AttributesForm(TextForm):
    pattern = "VARIABLE:NAME=VALUE"
    repeats = True

    def parse(self, words: Sequence[str]) -> dict[str, dict[str, float | str]]:
        attributes: dict[str, dict[str, float | str]] = {}
        for word in words:
            variable, assignment = word.split(":", 1)
            name, text = assignment.split("=", 1)
            # Units such as "1" and "0.001" are text.
            value = text if name == "units" else _number_or_text(text)
            attributes.setdefault(variable, {})[name] = value
        return attributes

    def words(self, entry: object) -> list[str]:
        if not isinstance(entry, Mapping):
            return super().words(entry)
        words = []
        for variable, attributes in entry.items():
            if isinstance(attributes, Mapping):
                words += [f"{variable}:{name}={value}" for name, value in attributes.items()]
            else:
                # The key is "VARIABLE:NAME".
                words.append(f"{variable}={attributes}")
        return words


def _number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


@documented
@dataclasses.dataclass(frozen=True, kw_only=True)
class GridOptions:
    """What the members' files do not say."""

    member_dim: str | None = setting(
        "The member dimension, if it has no usual name.", Group.GRID, TEXT
    )
    variables: Sequence[str] | None = setting(
        "The variables to analyse, with commas between. By default, every floating variable on "
        "the grid.",
        Group.GRID,
        CommaList(str, "names with commas", list),
    )
    time: object = setting(
        "The date of the analysis, which picks a record; or first, or last. By default, the "
        "members' own date.",
        Group.GRID,
        TEXT,
    )
    grid: "Place | Sequence[Place]" = setting(
        "A file of the positions, heights or masks that the members lack.",
        Group.GRID,
        Files(),
        default=(),
    )
    convention: str | os.PathLike[str] | Sequence[str | os.PathLike[str]] = setting(
        "The name of a model's convention, none, or your own FILE.toml.",
        Group.GRID,
        Repeated(str, "a name or a path", list),
        default=(),
    )
    attributes: Mapping[str, Mapping[str, Any]] = setting(
        "VARIABLE:NAME=VALUE gives an attribute that the file lacks or has wrong.",
        Group.GRID,
        _AttributesForm(),
        default_factory=dict,
        spelling="attribute",
    )
    mask: str | Mapping[str, str] | None = setting(
        "The NAME of a variable that is 0 on land, or VARIABLE=NAME for one variable's mask.",
        Group.GRID,
        ByName(str, "NAME or VARIABLE=NAME", allows_unnamed=True),
    )
    land_value: float | None = setting(
        "Cells that hold this value in every member are land.", Group.GRID, NUMBER
    )
    periodic: str | Sequence[str] = setting(
        "A dimension DIM whose ends are joined, as in a channel or a box. DIM=CELLS says that it "
        "repeats after so many cells, if the files store some twice.",
        Group.GRID,
        Repeated(str, "DIM or DIM=CELLS", list),
        default=(),
    )
    group: str | None = setting(
        "The group of the members' files that holds the state, if several could.", Group.GRID, TEXT
    )
    absent_tiles: int = setting(
        "How many tiles of a restart that is split by processor were not written, being all land, "
        "although the files count them.",
        Group.GRID,
        WHOLE_NUMBER,
        default=0,
    )
