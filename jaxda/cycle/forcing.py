"""Data that drive the model, with one row for each cycle."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..foundation.arrays import Values, is_traced
from ..inflation.base import Memory
from .stacked import as_arrays, named_leaves


def as_forcing(forcing: PyTree, cycles: int, first_cycle: Values = 0) -> PyTree:
    """The user's forcing as arrays with exactly one row for each cycle; None if there is none."""
    if forcing is None:
        return None
    forcing = as_arrays(forcing, "forcing")
    is_resumed = not is_traced(first_cycle) and first_cycle != 0
    for name, leaf in named_leaves(forcing, "forcing"):
        if leaf.ndim == 0 or len(leaf) < cycles:
            raise ValueError(
                f"`{name}` has shape {leaf.shape}, but needs a row for each of the {cycles} "
                "cycles: the run would go past its end. Keep what never changes in the model."
            )
        if is_resumed and len(leaf) > cycles:
            raise ValueError(
                f"`{name}` has {len(leaf)} rows for {cycles} cycles. A resumed run takes only "
                "the rows of its own cycles, as it does of the observations."
            )
    return rows_of(forcing, slice(cycles))


def rows_of(forcing: PyTree, cycles: Array | np.ndarray | slice | int) -> PyTree:
    """The forcing of one cycle, or of several."""
    return jax.tree.map(lambda leaf: leaf[cycles], forcing)


def remember_forcing(rows: PyTree) -> Memory:
    """The forcing of a window's earlier cycles, under the names that a run's memory gives it."""
    leaves = jax.tree.leaves(rows)
    return {_memory_name(number): leaf for number, leaf in enumerate(leaves) if len(leaf)}


def window_forcing(memory: Memory, newest: PyTree) -> PyTree:
    """The forcing of every cycle in a window, oldest first, for a method that runs them again."""
    leaves, structure = jax.tree.flatten(newest)
    windows = []
    for number, leaf in enumerate(leaves):
        rows = leaf[None]
        # A window of one cycle remembers nothing.
        if _memory_name(number) in memory:
            rows = jnp.concatenate([memory[_memory_name(number)], rows])
        windows.append(rows)
    return structure.unflatten(windows)


def _memory_name(number: int) -> str:
    return f"window_forcing_{number}"
