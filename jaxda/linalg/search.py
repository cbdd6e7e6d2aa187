"""Minimisers for use inside compiled code. Callers differentiate their results implicitly."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..foundation.arrays import full_precision
from .factorize import invert

if TYPE_CHECKING:
    import optax

_GRID_POINTS = 128


def minimise_scalar(cost: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """The lowest minimum of `cost` on [low, high]: a grid finds it, and bisection refines it."""
    grid = low + (high - low) * jnp.linspace(0, 1, _GRID_POINTS, dtype=low.dtype)
    costs = jax.vmap(cost)(grid)
    # Two basins may be too close in height for the grid to rank, so refine the best two.
    padded = jnp.pad(costs, 1, constant_values=jnp.inf)
    is_dip = (costs <= padded[:-2]) & (costs <= padded[2:])
    _, dips = jax.lax.top_k(jnp.where(is_dip, -costs, -jnp.inf), 2)

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        left, right = bracket
        middle = (left + right) / 2
        rising = jax.vmap(jax.grad(cost))(middle) > 0
        return jnp.where(rising, left, middle), jnp.where(rising, middle, right)

    bracket = grid[jnp.maximum(dips - 1, 0)], grid[jnp.minimum(dips + 1, _GRID_POINTS - 1)]
    minima, _ = jax.lax.fori_loop(0, jnp.finfo(low.dtype).nmant, halve, bracket)
    return minima[jnp.argmin(jax.vmap(cost)(minima))]


def descend(
    cost: Callable[[Array], Array],
    start: Float[Array, " k"],
    optimizer: "optax.GradientTransformation | None",
    tolerance: Array,
    max_steps: int,
) -> Float[Array, " k"]:
    """Run an optax optimiser, or L-BFGS, until the gradient's norm is within `tolerance`."""
    import optax

    optimizer = optax.with_extra_args_support(optimizer or optax.lbfgs())
    value_and_gradient = jax.value_and_grad(cost)

    def unfinished(carry: tuple) -> Array:
        steps, _, _, (_, gradient) = carry
        return (steps < max_steps) & (jnp.linalg.norm(gradient) > tolerance)

    def step(carry: tuple) -> tuple:
        steps, point, state, (value, gradient) = carry
        change, new_state = optimizer.update(
            gradient, state, point, value=value, grad=gradient, value_fn=cost
        )
        new_state = jax.tree.map(lambda new, old: new.astype(old.dtype), new_state, state)
        point = point + jnp.asarray(change, point.dtype)
        return steps + 1, point, new_state, value_and_gradient(point)

    state = jax.tree.map(jnp.asarray, optimizer.init(start))
    return jax.lax.while_loop(unfinished, step, (0, start, state, value_and_gradient(start)))[1]


def differentiable_root(residual: Callable[[Array], Array], root: Array) -> Array:
    """`root`, with the derivative that follows from residual(root) = 0."""

    @full_precision
    def solve_linear(linear: Callable[[Array], Array], right: Array) -> Array:
        jacobian = jax.jacfwd(linear)(right)
        return right / jacobian if right.ndim == 0 else invert(jacobian)[0] @ right

    root = jax.lax.stop_gradient(root)
    return jax.lax.custom_root(residual, root, lambda _, known_root: known_root, solve_linear)
