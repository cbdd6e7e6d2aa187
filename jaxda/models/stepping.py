"""Runge–Kutta integration over a span known only at run time, with a gradient in fixed memory."""

import abc
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..foundation.arrays import LAYOUT, Values, as_float, cast
from ..linalg.linear_map import linear_map

_CHECKPOINTS = 12


class AbstractStepper(eqx.Module):
    """A model x′ = f(x), advanced by classical RK4.

    Subclass it with the static fields `dt` and `size` and the method `tendency`. Calling it takes
    the fewest equal steps no longer than `dt`, so it lands on `t1` exactly. Its reverse-mode
    gradient keeps a fixed number of states, however many steps there are.
    """

    dt: eqx.AbstractVar[float]

    if TYPE_CHECKING:
        # A field, a class variable or a property, as the model prefers.
        size: ClassVar[Any]
    else:
        size: eqx.AbstractVar[int]

    def __check_init__(self) -> None:
        if not 0 < self.dt < float("inf"):
            raise ValueError(f"The time step `dt` must be above 0, but is {self.dt}.")

    @abc.abstractmethod
    def tendency(self, state: Array) -> Array:
        """Give the time derivative f(x) of one state.

        These are the model's equations. Each Runge–Kutta step evaluates them four times. They are
        traced by JAX, and cannot depend on the time. Keep a coefficient in an array field if it is
        to be tuned.

        Args:
            state: one flat state, of shape (size,).

        Returns:
            The rate of change of each value, per unit of `dt`'s time, with the shape and dtype of
            `state`.

        Example:
            ```python
            class Decay(da.AbstractStepper):
                rate: jax.Array
                dt: float = eqx.field(default=0.1, static=True)
                size: int = eqx.field(default=3, static=True)

                def tendency(self, state):
                    return -self.rate * state
            ```
        """

    def _encode(self, state: Array) -> Array:
        """The form that `tendency` works on."""
        return state

    def _decode(self, state: Array) -> Array:
        return state

    def _step(self, length: Array, state: Array) -> Array:
        k1 = self.tendency(state)
        k2 = self.tendency(state + length / 2 * k1)
        k3 = self.tendency(state + length / 2 * k2)
        k4 = self.tendency(state + length * k3)
        return state + length / 6 * (k1 + 2 * (k2 + k3) + k4)

    def __call__(self, state: Values, t0: ArrayLike, t1: ArrayLike) -> Float[Array, " state"]:
        """Advance one flat state from `t0` to `t1`."""
        state = as_float(state)
        if state.shape != (self.size,):
            raise ValueError(
                f"{type(self).__name__} takes one flat state of {self.size} values, but got shape "
                f"{state.shape}; {LAYOUT}."
            )
        return _advance(self, state, as_float(t0), as_float(t1))


@eqx.filter_jit
def _advance(model: AbstractStepper, state: Array, t0: Array, t1: Array) -> Array:
    span = t1 - t0
    # Rounding in the times must not cost a whole extra step.
    rounding = 2 * jnp.finfo(span.dtype).eps * jnp.maximum(abs(t0), abs(t1))
    steps = jnp.ceil((abs(span) - rounding) / model.dt - 1e-4)
    steps = jnp.where(jnp.isfinite(span) & (span != 0), jnp.maximum(steps, 1), 0).astype(jnp.int32)
    model, length = cast((model, span / jnp.maximum(steps, 1)), state.dtype)
    coefficients, structure = eqx.partition(model, eqx.is_inexact_array)
    end = _integrate((coefficients, length, model._encode(state)), structure, steps)
    return jnp.where(steps > 0, model._decode(end), state + 0 * length)


def _repeat(inputs: tuple, structure: AbstractStepper, steps: Array) -> Array:
    coefficients, length, state = inputs
    model = eqx.combine(coefficients, structure)
    return jax.lax.fori_loop(jnp.int32(0), steps, lambda _, x: model._step(length, x), state)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _integrate(inputs: tuple, structure: AbstractStepper, steps: Array) -> Array:
    return _repeat(inputs, structure, steps)


@_integrate.defjvp
def _(structure: AbstractStepper, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    leaves, tree = jax.tree.flatten(primals[0])

    def forward(fixed: Sequence[Array], changes: Sequence[Array]) -> Array:
        inputs, changes = (tree.unflatten(fixed[1:]),), (tree.unflatten(changes),)
        return jax.jvp(lambda x: _repeat(x, structure, fixed[0]), inputs, changes)[1]

    def backward(fixed: Sequence[Array], adjoint: Array) -> list[Array]:
        return jax.tree.leaves(_backward(adjoint, tree.unflatten(fixed[1:]), structure, fixed[0]))

    change = linear_map(forward, backward, (primals[1], *leaves), jax.tree.leaves(tangents[0]))
    return _integrate(primals[0], structure, primals[1]), change


def _backward(adjoint: Array, inputs: tuple, structure: AbstractStepper, steps: Array) -> tuple:
    """Walk the steps in reverse, recomputing each one's start from a stack of checkpoints."""
    coefficients, length, start = inputs

    def step(coefficients: AbstractStepper, length: Array, state: Array) -> Array:
        return eqx.combine(coefficients, structure)._step(length, state)

    def undo(done: Array, carry: tuple) -> tuple:
        stack, totals, adjoint = carry
        wanted = steps - 1 - done

        def push(stack: tuple) -> tuple:
            top, positions, states = stack
            left, free = wanted - positions[top], _CHECKPOINTS - 1 - top
            # Keep every state if they fit; else halve the gap; the last slot takes the goal.
            stride = jnp.where(left <= free, 1, jnp.where(free == 1, left, left // 2))
            state = _repeat((coefficients, length, states[top]), structure, stride)
            positions = positions.at[top + 1].set(positions[top] + stride)
            return top + 1, positions, states.at[top + 1].set(state)

        top, positions, states = jax.lax.while_loop(lambda s: s[1][s[0]] < wanted, push, stack)
        *changes, adjoint = jax.vjp(step, coefficients, length, states[top])[1](adjoint)
        return (top - 1, positions, states), jax.tree.map(jnp.add, totals, changes), adjoint

    states = jnp.broadcast_to(start, (_CHECKPOINTS, *start.shape))
    stack = jnp.int32(0), jnp.zeros(_CHECKPOINTS, jnp.int32), states
    totals = jax.tree.map(jnp.zeros_like, [coefficients, length])
    _, totals, adjoint = jax.lax.fori_loop(jnp.int32(0), steps, undo, (stack, totals, adjoint))
    return *totals, adjoint
