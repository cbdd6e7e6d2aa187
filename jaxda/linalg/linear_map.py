"""A linear map whose transpose is given, so that both modes of differentiation can use it.

JAX's `custom_vjp` has no forward mode, and its `linear_call` cannot be batched.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

Forward = Callable[[Sequence[Array], Sequence[Array]], Array]
Backward = Callable[[Sequence[Array], Array], Sequence[Array]]

_map = Primitive("jaxda_linear_map")


def linear_map(
    forward: Forward, backward: Backward, fixed: Sequence[Array], vectors: Sequence[Array]
) -> Array:
    """`forward(fixed, vectors)`, shaped as the last vector. Neither may close over an array."""
    return _map.bind(*fixed, *vectors, forward=forward, backward=backward, count=len(fixed))


def _run(*arrays: Array, forward: Forward, backward: Backward, count: int) -> Array:
    return forward(arrays[:count], arrays[count:])


def _transpose(
    adjoint: Array, *arrays: Array, forward: Forward, backward: Backward, count: int
) -> list[Array | None]:
    pulled = zip(
        backward(arrays[:count], ad.instantiate_zeros(adjoint)), arrays[count:], strict=True
    )
    return [None] * count + [x if ad.is_undefined_primal(given) else None for x, given in pulled]


def _differentiate(
    arrays: Sequence[Array],
    changes: Sequence[Array],
    *,
    forward: Forward,
    backward: Backward,
    count: int,
) -> tuple[Array, Array]:
    changes = [ad.instantiate_zeros(change) for change in changes]
    return jax.jvp(lambda *x: forward(x[:count], x[count:]), list(arrays), changes)


def _batch(
    _: object,
    arrays: Sequence[Array],
    axes: Sequence[int | None],
    *,
    forward: Forward,
    backward: Backward,
    count: int,
) -> tuple[Array, int | None]:
    sizes = [x.shape[axis] for x, axis in zip(arrays, axes, strict=True) if axis is not None]
    if not sizes:
        return linear_map(forward, backward, arrays[:count], arrays[count:]), None
    vectors = [
        jnp.broadcast_to(x, (sizes[0], *x.shape)) if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(arrays[count:], axes[count:], strict=True)
    ]
    mapped = tuple(axes[:count]), 0
    return linear_map(
        jax.vmap(forward, mapped), jax.vmap(backward, mapped), arrays[:count], vectors
    ), 0


_map.def_impl(_run)
_map.def_abstract_eval(lambda *shapes, **_: shapes[-1])
mlir.register_lowering(_map, mlir.lower_fun(_run, multiple_results=False))
ad.primitive_transposes[_map] = _transpose
ad.primitive_jvps[_map] = _differentiate
batching.fancy_primitive_batchers[_map] = _batch
