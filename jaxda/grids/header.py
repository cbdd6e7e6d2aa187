"""What a file says of itself, whatever its format."""

import abc
import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

Index = Mapping[str, int | slice]


@dataclasses.dataclass(frozen=True)
class Variable:
    name: str
    sizes: dict[str, int]
    dtype: np.dtype  # of the values that `Header.read` gives
    attrs: dict[str, Any]
    continuous: bool = True  # floats, or packed integers

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(self.sizes)

    @property
    def numeric(self) -> bool:
        return self.dtype.kind in "fiu"


class Header(abc.ABC):
    label: str

    @property
    @abc.abstractmethod
    def variables(self) -> Mapping[str, Variable]: ...

    @property
    @abc.abstractmethod
    def attrs(self) -> Mapping[str, Any]: ...

    @abc.abstractmethod
    def read(self, name: str, index: Index) -> np.ndarray:
        """Numbers unpacked, and NaN where missing. Dimensions that it lacks are ignored."""

    @property
    def sizes(self) -> dict[str, int]:
        return {dim: size for own in self.variables.values() for dim, size in own.sizes.items()}


def as_text(characters: np.ndarray) -> np.ndarray:
    """Strings, from strings or from characters along the last axis."""
    if characters.dtype == "S1" and characters.ndim:
        characters = np.ascontiguousarray(characters).view(f"S{characters.shape[-1]}")[..., 0]
    if characters.dtype.kind == "S":
        characters = np.char.decode(characters, "latin-1")
    return np.char.strip(characters.astype(str))
