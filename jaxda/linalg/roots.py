"""Roots of symmetric matrices, with derivatives that hold at repeated eigenvalues.

The derivative of `eigh` divides by the gaps between eigenvalues. The derivative of a root needs
only the divided differences (f(a) − f(b)) / (a − b), and those have closed forms without a gap.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..foundation.arrays import full_precision, safe_reciprocal, safe_sqrt
from .factorize import eigh

Spectrum = tuple[Array, Array]


def spectrum(matrix: Float[Array, "k k"]) -> Spectrum:
    """Eigenvalues and eigenvectors of a semidefinite matrix; rounding below 0 is clipped."""
    values, vectors = eigh(matrix)
    return jnp.maximum(values, 0), vectors


def above_rounding(values: Array) -> Array:
    """Which eigenvalues can be told from 0."""
    return values > (values.size + 16) * jnp.finfo(values.dtype).eps * values.max()


def _matrix_function(
    function: Callable[[Array], Array], differences: Callable[[Array], Array]
) -> Callable[[Array, Spectrum], Array]:
    """f(A) from A's spectrum. The derivative flows through A, never through the spectrum."""

    @jax.custom_jvp
    @full_precision
    def apply(matrix: Array, eigen: Spectrum) -> Array:
        values, vectors = eigen
        return (vectors * function(values)) @ vectors.T

    @full_precision
    def rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        values, vectors = primals[1]
        rotated = vectors.T @ tangents[0] @ vectors
        return apply(*primals), vectors @ (differences(values) * rotated) @ vectors.T

    apply.defjvp(rule)
    return apply


def _root_differences(values: Array) -> Array:
    roots = safe_sqrt(values)
    return safe_reciprocal(roots[:, None] + roots)


def _inverse_root_differences(values: Array) -> Array:
    inverse = jax.lax.rsqrt(values)
    return -inverse[:, None] * inverse * _root_differences(values)


def _pseudo_inverse_roots(values: Array) -> Array:
    return safe_sqrt(safe_reciprocal(jnp.where(above_rounding(values), values, 0)))


def _pseudo_inverse_root_differences(values: Array) -> Array:
    inverse = _pseudo_inverse_roots(values)
    both_kept = -inverse[:, None] * inverse * _root_differences(values)
    kept_and_dropped = inverse[:, None] ** 3 * (inverse == 0)
    return both_kept + kept_and_dropped + kept_and_dropped.T


_root = _matrix_function(safe_sqrt, _root_differences)
_inverse_root = _matrix_function(jax.lax.rsqrt, _inverse_root_differences)
_pseudo_inverse_root = _matrix_function(_pseudo_inverse_roots, _pseudo_inverse_root_differences)


def root(matrix: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """The symmetric square root."""
    return _root(matrix, spectrum(matrix))


def inverse_root(
    gram: Float[Array, "k k"], shift: Array | float, eigen: Spectrum | None = None
) -> Float[Array, "k k"]:
    """(gram + shift·I)^−½, symmetric. Pass `eigen` if the spectrum of `gram` is at hand."""
    values, vectors = spectrum(gram) if eigen is None else eigen
    shifted = gram + shift * jnp.eye(len(gram), dtype=gram.dtype)
    return _inverse_root(shifted, (values + shift, vectors))


def pseudo_inverse_root(gram: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """gram^−½ within its range, whatever its rank."""
    return _pseudo_inverse_root(gram, spectrum(gram))


@jax.custom_jvp
@full_precision
def inverse_roots(
    grams: Float[Array, "b k k"], basis: Float[Array, "k r"] | None
) -> Float[Array, "b k k"]:
    """(I + gram)^−½ for many small matrices, by matrix products alone.

    An orthonormal `basis` that spans them all makes the problem smaller, and changes nothing else.
    """
    if basis is None:
        return _newton_schulz(grams)
    size, rank = basis.shape
    small = (grams @ basis).mT @ basis
    outside = jax.lax.rsqrt(_norm_and_shift(small)[1])
    roots = _newton_schulz(small) - outside * jnp.eye(rank, dtype=grams.dtype)
    return outside * jnp.eye(size, dtype=grams.dtype) + (roots @ basis.T).mT @ basis.T


@inverse_roots.defjvp
def _(primals: tuple[Array, Array | None], tangents: tuple) -> tuple[Array, Array]:
    return jax.jvp(jax.vmap(lambda gram: inverse_root(gram, 1)), primals[:1], tangents[:1])


def _norm_and_shift(grams: Float[Array, "b k k"]) -> tuple[Array, Array]:
    """Where rounding in the gram outweighs I, more is added, or the sum could be indefinite."""
    norm = jnp.sqrt((grams**2).sum((1, 2), keepdims=True))
    return norm, jnp.maximum(1, 4 * jnp.finfo(grams.dtype).eps * norm)


def _newton_schulz(grams: Float[Array, "b k k"]) -> Float[Array, "b k k"]:
    """The coupled iteration, scaled by a bound on the spectrum. It is several times as fast as
    eigendecompositions, and as accurate.
    """
    eps, identity = jnp.finfo(grams.dtype).eps, jnp.eye(grams.shape[-1], dtype=grams.dtype)
    norm, shift = _norm_and_shift(grams)
    top = shift + norm

    def factor(product: Array, low: Array) -> tuple[Array, Array]:
        # `low` bounds the roots of the product's eigenvalues from below, and 1 from above.
        safe = jnp.maximum(low, 0.1)
        stretch = 3 / (1 + safe + safe**2)
        half = jnp.sqrt(stretch) / 2
        return half * (3 * identity - stretch * product), half * low * (3 - stretch * low**2)

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        root, inverse, low = carry
        change, low = factor(inverse @ root, low)
        return root @ change, change @ inverse, low

    scaled = (grams + shift * identity) / top
    inverse, low = factor(scaled, jnp.sqrt(shift / top) * (1 - eps * norm / shift))
    # A step squares the error, so the last one starts from about its root.
    root, inverse, low = jax.lax.while_loop(
        lambda carry: ((carry[2] < 1 - 2 * eps**0.5) & (carry[2] > 0)).any(),
        step,
        (scaled @ inverse, inverse, low),
    )
    return factor(inverse @ root, low)[0] @ inverse * jax.lax.rsqrt(top)


@jax.custom_jvp
def inverses(grams: Float[Array, "b k k"]) -> Float[Array, "b k k"]:
    """(I + gram)⁻¹ for many small matrices, by Newton's iteration.

    Its matrix products run on all threads, where LAPACK's small factorizations wait on one lock.
    """
    eps, identity = jnp.finfo(grams.dtype).eps, jnp.eye(grams.shape[-1], dtype=grams.dtype)
    norm, shift = _norm_and_shift(grams)
    scaled = (grams + shift * identity) / (shift + norm)

    def factor(product: Array, low: Array) -> tuple[Array, Array]:
        # The product's eigenvalues lie between `low` and 1.
        stretch = 2 / (1 + jnp.maximum(low, 0.02))
        return stretch * (2 * identity - stretch * product), stretch * low * (2 - stretch * low)

    def step(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        change, low = factor(scaled @ carry[0], carry[1])
        return carry[0] @ change, low

    first = factor(scaled, shift / (shift + norm) * (1 - eps * norm / shift))
    inverse, low = jax.lax.while_loop(
        lambda carry: ((carry[1] < 1 - 2 * eps**0.5) & (carry[1] > 0)).any(), step, first
    )
    return step((inverse, low))[0] / (shift + norm)


@inverses.defjvp
@full_precision
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = inverses(*primals)
    return inverse, -inverse @ tangents[0] @ inverse
