"""A model whose chosen leaves are part of its state."""

import math
from collections.abc import Mapping, Sequence
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from ..foundation.arrays import Values, as_ensemble, as_float, floats_as_arrays, require_range
from ..foundation.bounds import Limits, require_inside
from .calling import AbstractWrapper, Model, call, map_state


@final
class AugmentedModel(AbstractWrapper):
    """Estimates parameters with the state. Each member is its state, then its own parameters.

    Give it to `assimilate` with the ensemble from `augment`. The filter, the operator and the model
    noise are those of the plain state. A leaf with one value for each state point is localized as
    the state is, and any other is not localized.

    Args:
        model: an Equinox module, or any callable pytree.
        leaves: the names of its floating leaves to estimate, such as ["forcing"].
        bounds: (low, high) for a name; either may be None. The analysis then works on its
            logarithm or logit.
        floor: a parameter's spread is kept above this fraction of its first spread.
    """

    model: Model
    floor: Array
    _names: tuple[str, ...] = eqx.field(static=True)
    _positions: tuple[int, ...] = eqx.field(static=True)
    _bounds: tuple[tuple[float, float], ...] = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        leaves: Sequence[str],
        *,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        floor: Values = 0.05,
    ) -> None:
        self.model, self.floor, bounds = floats_as_arrays(model), as_float(floor), bounds or {}
        self._names = (leaves,) if isinstance(leaves, str) else tuple(dict.fromkeys(leaves))
        if not self._names or set(bounds) - set(self._names):
            raise ValueError("Name at least one leaf, and give bounds only for those named.")
        require_range("floor", self.floor, 0, 1)
        self._positions = tuple(_position(self.model, name) for name in self._names)
        self._bounds = tuple(
            (-math.inf if low is None else float(low), math.inf if high is None else float(high))
            for low, high in (bounds.get(name, (None, None)) for name in self._names)
        )

    def augment(
        self, ensemble: Values, parameters: Mapping[str, Values]
    ) -> Float[Array, "members joint"]:
        """Join the members to their first parameters: for each name, (members, *its shape)."""
        columns = [as_ensemble(ensemble)]
        members = len(columns[0])
        if set(parameters) != set(self._names):
            raise ValueError(f"Give the members' values of {', '.join(self._names)}, and no more.")
        for name, shape, (low, high) in zip(self._names, shapes(self), self._bounds, strict=True):
            values = as_float(parameters[name])
            if values.shape != (members, *shape):
                raise ValueError(f"{name} must have shape {(members, *shape)}, not {values.shape}.")
            require_inside(name, values, (as_float(low), as_float(high)))
            columns.append(values.reshape(members, -1).astype(columns[0].dtype))
        return jnp.hstack(columns)

    def split(self, joint: Values) -> tuple[Array, dict[str, Array]]:
        """The state and the parameters by name, of a member, an ensemble or a series of means."""
        joint, parameters = as_float(joint), {}
        size = start = joint.shape[-1] - len(limits(self)[0])
        if size < 1:
            raise ValueError("The members lack their parameters; build them with `augment`.")
        for name, shape in zip(self._names, shapes(self), strict=True):
            own = joint[..., start : (start := start + math.prod(shape))]
            parameters[name] = own.reshape((*joint.shape[:-1], *shape))
        return joint[..., :size], parameters

    def __call__(
        self,
        state: Array,
        t0: ArrayLike,
        t1: ArrayLike,
        *,
        key: PRNGKeyArray | None = None,
        **extras: PyTree,
    ) -> PyTree:
        plain_state, parameters = self.split(state)
        leaves, tree = jax.tree.flatten(self.model)
        for position, value in zip(self._positions, parameters.values(), strict=True):
            leaves[position] = value
        result = call(tree.unflatten(leaves), plain_state, t0, t1, key, **extras)

        def with_parameters(advanced: Array) -> Array:
            return jnp.concatenate([advanced, state[len(plain_state) :]])

        return map_state(with_parameters, result, extras)


def shapes(model: AugmentedModel) -> list[tuple[int, ...]]:
    leaves = jax.tree.leaves(model.model)
    return [leaves[position].shape for position in model._positions]


def limits(model: AugmentedModel) -> Limits:
    low, high = np.repeat(model._bounds, [math.prod(shape) for shape in shapes(model)], 0).T
    return as_float(low), as_float(high)


def _position(model: Model, name: str) -> int:
    paths = {
        jax.tree_util.keystr(path, simple=True, separator="."): position
        for position, (path, value) in enumerate(jax.tree.leaves_with_path(model))
        if eqx.is_inexact_array(value)
    }
    found = [path for path in paths if f".{path}".endswith(f".{name}")]
    if len(found) != 1:
        raise ValueError(
            f"The name {name!r} must fit one floating leaf of the model, which has "
            f"{', '.join(found or paths) or 'none: make it an equinox.Module'}."
        )
    return paths[found[0]]
