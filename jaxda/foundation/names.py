"""Choosing by name."""

from collections.abc import Mapping
from typing import TypeVar

Choice = TypeVar("Choice")


def choose(kind: str, name: object, known: Mapping[str, Choice]) -> Choice:
    if not isinstance(name, str) or name not in known:
        raise ValueError(f"Unknown {kind} {name!r}; choose from {', '.join(known)}.")
    return known[name]
