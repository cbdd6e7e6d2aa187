"""The random draws of the filters."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, DTypeLike, Float, Int, PRNGKeyArray


def require_key(key: PRNGKeyArray | None) -> PRNGKeyArray:
    if key is None:
        raise ValueError("This filter draws random numbers: pass `key=jax.random.key(seed)`.")
    return key


def normal(key: PRNGKeyArray | None, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Standard normal numbers. A row does not depend on how many rows are drawn.

    They are drawn in float32, so runs in both precisions see the same numbers.
    """
    draws = _normal(require_key(key), (shape[0], math.prod(shape[1:])))
    return draws.reshape(shape).astype(dtype)


def normal_columns(
    key: PRNGKeyArray | None, rows: int, columns: Int[Array, " c"], dtype: DTypeLike
) -> Float[Array, "rows c"]:
    """These columns of `normal(key, (rows, any width))`, so that a draw can be made in parts."""
    return _normal(require_key(key), (rows, len(columns)), columns).astype(dtype)


@functools.partial(jax.jit, static_argnums=1)
def _normal(key: PRNGKeyArray, shape: tuple[int, int], columns: Array | None = None) -> Array:
    seed = jax.lax.optimization_barrier(jax.random.bits(key, (2,), jnp.uint32))
    row, column = (jax.lax.broadcasted_iota(jnp.uint32, shape, axis) for axis in (0, 1))
    column = column if columns is None else jnp.broadcast_to(columns.astype(jnp.uint32), shape)
    even, odd = threefry(seed, row >> 1, column)
    centred = (jnp.where(row & 1, odd, even).astype(jnp.int32) >> 7) | 1
    draws = math.sqrt(2) * jax.lax.erf_inv(centred.astype(jnp.float32) / 2**24)
    # The barrier keeps XLA from drawing them again for each use.
    return jax.lax.optimization_barrier(draws)


def threefry(seed: Array, first: Array, second: Array) -> tuple[Array, Array]:
    """Threefry-2×32 (Salmon et al. 2011), JAX's own generator, as one elementwise expression.

    On a CPU, JAX runs its rounds as a loop, each a pass through memory.
    """
    words = seed[0], seed[1], seed[0] ^ seed[1] ^ np.uint32(0x1BD11BDA)
    first, second = first + words[0], second + words[1]
    for group in range(1, 6):
        for turn in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            first = first + second
            second = first ^ ((second << turn) | (second >> (32 - turn)))
        first, second = first + words[group % 3], second + (words[(group + 1) % 3] + group)
    return first, second
