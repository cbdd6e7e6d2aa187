"""The minimum of ½‖v‖² + ½‖r(v)‖², by Gauss–Newton, differentiated implicitly."""

import functools
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.core import eval_jaxpr
from jaxtyping import Array, Float

from ..foundation.arrays import full_precision
from .linear_map import linear_map
from .lowrank import plus_identity, solve_positive

# Up to this many, the Jacobian is formed, in one batch. Past it, the adjoint serves.
DENSE_UNKNOWNS = 256
# The line search halves a step until it is this share of the Gauss–Newton step, and then gives up.
_SHORTEST_STEP = 1e-3

Vector = Float[Array, " k"]
Residual = Callable[[Vector, Sequence[Array]], Array]


def least_squares(
    residual: Callable[[Vector], Array], start: Vector, iterations: int
) -> tuple[Vector, Array]:
    """The minimum, and whether it was reached within so many steps."""
    explicit, leaves = without_closure(residual, start)
    minimum, converged = _descend(explicit, jax.lax.stop_gradient(leaves), start, iterations)
    return _implicitly(explicit, minimum, leaves), converged


def without_closure(
    function: Callable[[Vector], Array], like: Vector
) -> tuple[Residual, list[Array]]:
    """The function with what it closes over as an argument, for a derivative rule to see."""
    traced = jax.make_jaxpr(function)(like)
    program = traced.jaxpr

    def explicit(unknowns: Vector, leaves: Sequence[Array]) -> Array:
        return eval_jaxpr(program, leaves, unknowns)[0]

    return explicit, [jnp.asarray(leaf) for leaf in traced.consts]


def _cost(residual: Residual, unknowns: Vector, leaves: Sequence[Array]) -> Array:
    return (jnp.sum(unknowns**2) + jnp.sum(residual(unknowns, leaves) ** 2)) / 2


def _descend(
    residual: Residual, leaves: Sequence[Array], start: Vector, iterations: int
) -> tuple[Vector, Array]:
    eps = float(jnp.finfo(start.dtype).eps)

    def misses(unknowns: Vector) -> Array:
        return residual(unknowns, leaves)

    def direction(point: Vector) -> tuple[Vector, Array, Array]:
        if start.size <= DENSE_UNKNOWNS:
            slopes, value = jax.jacfwd(lambda x: (misses(x),) * 2, has_aux=True)(point)
            gradient = point + value @ slopes
            step = solve_positive(plus_identity(slopes.T @ slopes), -gradient)[0]
        else:
            value, push = jax.linearize(misses, point)
            pull = jax.vjp(misses, point)[1]
            gradient = point + pull(value)[0]
            step = _conjugate_gradients(lambda x: x + pull(push(x))[0], -gradient, eps**0.5)
        return step, (point @ point + value @ value) / 2, -gradient @ step

    return gauss_newton(direction, lambda x: _cost(residual, x, leaves), start, iterations)


def gauss_newton(
    direction: Callable[[Array], tuple[Array, Array, Array]],
    cost_at: Callable[[Array], Array],
    start: Array,
    iterations: int,
) -> tuple[Array, Array]:
    """Descend with a line search; give the last point, and whether it is the minimum.

    `direction(point)` gives the full step, the cost at the point, and how fast it falls that way.
    """
    eps = float(jnp.finfo(start.dtype).eps)

    def improve(carry: tuple[Vector, Array, Array]) -> tuple[Vector, Array, Array]:
        point, count, _ = carry
        step, cost, gain = direction(point)

        def too_far(length: Array) -> Array:
            # A step must win a tenth of the gain that the slope predicts, give or take rounding.
            allowed = cost * (1 + 64 * eps) - length * gain / 10
            return ~(cost_at(point + length * step) <= allowed) & (length > _SHORTEST_STEP)

        length = jax.lax.while_loop(too_far, lambda length: length / 2, jnp.ones_like(cost))
        # No step downhill is left once rounding outweighs the gain.
        stalled = (length <= _SHORTEST_STEP) & (gain <= eps**0.5 * (1 + cost))
        point = jnp.where(length <= _SHORTEST_STEP, point, point + length * step)
        return point, count + 1, (gain <= eps * (1 + cost)) | stalled

    point, _, converged = jax.lax.while_loop(
        lambda carry: (carry[1] < iterations) & ~carry[2],
        improve,
        (start, jnp.array(0), jnp.array(False)),
    )
    return point, converged


def _conjugate_gradients(
    product: Callable[[Vector], Vector], right: Vector, tolerance: float
) -> Vector:
    """JAX's own would transpose `product`, which an adjoint model does not allow."""

    def step(carry: tuple) -> tuple:
        solution, rest, direction, count = carry
        pushed = product(direction)
        length = rest @ rest / (direction @ pushed)
        after = rest - length * pushed
        turned = after + after @ after / (rest @ rest) * direction
        return solution + length * direction, after, turned, count + 1

    def unfinished(carry: tuple) -> Array:
        return (carry[1] @ carry[1] > tolerance**2 * (right @ right)) & (carry[3] < 10 * right.size)

    return jax.lax.while_loop(unfinished, step, (0 * right, right, right, 0))[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _implicitly(residual: Residual, minimum: Vector, leaves: list[Array]) -> Vector:
    return minimum


@_implicitly.defjvp
def _(residual: Residual, primals: tuple, tangents: tuple) -> tuple[Vector, Vector]:
    """Both modes take forward derivatives of a gradient, which is all that a stepper allows."""
    minimum, leaves = primals
    moving = [i for i, leaf in enumerate(leaves) if eqx.is_inexact_array(leaf)]

    def parts(fixed: Sequence[Array]) -> tuple[Callable, list[Array], Callable]:
        parameters = [fixed[1 + i] for i in moving]

        def cost(unknowns: Vector, parameters: Sequence[Array]) -> Array:
            replaced = dict(zip(moving, parameters, strict=True))
            return _cost(residual, unknowns, [replaced.get(i, x) for i, x in enumerate(fixed[1:])])

        def curvature(x: Vector) -> Vector:
            return jax.jvp(lambda v: jax.grad(cost)(v, parameters), (fixed[0],), (x,))[1]

        tolerance = float(jnp.finfo(fixed[0].dtype).eps) ** 0.75
        return cost, parameters, lambda right: _conjugate_gradients(curvature, -right, tolerance)

    @full_precision
    def forward(fixed: Sequence[Array], changes: Sequence[Array]) -> Vector:
        cost, parameters, solve = parts(fixed)
        slope = functools.partial(jax.grad(cost), fixed[0])
        return solve(jax.jvp(slope, (parameters,), (list(changes[:-1]),))[1])

    @full_precision
    def backward(fixed: Sequence[Array], adjoint: Vector) -> list[Array]:
        cost, parameters, solve = parts(fixed)
        pulled = jax.jvp(
            lambda v: jax.grad(cost, 1)(v, parameters), (fixed[0],), (solve(adjoint),)
        )[1]
        return [*pulled, jnp.zeros_like(adjoint)]

    changes = [*(tangents[1][i] for i in moving), tangents[0]]
    return minimum, linear_map(forward, backward, (minimum, *leaves), changes)
