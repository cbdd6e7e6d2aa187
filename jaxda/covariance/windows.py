"""A target, evaluated on one window of one field, for a state that is not in memory."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ..foundation.ensemble import CentredEnsemble
from ..localization.layout import FieldWindow, StateLayout
from .patterns import AbstractPatterns, checked_patterns
from .snapshots import LowRankTarget, StoredPatterns, patterns_of
from .targets import AbstractTarget, Memory, remember, start_memory


class WindowFrame(NamedTuple):
    """Where a window is: in which field, and how near to its edges."""

    name: str
    position: int
    field_count: int
    has_rows: bool  # False on a mesh
    halo: int  # cells on every side, which are dropped from the results
    ends: np.ndarray | None = None  # as in `FieldWindow`; an array, so windows share a kernel


class WindowFactors(NamedTuple):
    """Each array ends in (levels, columns), and is 0 on land."""

    parts: list[Array]  # the patterns of each part, not yet scaled
    variance: Array  # of the ensemble
    remembered: Memory  # the entries that have a value for each cell
    size: Array  # how many of the cells are wet


def without_state_arrays(filter: PyTree) -> tuple[PyTree, dict[str, np.ndarray]]:
    """The filter with nothing of the state's size in its target, and the patterns taken out."""
    taken: dict[str, np.ndarray] = {}

    def replace(node: PyTree) -> PyTree:
        if isinstance(node, LowRankTarget):
            entry = f"given patterns {len(taken)}"
            taken[entry] = np.asarray(patterns_of(node))
            return StoredPatterns(entry)
        return None if isinstance(node, StateLayout) else node

    is_replaced = lambda node: isinstance(node, LowRankTarget | StateLayout)  # noqa: E731
    return jax.tree.map(replace, filter, is_leaf=is_replaced), taken


def has_patterns(target: AbstractTarget | None) -> bool:
    return target is not None and all(isinstance(p, AbstractPatterns) for p in target._parts())


def halo_of(target: AbstractTarget) -> int:
    return max(part.halo() for part in target._parts() if isinstance(part, AbstractPatterns))


def evaluate_on_window(
    target: AbstractTarget,
    frame: WindowFrame,
    forecast: CentredEnsemble,
    wet: Bool[Array, "levels ..."],
    memory: Memory,
) -> WindowFactors:
    """The forecast and the memory are flat, over the cells of `wet`, and are 0 on land."""
    remembered = remember(target, forecast, memory)

    def on_grid(values: Array) -> Array:
        return values.reshape(*values.shape[:-1], *wet.shape) if values.ndim else values

    def without_halo(gridded: Float[Array, "..."]) -> Array:
        inner = [slice(frame.halo, size - frame.halo) for size in wet.shape[1:]]
        cropped = jnp.where(wet, gridded, 0)[..., *inner]
        leading = cropped.shape[: cropped.ndim - len(inner)]
        return cropped.reshape(*leading, math.prod(cropped.shape[len(leading) :]))

    window = FieldWindow(
        frame.name,
        frame.position,
        frame.field_count,
        on_grid(forecast.mean),
        on_grid(forecast.anomalies),
        forecast.count,
        wet,
        {name: on_grid(values) for name, values in (memory | remembered).items()},
        # A periodic edge has been crossed already, in reading the halo.
        (None,) * (wet.ndim - 1) if frame.has_rows else None,
        None if frame.ends is None else jnp.asarray(frame.ends),
    )
    kept = start_memory(target, (2, 1), float)
    parts = [part for part in target._parts() if isinstance(part, AbstractPatterns)]
    return WindowFactors(
        [without_halo(checked_patterns(part, window)) for part in parts],
        without_halo(on_grid(forecast.variance())),
        {
            name: without_halo(on_grid(x))
            for name, x in (memory | remembered).items()
            if x.ndim and name in kept
        },
        without_halo(wet).sum(),
    )
