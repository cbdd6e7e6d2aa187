"""What an instrument measures, as a formula of the model's variables."""

import abc
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Array, Float

if TYPE_CHECKING:
    import pandas as pd

    from .quantities.model_variables import ModelVariables

Arrays = Mapping[str, Array]


class AbstractQuantity(abc.ABC):
    """An observed quantity that the model does not store. A subclass defines `compute`.

    jaxda interpolates each of `variables` to the rows, from that variable's own grid, and calls
    `compute` for each member. A variable need not be analysed, and may be in a grid file.

    Attributes:
        name: what a table's column `variable` calls it.
        units: of the result. Observed values are converted to them.
        variables: the names of the model's variables that it needs at each row's place.
        profiles: those that it needs on every level or category, at each row's position.
        merges: whether `--superob` may average its rows. Not if they differ in more than their
            place, as radial velocities do in their direction. A merged row keeps only its place,
            so the default is False for a class that defines `parameters` or `left_out`.
    """

    name: str = ""
    units: str = ""
    variables: Sequence[str] = ()
    profiles: Sequence[str] = ()
    merges: bool = True

    def __init_subclass__(cls, **kwargs: object) -> None:
        super().__init_subclass__(**kwargs)
        reads_rows = "parameters" in vars(cls) or "left_out" in vars(cls)
        if reads_rows and "merges" not in vars(cls):
            cls.merges = False

    @abc.abstractmethod
    def compute(self, state: Arrays, parameters: Arrays) -> Float[Array, " rows"]:
        """Compute what the instrument would read at each row, for one member.

        It is traced and differentiated by JAX, so write it with `jax.numpy`. A row's result must
        depend on that row alone. A row whose result is not finite in some member is left out.

        Args:
            state: the values as the model stores them, by name: (rows,) for each of `variables`,
                and (rows, levels) for each of `profiles`, with 0 on levels that are dry.
            parameters: what the method `parameters` gave. For each profile there is also
                "NAME is wet", which is (rows, levels) of 1 and 0.

        Returns:
            One value for each row, in `units`.

        Example:
            ```python
            class Chlorophyll(da.AbstractQuantity):
                name, units, variables = "chl", "mg m-3", ("diatoms", "flagellates")

                def compute(self, state, parameters):
                    return state["diatoms"] + state["flagellates"]
            ```
        """

    def parameters(self, rows: "pd.DataFrame", model: "ModelVariables") -> dict[str, np.ndarray]:
        """Numbers that do not depend on the state, such as a direction, each (rows, ...).

        This runs once, in NumPy. A row with NaN under a key is left out, as "no KEY given".
        """
        return {}

    def left_out(self, rows: "pd.DataFrame", model: "ModelVariables") -> np.ndarray:
        """For each row, the reason why it cannot be compared with the model; or ""."""
        return np.full(len(rows), "", object)

    def placed(self, variable: str, rows: "pd.DataFrame") -> "pd.DataFrame":
        """The rows as they are to be placed in one variable's grid, such as at its surface."""
        return rows

    def describe(self) -> str:
        """How it is computed, in a few words, for `jaxda inspect`."""
        return f"{type(self).__name__} of {', '.join(inputs_of(self))}"


def inputs_of(quantity: AbstractQuantity) -> list[str]:
    """The names of all the model's variables that it needs."""
    return [*quantity.variables, *quantity.profiles]
