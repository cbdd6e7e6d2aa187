"""A member and its grid files as one set of variables, with what conventions and users add."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .header import Header, Index, Variable

# Attributes that CF has no word for. docs/grids.md describes each.
HINTS = (
    "latitude", "longitude", "stagger", "links", "triangles", "vertical", "heights", "pressures",
    "mask", "wet_levels", "land_value", "role", "offset", "drying_mask", "time_level", "x", "y",
    "ice", "sign", "followers", "needs",
    "outline", "angle",
)  # fmt: skip
# Text, a number, an array or None, as the file has it.
Attribute: TypeAlias = Any


class _AddedAttribute(NamedTuple):
    value: Attribute
    origin: str  # a convention's name, a file of the user's, or "given"


class Computed(Header):
    """Variables that a convention works out from others."""

    label = "the convention"

    def __init__(self) -> None:
        self.arrays: dict[str, tuple[Variable, np.ndarray]] = {}

    @property
    def variables(self) -> dict[str, Variable]:
        return {name: variable for name, (variable, _) in self.arrays.items()}

    @property
    def attrs(self) -> dict[str, Any]:
        return {}

    def read(self, name: str, index: Index) -> np.ndarray:
        variable, values = self.arrays[name]
        return values[tuple(index.get(dim, slice(None)) for dim in variable.dims)]


class Catalog:
    """The variables of a member and of its grid files, with their attributes.

    A model's convention and the user can add attributes that the files lack. The files themselves
    are never changed.

    Attributes:
        member: the header of the ensemble member.
        fixed: the position along each dimension that is not part of the grid, such as the member
            and the time record.
        notes: warnings from the convention, to be shown when the grid is described.
        convention: the name of the convention in use.
        homes: the header that holds each variable. The member's comes before a grid file's.
    """

    def __init__(self, member: Header, grids: Sequence[Header] = ()) -> None:
        self.member = member
        self.fixed: dict[str, int] = {}
        self.notes: list[str] = []
        self.convention = "CF"
        self.homes: dict[str, Header] = {}
        for header in (member, *grids):
            self.homes = dict.fromkeys(header.variables, header) | self.homes
        self._files = member, *grids
        self._computed = Computed()
        self._added: dict[str, dict[str, _AddedAttribute]] = {}

    def __contains__(self, name: object) -> bool:
        return name in self.homes

    def __getitem__(self, name: str) -> Variable:
        return self.homes[name].variables[name]

    def first(self, *names: str) -> str | None:
        """Return the first of these names that is a variable, or None."""
        return next((name for name in names if name in self), None)

    def matching(self, pattern: str) -> list[str]:
        """List the variables whose whole name matches a regular expression."""
        return [name for name in self.homes if re.fullmatch(pattern, name)]

    def on(self, *dims: str) -> list[str]:
        """List the member's variables that have any of these dimensions."""
        return [
            name
            for name, variable in self.member.variables.items()
            if any(dim in variable.dims for dim in dims)
        ]

    def setting(self, name: str) -> Attribute:
        """Return a variable's values, or else a global attribute; None if there is neither."""
        if name in self:
            return self.values(name)
        return next((file.attrs[name] for file in self._files if name in file.attrs), None)

    def define(self, name: str, dims: Sequence[str], values: ArrayLike, **attrs: Any) -> str:
        """Add a variable that a convention has computed, and return its name."""
        values = np.asarray(values, float)
        sizes = dict(zip(dims, values.shape, strict=True))
        self._computed.arrays[name] = Variable(name, sizes, values.dtype, attrs), values
        self.homes[name] = self._computed
        return name

    def suggest(self, names: Sequence[str | None], **attrs: Any) -> None:
        """Add the convention's attributes to those of these variables that lack them.

        A name that is no variable is skipped, and so is an attribute whose value is None.
        """
        for name in names:
            if not name or name not in self:
                continue
            for attribute, value in attrs.items():
                if value is not None and self.get(name, attribute) in (None, ""):
                    self.impose(name, {attribute: value}, self.convention)

    def impose(self, name: str, attrs: Mapping[str, Any], origin: str) -> None:
        """Set a variable's attributes, in place of any that it has, and record who set them."""
        added = self._added.setdefault(name, {})
        for attribute, value in attrs.items():
            added[attribute] = _AddedAttribute(value, origin)

    def get(self, name: str, attribute: str) -> Attribute:
        """Return a variable's attribute, or None. One that was added comes before the file's."""
        if attribute in self._added.get(name, {}):
            return self._added[name][attribute].value
        # A file's own attribute of the same name, such as WRF's `stagger`, means something else.
        if attribute in HINTS:
            return None
        value = self[name].attrs.get(attribute)
        return value.tolist() if isinstance(value, np.ndarray) else value

    def text(self, name: str, attribute: str) -> str:
        """Return a variable's attribute as a string, which is empty if there is none."""
        value = self.get(name, attribute)
        return "" if value is None else str(value).strip()

    def origin(self, name: str, *attributes: str) -> str:
        """Say where a fact came from, for `jaxda inspect`.

        That is whoever added the first of these attributes, or "CF" if none was added, followed by
        the variable's file if it is not the member's.
        """
        added = self._added.get(name, {})
        author = next((added[key].origin for key in attributes if key in added), "CF")
        home = self.homes[name]
        if home is self.member:
            return author
        return f"{author}, {home.label}"

    def axes(self, name: str) -> tuple[str, ...]:
        """List the dimensions along which a variable varies within one member and one record."""
        index = self.index(name)
        return tuple(dim for dim, size in self[name].sizes.items() if size > 1 and dim not in index)

    def index(self, name: str) -> dict[str, int]:
        """Give the position along each of a variable's dimensions that is fixed or of length 1."""
        sizes = self[name].sizes
        index = {dim: 0 for dim, size in sizes.items() if size == 1}
        for dim, position in self.fixed.items():
            if dim in sizes:
                # A grid file may have fewer records than the member.
                index[dim] = min(position, sizes[dim] - 1)
        return index

    def values(self, name: str) -> np.ndarray:
        """Read a variable, as an array with the dimensions `axes(name)`."""
        return self.homes[name].read(name, self.index(name))

    def coordinate(self, dim: str) -> str | None:
        """Name the dimension's coordinate: a numeric variable of its name, along it alone."""
        if dim not in self or not self[dim].numeric or set(self.axes(dim)) - {dim}:
            return None
        if dim in self[dim].dims and self[dim].sizes[dim] == self.member.sizes.get(dim):
            return dim
        return None
