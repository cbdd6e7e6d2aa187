"""The part of each member that the model keeps, and that no analysis touches."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from .stacked import as_arrays, named_leaves


def as_carried(carried: PyTree, members: int) -> PyTree:
    """The user's carried parts as arrays with one row for each member; None if there are none."""
    if carried is None:
        return None
    carried = as_arrays(carried, "carried")
    for name, leaf in named_leaves(carried, "carried"):
        if leaf.shape[:1] != (members,):
            raise ValueError(
                f"`{name}` has shape {leaf.shape}, but needs a leading axis of the {members} "
                "members. Keep what all members share in the model, or in `forcing`."
            )
    return carried


def conformed(returned: PyTree, carried: PyTree) -> PyTree:
    """What the model returned for one member's `carried`, in the dtypes that it was given."""
    if jax.tree.structure(returned) != jax.tree.structure(carried):
        raise ValueError(
            f"The model must return `carried` as it got it, {jax.tree.structure(carried)}, "
            f"but returned {jax.tree.structure(returned)}."
        )
    leaves = []
    pairs = zip(named_leaves(carried, "carried"), jax.tree.leaves(returned), strict=True)
    for (name, before), after in pairs:
        after = jnp.asarray(after)
        if after.shape != before.shape or _kind(after) != _kind(before):
            raise ValueError(
                f"The model got `{name}` as {before.dtype} of shape {before.shape}, but returned "
                f"{after.dtype} of shape {after.shape}. Start it as the model returns it."
            )
        leaves.append(after if after.dtype == before.dtype else after.astype(before.dtype))
    return jax.tree.structure(carried).unflatten(leaves)


def replace_lost(carried: PyTree, lost: Bool[Array, " members"]) -> PyTree:
    """Give each lost member the real and complex arrays of a survivor, since its own blew up too.

    It keeps its counters and random keys: a copied key would give two members the same noise.
    """
    survivors_first = jnp.argsort(lost, stable=True)
    turn = (jnp.cumsum(lost) - 1) % jnp.maximum((~lost).sum(), 1)
    donors = jnp.where(lost, survivors_first[turn], jnp.arange(len(lost)))
    return jax.tree.map(lambda leaf: leaf[donors] if eqx.is_inexact_array(leaf) else leaf, carried)


def _kind(leaf: Array) -> object:
    for kind in jnp.integer, jnp.floating, jnp.complexfloating:
        if jnp.issubdtype(leaf.dtype, kind):
            return kind
    return leaf.dtype
