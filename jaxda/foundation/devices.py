"""Spreading work over devices."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

Devices = bool | Sequence[Any] | None
AXIS = "devices"


def as_mesh(devices: Devices) -> Mesh | None:
    """A line of the given devices, of all of them for True, or None if there is only one."""
    if devices is None or devices is False:
        return None
    chosen = jax.devices() if devices is True else devices
    if not isinstance(chosen, Sequence) or not all(isinstance(d, jax.Device) for d in chosen):
        raise ValueError(f"`devices` must be True or a list of JAX devices, but is {devices!r}.")
    return Mesh(np.array(chosen), (AXIS,)) if len(chosen) > 1 else None


def split_last_axis(array: Array, mesh: Mesh | None) -> Array:
    if mesh is None:
        return array
    layout = PartitionSpec(*[None] * (array.ndim - 1), AXIS)
    return jax.lax.with_sharding_constraint(array, NamedSharding(mesh, layout))


def batch_size(entries_each: int) -> int:
    """How many items to work on at once: what fits a CPU's cache, or what fills an accelerator."""
    return max(1, (2**16 if jax.default_backend() == "cpu" else 2**25) // entries_each)


def add_in_batches(
    function: Callable[[PyTree], tuple[Array, Array]], items: PyTree, batch: int, total: Array
) -> Array:
    """Add each item's (rows, values) to those rows of `total`, and keep none of them."""
    count = len(jax.tree.leaves(items)[0])
    whole = count // batch * batch

    def add(total: Array, own: PyTree) -> tuple[Array, None]:
        rows, values = (function if batch == 1 else jax.vmap(function))(own)
        return total.at[rows].add(values, mode="drop"), None

    if batch == 1:
        return jax.lax.scan(add, total, items)[0]
    batches = jax.tree.map(lambda leaf: leaf[:whole].reshape(-1, batch, *leaf.shape[1:]), items)
    total = jax.lax.scan(add, total, batches)[0] if whole else total
    return add(total, jax.tree.map(lambda leaf: leaf[whole:], items))[0] if whole < count else total


def map_in_batches(
    function: Callable[[Any], Any], items: PyTree, batch: int | None, mesh: Mesh | None = None
) -> PyTree:
    """`vmap` over the leading axis, at most `batch` items at once on each device of `mesh`.

    With a mesh, `function` must hold traced arrays as leaves, as `equinox.Partial` does, and not in
    a closure: `shard_map` cannot index an array that it closes over.
    """
    count = len(jax.tree.leaves(items)[0])
    devices = 1 if mesh is None else mesh.size
    share = -(-count // devices)
    rounds = 1 if batch is None else -(-share // batch)
    batch = -(-share // rounds)

    def pad(leaf: Array) -> Array:
        # Copies of the last item, since zeros may not be valid input.
        extra = devices * rounds * batch - count
        return jnp.concatenate([leaf, jnp.repeat(leaf[-1:], extra, 0)]) if extra else leaf

    arrays, rest = eqx.partition(function, eqx.is_array)

    def on_one_device(arrays: PyTree, own: PyTree) -> PyTree:
        def apply(item: PyTree) -> PyTree:
            return eqx.combine(arrays, rest)(item)

        if batch == 1:
            return jax.lax.map(apply, own)
        if rounds == 1:
            return jax.vmap(apply)(own)
        batches = jax.tree.map(lambda leaf: leaf.reshape(rounds, batch, *leaf.shape[1:]), own)
        results = jax.lax.map(jax.vmap(apply), batches)
        return jax.tree.map(lambda leaf: leaf.reshape(rounds * batch, *leaf.shape[2:]), results)

    run = on_one_device
    if mesh is not None:
        whole, split = PartitionSpec(), PartitionSpec(AXIS)
        run = jax.shard_map(
            run, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False
        )
    return jax.tree.map(lambda leaf: leaf[:count], run(arrays, jax.tree.map(pad, items)))
