"""Running a model that is not written in JAX, on the host."""

from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from .calling import AbstractWrapper, Model, call, map_state


@final
class HostModel(AbstractWrapper):
    """Runs a model that is not in JAX, such as one in NumPy, a member at a time.

    There is no gradient through it.

    Attributes:
        model: `(state, t0, t1) -> state` on a flat NumPy array, which it may change in place. A
            fourth argument with no default gets a `numpy.random.Generator` of its own. `forcing`
            and `carried` reach it as NumPy arrays.
    """

    model: Model = eqx.field(static=True)

    def __call__(
        self,
        state: Array,
        t0: ArrayLike,
        t1: ArrayLike,
        *,
        key: PRNGKeyArray | None = None,
        **extras: PyTree,
    ) -> PyTree:
        inputs = jax.tree.map(jnp.asarray, (state, jnp.array([t0, t1], float), extras))
        input_types = jax.eval_shape(lambda: inputs)
        has_carried = extras.get("carried") is not None

        def evolving(inputs: tuple) -> PyTree:
            state, _, extras = inputs
            return (state, extras["carried"]) if has_carried else state

        def run(input_bytes: PyTree, seed: Array | None) -> PyTree:
            host_inputs = jax.tree.map(_from_bytes_on_host, input_bytes, input_types)
            member, times, host_extras = host_inputs
            start, end = times.tolist()
            result = evolving(host_inputs)
            if end != start:
                generator = None if seed is None else np.random.default_rng(np.asarray(seed))
                result = call(self.model, member, start, end, generator, **host_extras)  # pyright: ignore[reportArgumentType]
            return jax.tree.map(_to_bytes_on_host, evolving(input_types), result)

        # As bytes: the callback's thread would narrow float64 that a context manager allowed.
        input_bytes = jax.tree.map(_to_bytes, inputs)
        seed = None if key is None else jax.random.key_data(key)
        result_bytes = jax.pure_callback(
            run, evolving(input_bytes), input_bytes, seed, vmap_method="sequential"
        )
        result = jax.tree.map(_from_bytes, result_bytes, evolving(input_types))
        return map_state(lambda advanced: advanced + _no_gradient(state), result, extras)


def _to_bytes(values: Array) -> Array:
    if jnp.issubdtype(values.dtype, jax.dtypes.prng_key):
        raise ValueError(
            "A HostModel cannot be handed a JAX key in `carried` or `forcing`. Give it a further "
            "argument, which gets a NumPy generator for each member and cycle."
        )
    return values.ravel().view(np.uint8)


def _from_bytes(raw: Array, like: jax.ShapeDtypeStruct) -> Array:
    return raw.view(like.dtype).reshape(like.shape)


def _from_bytes_on_host(raw: Array, like: jax.ShapeDtypeStruct) -> np.ndarray:
    return np.array(raw).view(like.dtype).reshape(like.shape)


def _to_bytes_on_host(like: jax.ShapeDtypeStruct, values: np.ndarray) -> np.ndarray:
    if np.shape(values) != like.shape:
        raise ValueError(f"The model must return shape {like.shape}, not {np.shape(values)}.")
    if np.dtype(like.dtype).kind != "f":
        # A counter that came back as a fraction must not be cut to a whole number unnoticed.
        values = np.asarray(values).astype(like.dtype, casting="same_kind")
    return np.ascontiguousarray(values, like.dtype).ravel().view(np.uint8)


@jax.custom_jvp
def _no_gradient(state: Array) -> Array:
    return jnp.zeros_like(state)


@_no_gradient.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    raise ValueError("There is no gradient through a HostModel; write the model in JAX for that.")
