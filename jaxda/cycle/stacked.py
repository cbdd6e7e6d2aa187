"""Pytrees of any dtype that are stacked along cycles or members."""

import numbers

import jax
import numpy as np
from jaxtyping import Array, PyTree

from ..foundation.arrays import as_array, as_float


def as_arrays(tree: PyTree, name: str) -> PyTree:
    """Every leaf as a JAX array of its own kind. A list of numbers is one array."""
    tree = jax.tree.map(_as_leaf, tree, is_leaf=_is_list_of_numbers)
    if not jax.tree.leaves(tree):
        raise ValueError(f"`{name}` holds no arrays; leave it out if the model needs none.")
    return tree


def named_leaves(tree: PyTree, name: str) -> list[tuple[str, Array]]:
    """Each leaf, with its name as a user would write it, such as forcing['wind']."""
    return [
        (name + jax.tree_util.keystr(path), leaf) for path, leaf in jax.tree.leaves_with_path(tree)
    ]


def _as_leaf(values: PyTree) -> Array:
    if isinstance(values, jax.Array):
        return values
    if np.ma.is_masked(values):
        return as_float(values)
    values = np.asarray(values)
    # NetCDF files may hold the other byte order, which JAX refuses.
    return as_array(values.astype(values.dtype.newbyteorder("="), copy=False))


def _is_list_of_numbers(node: PyTree) -> bool:
    if not isinstance(node, list) or not node:
        return False
    return all(isinstance(item, numbers.Number) or _is_list_of_numbers(item) for item in node)
