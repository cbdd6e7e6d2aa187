"""The minimum of ½ xᵀB⁻¹x + ½‖r(x)‖², where B can be multiplied by, but has no root at hand.

Writing x = B w turns the first term into ½ wᵀx, so B is never inverted, and may be singular
(Derber and Rosati 1989). The minimum is found by Gauss–Newton and differentiated implicitly.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..foundation.arrays import full_precision
from .least_squares import Vector, gauss_newton, without_closure
from .linear_map import linear_map

Operator = Callable[[Vector], Vector]


class _Functions(NamedTuple):
    """Each takes a vector, and the arrays that the pair closed over."""

    residual: Callable[[Vector, Sequence[Array]], Array]
    covariance: Callable[[Vector, Sequence[Array]], Vector]

    def misfit(self, point: Vector, leaves: Sequence[Array]) -> Array:
        return jnp.sum(self.residual(point, leaves) ** 2) / 2


def prior_least_squares(
    residual: Callable[[Vector], Array], covariance: Operator, zeros: Vector, iterations: int
) -> tuple[Vector, Array]:
    """The minimum, sought from x = 0, and whether it was reached within so many steps."""
    explicit_residual, residual_leaves = without_closure(residual, zeros)
    explicit_covariance, covariance_leaves = without_closure(covariance, zeros)
    split = len(residual_leaves)
    functions = _Functions(
        lambda point, leaves: explicit_residual(point, leaves[:split]),
        lambda weights, leaves: explicit_covariance(weights, leaves[split:]),
    )
    leaves = residual_leaves + covariance_leaves
    (weights, minimum), converged = _descend(
        functions, jax.lax.stop_gradient(leaves), zeros, iterations
    )
    return _implicitly(functions, minimum, weights, leaves), converged


def _descend(
    functions: _Functions, leaves: Sequence[Array], zeros: Vector, iterations: int
) -> tuple[Float[Array, "2 k"], Array]:
    """The unknowns are w and x = B w, stacked, so that a line search needs no product with B."""
    tolerance = float(jnp.finfo(zeros.dtype).eps) ** 0.5

    def misses(point: Vector) -> Array:
        return functions.residual(point, leaves)

    def covariance(weights: Vector) -> Vector:
        return functions.covariance(weights, leaves)

    def cost(pair: Array) -> Array:
        weights, point = pair
        return weights @ point / 2 + functions.misfit(point, leaves)

    def direction(pair: Array) -> tuple[Array, Array, Array]:
        weights, point = pair
        value, push = jax.linearize(misses, point)
        pull = jax.vjp(misses, point)[1]
        gradient = weights + pull(value)[0]
        step = _solve(lambda change: pull(push(change))[0], covariance, -gradient, tolerance)
        return step, (weights @ point + value @ value) / 2, -gradient @ step[1]

    return gauss_newton(direction, cost, jnp.stack([zeros, zeros]), iterations)


def _solve(
    curvature: Operator, covariance: Operator, right: Vector, tolerance: float
) -> Float[Array, "2 k"]:
    """w and B w, for (I + G B) w = right: by conjugate gradients with B as the inner product."""

    def with_product(vector: Vector) -> Array:
        return jnp.stack([vector, covariance(vector)])

    def squared_length(pair: Array) -> Array:
        return pair[0] @ pair[1]

    def step(carry: tuple) -> tuple:
        solution, rest, direction, count = carry
        pushed = direction[0] + curvature(direction[1])
        length = squared_length(rest) / (direction[1] @ pushed)
        after = with_product(rest[0] - length * pushed)
        turned = after + squared_length(after) / squared_length(rest) * direction
        return solution + length * direction, after, turned, count + 1

    first = with_product(right)

    def unfinished(carry: tuple) -> Array:
        _, rest, _, count = carry
        is_large = squared_length(rest) > tolerance**2 * squared_length(first)
        return is_large & (count < 10 * right.size)

    solution, rest, _, _ = jax.lax.while_loop(unfinished, step, (0 * first, first, first, 0))
    # What is left lies where B vanishes, and there the matrix is the identity.
    return solution + rest


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _implicitly(
    functions: _Functions, minimum: Vector, weights: Vector, leaves: list[Array]
) -> Vector:
    return minimum


@_implicitly.defjvp
def _(functions: _Functions, primals: tuple, tangents: tuple) -> tuple[Vector, Vector]:
    """At the minimum x = −B g, for the misfit's gradient g. So (I + B G) dx = dB w − B dg."""
    minimum, weights, leaves = primals
    moving = [i for i, leaf in enumerate(leaves) if eqx.is_inexact_array(leaf)]

    @full_precision
    def forward(fixed: Sequence[Array], changes: Sequence[Array]) -> Vector:
        at = _AtMinimum(functions, moving, fixed)
        arguments = (at.parameters,), (list(changes[:-1]),)
        _, direct = jax.jvp(at.from_weights, *arguments)
        _, slope_change = jax.jvp(functools.partial(jax.grad(at.misfit), at.minimum), *arguments)
        return direct - at.solve(slope_change + at.curvature(direct))[1]

    @full_precision
    def backward(fixed: Sequence[Array], adjoint: Vector) -> list[Array]:
        at = _AtMinimum(functions, moving, fixed)
        solution, product = at.solve(adjoint)
        (direct,) = jax.vjp(at.from_weights, at.parameters)[1](solution)
        _, through_misfit = jax.jvp(
            lambda point: jax.grad(at.misfit, 1)(point, at.parameters), (at.minimum,), (product,)
        )
        return [*jax.tree.map(jnp.subtract, direct, through_misfit), jnp.zeros_like(adjoint)]

    changes = [*(tangents[2][i] for i in moving), tangents[0]]
    return minimum, linear_map(forward, backward, (minimum, weights, *leaves), changes)


class _AtMinimum:
    """The problem near its minimum, as functions of its floating leaves, the `parameters`."""

    def __init__(self, functions: _Functions, moving: list[int], fixed: Sequence[Array]) -> None:
        self.functions = functions
        self.moving = moving
        self.minimum, self.weights, *self.leaves = fixed
        self.parameters = [self.leaves[i] for i in moving]

    def misfit(self, point: Vector, parameters: Sequence[Array]) -> Array:
        return self.functions.misfit(point, self._leaves_with(parameters))

    def from_weights(self, parameters: Sequence[Array]) -> Vector:
        return self.functions.covariance(self.weights, self._leaves_with(parameters))

    def curvature(self, change: Vector) -> Vector:
        def slope(point: Vector) -> Vector:
            return jax.grad(self.misfit)(point, self.parameters)

        return jax.jvp(slope, (self.minimum,), (change,))[1]

    def solve(self, right: Vector) -> Float[Array, "2 k"]:
        def covariance(vector: Vector) -> Vector:
            return self.functions.covariance(vector, self.leaves)

        tolerance = float(jnp.finfo(right.dtype).eps) ** 0.75
        return _solve(self.curvature, covariance, right, tolerance)

    def _leaves_with(self, parameters: Sequence[Array]) -> list[Array]:
        replaced = dict(zip(self.moving, parameters, strict=True))
        return [replaced.get(i, leaf) for i, leaf in enumerate(self.leaves)]
