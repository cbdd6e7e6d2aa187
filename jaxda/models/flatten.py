"""Models whose state is a shaped field or a pytree of them."""

import math
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from ..foundation.arrays import COMPLEX_ADVICE, LAYOUT
from .calling import AbstractWrapper, Model, call, map_state


@final
class FlatModel(AbstractWrapper):
    """Presents a model of a shaped or nested state as a model of a flat one.

    Args:
        model: a callable `(state, t0, t1) -> state` on pytrees shaped as `like`.
        like: one such state. Only its structure and shapes are kept. All of it is analysed, so
            counters, keys and complex arrays belong in the `carried` of `assimilate`.
    """

    model: Model
    _structure: PyTree = eqx.field(static=True)
    _shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    def __init__(self, model: Model, like: PyTree) -> None:
        self.model = model
        leaves, self._structure = jax.tree.flatten(like)
        for path, leaf in jax.tree.leaves_with_path(like):
            _require_real(f"like{jax.tree_util.keystr(path)}", leaf)
        self._shapes = tuple(np.shape(leaf) for leaf in leaves)

    def __call__(
        self,
        state: Array,
        t0: ArrayLike,
        t1: ArrayLike,
        *,
        key: PRNGKeyArray | None = None,
        **extras: PyTree,
    ) -> PyTree:
        result = call(self.model, self.unflatten(state), t0, t1, key, **extras)
        return map_state(self.flatten, result, extras)

    def flatten(self, tree: PyTree) -> Array:
        """A pytree as (..., state). Leading axes, such as members, are kept."""
        columns = []
        for leaf, shape in zip(self._structure.flatten_up_to(tree), self._shapes, strict=True):
            leading = np.shape(leaf)[: np.ndim(leaf) - len(shape)]
            if np.shape(leaf) != leading + shape:
                raise ValueError(f"A field has shape {np.shape(leaf)}, but must end in {shape}.")
            columns.append(jnp.reshape(leaf, (*leading, math.prod(shape))))
        return jnp.concatenate(columns, -1)

    def unflatten(self, state: Array) -> PyTree:
        """An array (..., state) as a pytree. Leading axes, such as members or cycles, are kept."""
        ends = np.cumsum([math.prod(shape) for shape in self._shapes])
        if state.shape[-1] != ends[-1]:
            raise ValueError(
                f"The model's state has {ends[-1]} values, but got shape {state.shape}; {LAYOUT}."
            )
        pieces = zip(jnp.split(state, ends[:-1], -1), self._shapes, strict=True)
        return self._structure.unflatten([x.reshape(x.shape[:-1] + shape) for x, shape in pieces])

    @property
    def groups(self) -> np.ndarray:
        """Which field each entry of the flat state belongs to, for `DiagonalTarget(groups=)`."""
        return np.repeat(np.arange(len(self._shapes)), [math.prod(s) for s in self._shapes])


def _require_real(name: str, leaf: PyTree) -> None:
    dtype = leaf.dtype if hasattr(leaf, "dtype") else np.asarray(leaf).dtype
    if jnp.issubdtype(dtype, jnp.complexfloating):
        raise ValueError(f"`{name}` is complex. {COMPLEX_ADVICE}")
    if not jnp.issubdtype(dtype, jnp.floating):
        raise ValueError(
            f"`{name}` holds integers ({dtype}), which an analysis would change as if they were "
            "floats. Pass a counter, mask or random key as `carried=`, which is never analysed. "
            "If it is a field to analyse, give it a floating dtype."
        )
