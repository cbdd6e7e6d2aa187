"""Observation operators: what an instrument would read, given one state."""

import abc
from collections.abc import Callable
from typing import ClassVar, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ..foundation.arrays import (
    LAYOUT,
    Values,
    as_array,
    as_float,
    full_precision,
    is_traced,
    take_columns,
)
from ..foundation.ensemble import CentredEnsemble, ensemble_mean
from .series import Cycle, at_cycle, cycles_of, require_axes


class AbstractOperator(eqx.Module):
    """What an instrument would read. A subclass defines `__call__`, and the rest as it needs.

    Attributes:
        linear: set it to True in the class, and the operator is never linearised.
    """

    linear: ClassVar[bool] = False

    @abc.abstractmethod
    def __call__(self, state: Float[Array, " state"]) -> Float[Array, " observed"]:
        """Compute what the instruments would read if the system were in this state.

        This is the observation operator H. A filter applies it to the members and compares the
        results with the observed values. It is traced by JAX, so write it with `jax.numpy`. Some
        filters also differentiate it.

        Args:
            state: one flat state, of shape (state,).

        Returns:
            One value for each observation, of shape (observed,), in the order and the units of
            `Observation.values`. It includes no observation error.

        Example:
            ```python
            class WindSpeed(da.AbstractOperator):
                def __call__(self, state):
                    east, north = state.reshape(2, -1)
                    return jnp.hypot(east, north)
            ```
        """

    def locate(self, points: Float[Array, "state columns"]) -> Array | None:
        """Say where the observations are, so that they can be localized without `locations`.

        Args:
            points: the position of each state point, of shape (state, columns).

        Returns:
            The position of each observation, of shape (observed, columns), or None if the
            operator does not know it.
        """
        return None

    def at(self, cycle: Cycle) -> "AbstractOperator":
        """The operator of one cycle, or of several, if it changes through a run."""
        return self

    def cycles(self) -> int | None:
        """How many cycles it describes; None if it is the same in all."""
        return None

    def _outside(self, size: int) -> Bool[Array, " observed"] | bool:
        """Which observations read past a state of this size."""
        return False

    def _on_rows(self, rows: Float[Array, "r state"]) -> Float[Array, "r observed"]:
        return jax.vmap(self)(rows)

    def _observe(self, forecast: CentredEnsemble) -> tuple[Array, Array]:
        """The mean and anomalies of the observed members."""
        if self.linear:
            return self(forecast.mean), self._on_rows(forecast.anomalies)
        observed = self._on_rows(forecast.members)
        mean = ensemble_mean(observed)
        return mean, observed - mean


def as_indices(value: Values) -> Array:
    if not is_traced(value) and not isinstance(value, jax.Array):
        value = np.asarray(value)
        if value.size == 0:
            value = value.astype(int)
        elif value.dtype.kind in "iu":
            # Narrowing to int32 must not wrap a wild index back into the state.
            value = value.astype(float).clip(-1, np.iinfo(np.int32).max).astype(int)
    indices = as_array(value)
    if indices.size and not jnp.issubdtype(indices.dtype, jnp.integer):
        raise ValueError(
            f"Indices must be integers, but are {indices.dtype}; for a mask, use np.flatnonzero."
        )
    with jax.ensure_compile_time_eval():
        return indices.astype(jnp.int32)


@final
class Select(AbstractOperator):
    """Observes state[indices].

    Attributes:
        indices: (observed,), or (cycles, observed) for a network that moves. They may repeat.
    """

    indices: Array = eqx.field(converter=as_indices)
    linear: ClassVar[bool] = True

    def __check_init__(self) -> None:
        require_axes("Select's indices", self.indices, 1, "observed,")

    def __call__(self, state: Array) -> Array:
        state = jnp.asarray(state)
        return state.at[self.indices].get(mode="fill", wrap_negative_indices=False)

    def at(self, cycle: Cycle) -> Self:
        return eqx.tree_at(lambda op: op.indices, self, at_cycle(self.indices, 1, cycle))

    def cycles(self) -> int | None:
        return cycles_of(self.indices, 1)

    def _outside(self, size: int) -> Array:
        return (self.indices < 0) | (self.indices >= size)

    def locate(self, points: Array) -> Array:
        return points[self.indices.clip(0, len(points) - 1)]

    def _on_rows(self, rows: Array) -> Array:
        return take_columns(rows, self.indices)

    def _observe(self, forecast: CentredEnsemble) -> tuple[Array, Array]:
        mean = jnp.take(forecast.mean, self.indices, mode="clip")
        return mean, self._on_rows(forecast.members) - mean


@final
class Linear(AbstractOperator):
    """Observes matrix @ state.

    Attributes:
        matrix: (observed, state), or (cycles, observed, state).
    """

    matrix: Array = eqx.field(converter=as_float)
    linear: ClassVar[bool] = True

    def __check_init__(self) -> None:
        require_axes("Linear's matrix", self.matrix, 2, "observed, state")

    @full_precision
    def __call__(self, state: Array) -> Array:
        if self.matrix.shape[-1] != len(state):
            raise ValueError(
                f"Linear's matrix has {self.matrix.shape[-1]} columns, but the state has "
                f"{len(state)} values; {LAYOUT}."
            )
        # Rows of missing observations may hold NaN, which would reach the gradient.
        finite = jnp.isfinite(self.matrix)
        result = jnp.where(finite, self.matrix, 0) @ jnp.asarray(state)
        return result + jnp.where(finite.all(-1), 0, jnp.nan).astype(result.dtype)

    def at(self, cycle: Cycle) -> Self:
        return eqx.tree_at(lambda op: op.matrix, self, at_cycle(self.matrix, 2, cycle))

    def cycles(self) -> int | None:
        return cycles_of(self.matrix, 2)


@final
class Function(AbstractOperator):
    """A user's JAX function of one state."""

    function: Callable[[Array], Array]

    def __call__(self, state: Array) -> Array:
        return jnp.atleast_1d(self.function(state)).astype(state.dtype)


@final
class PerCycle(AbstractOperator):
    """Observes function(state, parameters[cycle]): a function that changes from cycle to cycle.

    Args:
        function: a JAX function of one state and one cycle's parameters.
        parameters: a pytree of arrays, each with a leading axis of cycles.
    """

    function: Callable[[Array, PyTree], Array]
    parameters: PyTree

    def __init__(self, function: Callable[[Array, PyTree], Array], parameters: PyTree) -> None:
        self.function = function
        self.parameters = jax.tree.map(as_array, parameters)
        leading = {leaf.shape[:1] for leaf in jax.tree.leaves(self.parameters)}
        if len(leading) != 1 or leading == {()}:
            raise ValueError(
                "PerCycle's parameters must be arrays with one leading axis of cycles."
            )

    def __call__(self, state: Array) -> Array:
        raise ValueError("PerCycle describes a series: use `observations.at(cycle)` for one cycle.")

    def at(self, cycle: Cycle) -> AbstractOperator:
        parameters = jax.tree.map(lambda leaf: leaf[cycle], self.parameters)
        if isinstance(cycle, slice) or np.ndim(cycle):
            return PerCycle(self.function, parameters)
        return Function(eqx.Partial(_with_parameters, self.function, parameters))

    def cycles(self) -> int:
        return len(jax.tree.leaves(self.parameters)[0])


def _with_parameters(function: Callable, parameters: PyTree, state: Array) -> Array:
    return function(state, parameters)
