"""Solves and log-determinants of a positive definite A that is known only through products.

Vectors are columns here, since products gather them by row.
"""

import abc
import math
from collections.abc import Callable
from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..foundation.arrays import full_precision, safe_reciprocal
from ..foundation.random import normal_columns

# Up to this many observations A is formed, which makes the log-determinant exact.
DENSE_LIMIT = 1024
_MOST_ITERATIONS = 5000
# A log-determinant is estimated in rounds of this many random probes.
_PROBES = 8
_MOST_ROUNDS = 8
# Lanczos stops once the squared residual of a solve with a unit probe is below this.
_LANCZOS_TOLERANCE = 1e-5
# The standard error that a log-determinant is taken to, as a share of the sum that it is part of.
_TOLERANCE = 0.0025
# log λ = ∫ [1/(1 + t) − 1/(λ + t)] dt over t > 0, by the trapezoid rule in log t.
_LOG_STEP = 0.8
_SHIFTS = np.exp(np.arange(-32, 32, _LOG_STEP))

Product = Callable[[Float[Array, "m r"]], Float[Array, "m r"]]


class Estimate(NamedTuple):
    """A result, and whether it reached its tolerance."""

    value: Array
    converged: Bool[Array, ""] | bool = True


class AbstractPreconditioner(eqx.Module):
    """A matrix G for which G A Gᵀ is near the identity, so that iterations on A converge fast.

    The choice of G changes a result only within the iteration's tolerance.
    """

    @abc.abstractmethod
    def __call__(self, columns: Float[Array, "m r"]) -> Float[Array, "m r"]:
        """Multiply by G. With `transpose`, this gives the approximate inverse GᵀG of A.

        Args:
            columns: r vectors of length m, side by side.

        Returns:
            G times each of them.
        """

    @abc.abstractmethod
    def transpose(self, columns: Float[Array, "m r"]) -> Float[Array, "m r"]:
        """Multiply by Gᵀ. It must be the exact transpose of `__call__`, or GᵀG is not symmetric.

        Args:
            columns: r vectors of length m, side by side.

        Returns:
            Gᵀ times each of them.
        """

    @abc.abstractmethod
    def diagonal(self) -> Float[Array, " m"]:
        """Give the diagonal of G, from which `log_determinant` takes the known part of log |A|.

        Returns:
            m positive numbers. G must be triangular in some order of its rows and columns, so that
            their product is its determinant.
        """


@final
class DiagonalPreconditioner(AbstractPreconditioner):
    scale: Float[Array, " m"] = eqx.field(converter=jax.lax.stop_gradient)

    def __call__(self, columns: Array) -> Array:
        return self.scale[:, None] * columns

    def transpose(self, columns: Array) -> Array:
        return self(columns)

    def diagonal(self) -> Array:
        return self.scale


def solve(product: Product, factor: AbstractPreconditioner, right: Float[Array, "m r"]) -> Estimate:
    """A⁻¹ right to rounding, by conjugate gradients, and differentiated implicitly."""
    product, eps = full_precision(product), float(jnp.finfo(right.dtype).eps)

    @full_precision
    def iterate(product: Product, right: Array) -> Array:
        def unfinished(carry: tuple) -> Array:
            count, *_, active = carry
            return active.any() & (count < _MOST_ITERATIONS)

        def step(carry: tuple) -> tuple:
            count, solution, residual, direction, before, first, _ = carry
            search = factor.transpose(factor(residual))
            energy = _dot(residual, search)
            direction = search + energy * safe_reciprocal(before) * direction
            image = product(direction)
            length = energy * safe_reciprocal(_dot(direction, image))
            first = jnp.where(count == 0, energy, first)
            moved = solution + length * direction, residual - length * image
            return count + 1, *moved, direction, energy, first, energy > eps**1.5 * first

        zeros, none = jnp.zeros_like(right), jnp.zeros_like(right[0])
        start = 0, zeros, right, zeros, none, none, none == 0
        return jax.lax.while_loop(unfinished, step, start)[1]

    solution = jax.lax.custom_linear_solve(product, right, iterate, symmetric=True)
    missed = jnp.linalg.norm(product(solution) - right) > 10 * eps**0.5 * jnp.linalg.norm(right)
    return Estimate(solution, ~missed)


