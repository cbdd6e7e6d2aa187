"""What a quantity may ask about the model."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING

from ...grids import units
from ...grids.catalog import Catalog
from ...grids.field import Field
from ...grids.terms import Reader

if TYPE_CHECKING:
    from ..options import ObservationOptions


@dataclasses.dataclass(frozen=True)
class ModelVariables:
    """The model's variables, with the standard names that its convention supplies.

    A quantity is chosen before the grids are described, so `field` and `read` work only later, in
    its methods `parameters` and `left_out`.
    """

    catalog: Catalog
    options: "ObservationOptions"
    field_of: Callable[[str], Field] | None = None
    members: Reader | None = None

    def __deepcopy__(self, memo: dict) -> "ModelVariables":
        return self  # It never changes, and it holds the members.

    def find(self, *standard_names: str) -> str | None:
        """The one variable that has the first of these standard names that any has."""
        for standard_name in standard_names:
            names = [n for n in self.catalog.homes if self.standard_name(n) == standard_name]
            if len(names) > 1:
                raise ValueError(
                    f"{' and '.join(names)} are all {standard_name}, so it is not known which to "
                    f"observe. Give the others another, as in --attribute {names[-1]}:"
                    "standard_name=other."
                )
            if names:
                return names[0]
        return None

    def standard_name(self, variable: str) -> str:
        return self.catalog.text(variable, "standard_name")

    def conversion(self, variable: str, wanted: str) -> tuple[float, float]:
        """The factor and the offset that take stored values to the quantity in these units.

        They undo an offset that the model subtracts, such as WRF's 300 K. A variable that states
        no units is taken to be in the wanted ones.
        """
        stated = self.catalog.text(variable, "units")
        change = units.conversion(stated, wanted) if units.spelled(stated) else (1.0, 0.0)
        if change is None:
            raise ValueError(
                f"{variable} is in {stated}, which cannot be turned into {wanted}. If that is "
                f"wrong, give --attribute {variable}:units=UNITS."
            )
        factor, offset = change
        return factor, offset + factor * float(self.catalog.get(variable, "offset") or 0)

    def field(self, variable: str) -> Field:
        """The grid of any variable, analysed or not."""
        assert self.field_of is not None
        return self.field_of(variable)

    @property
    def read(self) -> Reader:
        """Reads a window of a variable that the members hold."""
        assert self.members is not None
        return self.members
