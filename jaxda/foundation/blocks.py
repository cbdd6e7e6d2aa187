"""Work on very wide arrays, a block of columns at a time, so that nothing copies them whole."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float

from .devices import split_last_axis

# Past 32 MB, glibc gives freed memory back. Smaller blocks fragment its heap by gigabytes.
BLOCK_ENTRIES = 2**24


def _block_width(members: Array, mesh: Mesh | None) -> int | None:
    # Blocks cut across a split state would make devices exchange it.
    if mesh is not None or members.size <= BLOCK_ENTRIES:
        return None
    return max(1, BLOCK_ENTRIES // len(members))


def fold_blocks(
    step: Callable[..., Array], total: Array, members: Array, mesh: Mesh | None
) -> Array:
    """Fold `step(total, take, start)` over blocks of the state; `take` cuts the block out."""
    width = _block_width(members, mesh)
    if width is None:
        return step(total, lambda array: array, 0)

    def visit(total: Array, start: Array | int, width: int) -> Array:
        return step(total, lambda x: jax.lax.dynamic_slice_in_dim(x, start, width, -1), start)

    blocks, rest = divmod(members.shape[1], width)
    total = jax.lax.fori_loop(0, blocks, lambda i, total: visit(total, i * width, width), total)
    return visit(total, blocks * width, rest) if rest else total


def map_columns(
    function: Callable[..., Array], mesh: Mesh | None, members: Array, *others: Array
) -> Array:
    """Apply a function that treats each point of the state on its own.

    A result shaped as `members` is written over them, so a chain of these needs one array.
    """
    if _block_width(members, mesh) is None:
        return split_last_axis(function(members, *others), mesh)
    shape = jax.eval_shape(function, members, *others)
    in_place = shape.shape == members.shape

    def write(result: Array, take: Callable[[Array], Array], start: Array | int) -> Array:
        block = function(take(result if in_place else members), *map(take, others))
        return jax.lax.dynamic_update_slice_in_dim(result, block, start, -1)

    start = members if in_place else jnp.zeros(shape.shape, shape.dtype)
    return fold_blocks(write, start, members, mesh)


def row_products(left: Float[Array, "a m"], right: Float[Array, "b m"]) -> Float[Array, "a b"]:
    """left · rightᵀ. In one piece, a CPU would repack both in memory of its own."""
    total = jnp.zeros((len(left), len(right)), jnp.result_type(left, right))
    return fold_blocks(lambda total, take, _: total + take(left) @ take(right).T, total, left, None)
