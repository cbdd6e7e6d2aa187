"""Settings in a TOML file, whose keys are the names of flags."""

import difflib
import os
import tomllib
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

from ..foundation.declarations import Declaration

# These keys stand for a command's own arguments, and are no settings of the analysis.
COMMAND_KEYS = "ensemble", "observations", "out", "diagnostics", "overwrite", "json"


def read_config(
    path: str | os.PathLike[str], declared: Mapping[str, Declaration]
) -> dict[str, Any]:
    """The file's entries as TOML holds them, with underscores in their keys."""
    try:
        content = tomllib.loads(Path(path).read_text(encoding="utf-8-sig"))
    except ValueError as error:
        raise ValueError(f"{path} is not valid TOML: {error}.") from None
    spellings = [item.spelling for item in declared.values() if item.form is not None]
    known = {*spellings, *COMMAND_KEYS} - {"config"}
    entries = {}
    for key, entry in content.items():
        name = key.replace("-", "_")
        # As on the command line, no_likelihood = true turns the likelihood off.
        negated = name.removeprefix("no_")
        if name not in known and negated in known and isinstance(entry, bool):
            name = negated
            entry = not entry
        if name not in known:
            raise ValueError(
                f"{path} has {key!r}, which is not a flag of jaxda analyse."
                + suggestion(name, known)
            )
        if name in entries:
            raise ValueError(f"{path} sets {name} twice; remove {key!r}.")
        entries[name] = entry
    return entries


def config_keywords(
    path: str | os.PathLike[str], declared: Mapping[str, Declaration], overridden: Collection[str]
) -> dict[str, Any]:
    """The file's settings that are not `overridden`, parsed, by the names of their fields."""
    entries = read_config(path, declared)
    keywords = {}
    for name, declaration in declared.items():
        if name in overridden or declaration.form is None or declaration.spelling not in entries:
            continue
        words = declaration.form.words(entries[declaration.spelling])
        try:
            if words:
                keywords[name] = declaration.parse(words)
        except ValueError as error:
            raise ValueError(f"In {path}: {error}") from None
    return keywords


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, if one is near."""
    nearest = difflib.get_close_matches(name, sorted(known), n=1)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""