@full_precision
def log_determinant(product: Product, factor: AbstractPreconditioner, rest: Array) -> Estimate:
    """log |A|, estimated from fixed random probes, so that it is repeatable.

    Probes are added until the standard error is a small share of `rest` + log |A|. Where those two
    cancel, a fifth of the size of A stands in for their sum.
    """
    diagonal = factor.diagonal()
    known, size = -2 * jnp.log(diagonal).sum(), len(diagonal)
    rest = jax.lax.stop_gradient(rest + known)

    def preconditioned(columns: Array) -> Array:
        return factor(product(factor.transpose(columns)))

    frozen, constants = jax.closure_convert(
        preconditioned, jnp.zeros((size, _PROBES), diagonal.dtype)
    )
    constants = jax.lax.stop_gradient(constants)

    def probes(number: Array | int) -> Array:
        columns = number * _PROBES + jnp.arange(_PROBES)
        return jnp.sign(normal_columns(jax.random.key(0), size, columns, diagonal.dtype))

    def moments(rounds: Array, values: Array) -> tuple[Array, Array]:
        count = (rounds * _PROBES).astype(values.dtype)
        mean = values.sum() / count
        scatter = jnp.where(jnp.arange(_MOST_ROUNDS)[:, None] < rounds, values - mean, 0)
        error = jnp.sqrt((scatter**2).sum() / (count * (count - 1)))
        return mean, error <= _TOLERANCE * jnp.maximum(abs(rest + mean), size / 5)

    def another(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rounds, values, _ = carry
        estimates = _lanczos_log(lambda x: frozen(x, *constants), probes(rounds))
        return rounds + 1, values.at[rounds].set(estimates.value), jnp.asarray(estimates.converged)

    rounds, values, ended = jax.lax.while_loop(
        lambda carry: (carry[0] < _MOST_ROUNDS) & carry[2] & ~moments(*carry[:2])[1],
        another,
        (jnp.int32(0), jnp.zeros((_MOST_ROUNDS, _PROBES), diagonal.dtype), jnp.array(True)),
    )
    mean, precise = moments(rounds, values)

    # For M = G A Gᵀ, d log|M| is the mean of (M⁻¹ξ)ᵀ dM ξ. Since G follows A, little is left of dM.
    noise = probes(0)
    inner = solve(
        lambda x: frozen(x, *constants), DiagonalPreconditioner(jnp.ones(size, noise.dtype)), noise
    )
    trace = jnp.vdot(inner.value, preconditioned(noise)) / _PROBES
    return Estimate(known + mean + _derivative_only(trace), ended & precise)


def _lanczos_log(product: Product, probes: Float[Array, "m r"]) -> Estimate:
    """ξᵀ log(A) ξ for each probe of ±1, by Lanczos quadrature (Ubaru, Chen and Saad 2017).

    Each shifted tridiagonal matrix is factorized as it grows, so the steps need no limit.
    """
    size, dtype = len(probes), probes.dtype
    shifts = jnp.asarray(_SHIFTS, dtype)[:, None]

    def step(carry: tuple) -> tuple:
        count, previous, current, coupling, excess, weight, total = carry
        following = product(current) - coupling * previous
        centre = _dot(following, current)
        following -= centre * current
        pivot = centre + shifts - excess
        # The first term less 1/(1 + t) is taken in one piece, or it would cancel at large t.
        total += jnp.where(count == 0, (centre - 1) / (1 + shifts), -weight) / pivot
        coupling = jnp.linalg.norm(following, axis=0)
        vectors = current, following * safe_reciprocal(coupling), coupling
        return count + 1, *vectors, coupling**2 / pivot, weight * (coupling / pivot) ** 2, total

    def unfinished(carry: tuple) -> Array:
        *_, weight, _ = carry
        # The weight at the least shift is the squared residual of a solve with the probe.
        return (weight[0] > _LANCZOS_TOLERANCE).any()

    zeros = jnp.zeros((len(shifts), probes.shape[1]), dtype)
    start = 0, 0 * probes, probes / math.sqrt(size), zeros[0], zeros, zeros + 1, zeros
    end = jax.lax.while_loop(lambda c: unfinished(c) & (c[0] < _MOST_ITERATIONS), step, start)
    return Estimate(size * _LOG_STEP * (shifts * end[-1]).sum(0), ~unfinished(end))


def _dot(first: Array, second: Array) -> Array:
    # As a product: XLA's CPU sum over a leading axis is several times slower.
    return jnp.ones(len(first), first.dtype) @ (first * second)


@jax.custom_jvp
def _derivative_only(value: Array) -> Array:
    """0, with the derivative of `value`. Where none is taken, the compiler drops `value`."""
    return jnp.zeros_like(value)


_derivative_only.defjvp(lambda primals, tangents: (jnp.zeros_like(*primals), *tangents))
