"""A member and its grid files as one set of variables, with what conventions and users add."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .header import Header, Index, Variable

# Attributes that CF has no word for. docs/grids.md describes each.
HINTS = (
    "latitude", "longitude", "stagger", "links", "triangles", "vertical", "heights", "pressures",
    "mask", "wet_levels", "land_value", "role", "offset",
)  # fmt: skip
# Text, a number, an array or None, as the file has it.
Attribute: TypeAlias = Any


class Computed(Header):
    """Variables that a convention works out from others."""

    label = "the convention"

    def __init__(self) -> None:
        self.arrays: dict[str, tuple[Variable, np.ndarray]] = {}

    @property
    def variables(self) -> dict[str, Variable]:
        return {name: own for name, (own, _) in self.arrays.items()}

    @property
    def attrs(self) -> dict[str, Any]:
        return {}

    def read(self, name: str, index: Index) -> np.ndarray:
        variable, values = self.arrays[name]
        return values[tuple(index.get(dim, slice(None)) for dim in variable.dims)]


class Catalog:
    def __init__(self, member: Header, grids: Sequence[Header] = ()) -> None:
        self.member, self._computed = member, Computed()
        self.fixed: dict[str, int] = {}  # the member and the time record that are described
        self.notes: list[str] = []
        self.convention = "CF"
        self.homes: dict[str, Header] = {}
        for header in (member, *grids):
            self.homes = dict.fromkeys(header.variables, header) | self.homes
        self._files = member, *grids
        self._added: dict[str, dict[str, tuple[Any, str]]] = {}

    def __contains__(self, name: object) -> bool:
        return name in self.homes

    def __getitem__(self, name: str) -> Variable:
        return self.homes[name].variables[name]

    def first(self, *names: str) -> str | None:
        return next((name for name in names if name in self), None)

    def matching(self, pattern: str) -> list[str]:
        return [name for name in self.homes if re.fullmatch(pattern, name)]

    def on(self, *dims: str) -> list[str]:
        """The member's variables that have any of these dimensions."""
        return [name for name, own in self.member.variables.items() if {*dims} & {*own.dims}]

    def setting(self, name: str) -> Attribute:
        """A global attribute, or a variable's values; None if there is neither."""
        if name in self:
            return self.values(name)
        return next((file.attrs[name] for file in self._files if name in file.attrs), None)

    def define(self, name: str, dims: Sequence[str], values: ArrayLike, **attrs: Any) -> str:
        values = np.asarray(values, float)
        sizes = dict(zip(dims, values.shape, strict=True))
        self._computed.arrays[name] = Variable(name, sizes, values.dtype, attrs), values
        self.homes[name] = self._computed
        return name

    def suggest(self, names: Sequence[str | None], **attrs: Any) -> None:
        """Attributes from the convention, for the variables that lack them."""
        for name in names:
            for key, value in attrs.items():
                if (
                    name in self
                    and name
                    and value is not None
                    and self.get(name, key) in (None, "")
                ):
                    self._added.setdefault(name, {})[key] = value, self.convention

    def impose(self, name: str, attrs: Mapping[str, Any], origin: str) -> None:
        self._added.setdefault(name, {}).update({k: (v, origin) for k, v in attrs.items()})

    def get(self, name: str, attribute: str) -> Attribute:
        if attribute in self._added.get(name, {}):
            return self._added[name][attribute][0]
        # A file's own attribute of the same name, such as WRF's `stagger`, means something else.
        value = None if attribute in HINTS else self[name].attrs.get(attribute)
        return value.tolist() if isinstance(value, np.ndarray) else value

    def text(self, name: str, attribute: str) -> str:
        value = self.get(name, attribute)
        return "" if value is None else str(value).strip()

    def origin(self, name: str, *attributes: str) -> str:
        """Who added the first of these attributes, and the file if it is another."""
        added = [
            self._added[name][key][1] for key in attributes if key in self._added.get(name, {})
        ]
        home = self.homes[name]
        return (added[0] if added else "CF") + ("" if home is self.member else f", {home.label}")

    def axes(self, name: str) -> tuple[str, ...]:
        """The dimensions along which a variable varies, here."""
        sizes = self[name].sizes
        return tuple(d for d, size in sizes.items() if size > 1 and d not in self.index(name))

    def index(self, name: str) -> dict[str, int]:
        sizes = self[name].sizes
        fixed = {d: min(i, sizes[d] - 1) for d, i in self.fixed.items() if d in sizes}
        return {d: 0 for d, size in sizes.items() if size == 1} | fixed

    def values(self, name: str) -> np.ndarray:
        """On `axes(name)`."""
        return self.homes[name].read(name, self.index(name))

    def coordinate(self, dim: str) -> str | None:
        """The numeric variable that has the dimension's name and no other dimension."""
        if dim not in self or not self[dim].numeric or set(self.axes(dim)) - {dim}:
            return None
        size = self.member.sizes.get(dim)
        return dim if dim in self[dim].dims and self[dim].sizes[dim] == size else None
