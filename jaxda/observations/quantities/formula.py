"""A quantity set against its inputs: for an ensemble in NumPy, and as an operator in a run."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..interpolate import Interpolate
from ..operators import AbstractOperator
from ..quantity import AbstractQuantity, Arrays
from ..series import Cycle


@dataclasses.dataclass(frozen=True, eq=False)
class QuantityFormula:
    """A quantity whose inputs stand side by side in one array."""

    quantity: AbstractQuantity
    columns: dict[str, int | slice]  # of each variable, or of a profile's levels

    def __call__(self, inputs: Float[Array, "rows inputs"], parameters: Arrays) -> Array:
        state = {name: inputs[:, columns] for name, columns in self.columns.items()}
        values = jnp.asarray(self.quantity.compute(state, parameters))
        if values.shape != inputs.shape[:1]:
            raise ValueError(
                f"{type(self.quantity).__name__}.compute must give one value for each of "
                f"{len(inputs)} rows, but gave the shape {values.shape}."
            )
        return values.astype(inputs.dtype)

    @functools.cached_property
    def for_members(self) -> Callable[[np.ndarray, dict], Array]:
        return jax.jit(jax.vmap(self, (0, None)))

    @functools.cached_property
    def mean_slopes(self) -> Callable[[np.ndarray, dict], Array]:
        """The members' mean derivative of each row by each of its inputs."""
        # Rows are independent, so one gradient of their sum holds every row's derivatives.
        gradient = jax.grad(lambda inputs, parameters: self(inputs, parameters).sum())

        def mean_gradient(inputs: Array, parameters: Arrays) -> Array:
            slopes = jax.vmap(gradient, (0, None))(inputs, parameters)
            return jnp.where(jnp.isfinite(slopes), slopes, 0).mean(0)  # a calm has no slope

        return jax.jit(mean_gradient)


@dataclasses.dataclass(frozen=True)
class ComputedRows:
    """The observed rows of one quantity."""

    formula: QuantityFormula
    positions: np.ndarray  # among all observed rows
    inputs: np.ndarray  # (members, rows, inputs)
    # The cells that each input is interpolated from, (rows, inputs, corners). An input that is not
    # analysed has no weights.
    indices: np.ndarray
    weights: np.ndarray
    parameters: dict[str, np.ndarray]

    def values(self) -> np.ndarray:
        with jax.enable_x64(True):
            return np.asarray(self.formula.for_members(self.inputs, self.parameters))

    def interpolated(self, cell_values: np.ndarray) -> np.ndarray:
        """From (members, cells) to (members, rows, inputs)."""
        return np.stack(
            [np.einsum("ric,ric->ri", self.weights, x[self.indices]) for x in cell_values]
        )

    def moved_by(self, increments: np.ndarray) -> "ComputedRows":
        return dataclasses.replace(self, inputs=self.inputs + self.interpolated(increments))

    def linearised(self) -> tuple[np.ndarray, np.ndarray]:
        """Indices and weights, (rows, corners), of the derivative by the cells."""
        with jax.enable_x64(True):
            slopes = np.asarray(self.formula.mean_slopes(self.inputs, self.parameters))
        shape = len(slopes), -1
        return self.indices.reshape(shape), (slopes[..., None] * self.weights).reshape(shape)


@final
class QuantityOperator(AbstractOperator):
    """Observes quantities in a flat state. Arrays begin with (observed,) or (cycles, observed).

    Every formula is evaluated at every row, so that all cycles have one shape. At another's row it
    gets the inputs of one of its own, which keeps its gradient finite.
    """

    formulas: tuple[QuantityFormula, ...] = eqx.field(static=True)
    formula_of_row: Int[Array, "*cycles observed"]  # −1 for a row that is plainly interpolated
    indices: Int[Array, "*cycles observed inputs corners"]
    weights: Float[Array, "*cycles observed inputs corners"]
    offsets: Float[Array, "*cycles observed inputs"]  # what is not in the state
    parameters: tuple[Arrays, ...]
    sound_inputs: tuple[tuple[float, ...], ...] = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        plain: Interpolate,
        computed: Sequence[ComputedRows],
        cell_values: np.ndarray,
        numbers: np.ndarray,
    ) -> "QuantityOperator":
        """`plain` is on the flat state already, and `numbers` are the cells' places there."""
        count, corners = plain.indices.shape
        shape = count, max(rows.indices.shape[1] for rows in computed), corners
        indices = np.zeros(shape, np.int32)
        weights = np.zeros(shape)
        offsets = np.zeros(shape[:2])
        indices[:, 0] = plain.indices
        weights[:, 0] = plain.weights
        formula_of_row = np.full(count, -1, np.int32)
        parameters = []
        for number, rows in enumerate(computed):
            _, inputs, width = rows.indices.shape
            formula_of_row[rows.positions] = number
            weights[rows.positions] = 0
            indices[rows.positions, :inputs, :width] = numbers[rows.indices].clip(0)
            weights[rows.positions, :inputs, :width] = rows.weights
            offsets[rows.positions, :inputs] = (rows.inputs - rows.interpolated(cell_values)).mean(
                0
            )
            own_row = np.zeros(count, int)
            own_row[rows.positions] = np.arange(len(rows.positions))
            parameters.append({key: x[own_row] for key, x in rows.parameters.items()})
        arrays = jax.device_put((formula_of_row, indices, weights, offsets, tuple(parameters)))
        sound_inputs = tuple(tuple(rows.inputs[0, 0].tolist()) for rows in computed)
        return cls(tuple(rows.formula for rows in computed), *arrays, sound_inputs=sound_inputs)

    def __call__(self, state: Array) -> Array:
        inputs = (self.weights * jnp.asarray(state)[self.indices]).sum(-1) + self.offsets
        values = inputs[:, 0]
        for number, formula in enumerate(self.formulas):
            applies = self.formula_of_row == number
            sound = jnp.asarray(self.sound_inputs[number], inputs.dtype)
            safe = jnp.where(applies[:, None], inputs[:, : len(sound)], sound)
            values = jnp.where(applies, formula(safe, self.parameters[number]), values)
        return values

    def take(self, rows: np.ndarray) -> Self:
        """These rows, which may be (cycles, observed)."""
        return jax.tree.map(lambda leaf: jax.device_put(np.asarray(leaf)[rows]), self)

    def at(self, cycle: Cycle) -> Self:
        return self if self.cycles() is None else jax.tree.map(lambda leaf: leaf[cycle], self)

    def cycles(self) -> int | None:
        return len(self.formula_of_row) if self.formula_of_row.ndim == 2 else None

    def locate(self, points: Array) -> Array:
        # A row is where its first analysed variable is, as in an analysis of files.
        first = (self.weights != 0).any(-1).argmax(-1)[..., None, None]
        indices, weights = (
            jnp.take_along_axis(x, first, -2)[..., 0, :] for x in (self.indices, self.weights)
        )
        return Interpolate(indices, weights).locate(points)
