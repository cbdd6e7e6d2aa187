"""What a file says of itself, whatever its format."""

import abc
import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

Index = Mapping[str, int | slice]


@dataclasses.dataclass(frozen=True)
class Variable:
    """A variable's name, dimensions, type and attributes, without its values."""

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
    """The variables of a file or a dataset. Grids are described from this, whatever the format.

    Attributes:
        label: what messages call the file.
    """

    label: str

    @property
    @abc.abstractmethod
    def variables(self) -> Mapping[str, Variable]:
        """Every variable, coordinates included, by name.

        It is consulted often, so it must be cheap and must not read the fields.
        """

    @property
    @abc.abstractmethod
    def attrs(self) -> Mapping[str, Any]:
        """The file's global attributes, where some models state their name or their grid."""

    @abc.abstractmethod
    def read(self, name: str, index: Index) -> np.ndarray:
        """Read part of a variable, so that a field need never be in memory whole.

        Args:
            name: a key of `variables`.
            index: a position or a slice for each dimension, by name. A dimension that is not named
                is read whole, and one that the variable lacks is ignored.

        Returns:
            The values, unpacked and with NaN where they are missing. Their dimensions are in the
            variable's order, without those that were given one position.
        """

    @property
    def sizes(self) -> dict[str, int]:
        return {
            dim: size
            for variable in self.variables.values()
            for dim, size in variable.sizes.items()
        }


def as_text(characters: np.ndarray) -> np.ndarray:
    """Strings, from strings or from characters along the last axis."""
    if characters.dtype == "S1" and characters.ndim:
        characters = np.ascontiguousarray(characters).view(f"S{characters.shape[-1]}")[..., 0]
    if characters.dtype.kind == "S":
        characters = np.char.decode(characters, "latin-1")
    return np.char.strip(characters.astype(str))
