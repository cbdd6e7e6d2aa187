"""Choosing by name."""

from collections.abc import Mapping
from typing import TypeVar

Choice = TypeVar("Choice")


def choose(kind: str, name: object, known: Mapping[str, Choice]) -> Choice:
    if not isinstance(name, str) or name not in known:
        raise ValueError(f"Unknown {kind} {name!r}; choose from {', '.join(known)}.")
    return known[name]


def several(value: object) -> list:
    """One thing or a list of them, as a list. None is an empty list."""
    if value is None:
        return []
    return list(value) if isinstance(value, list | tuple) else [value]
