"""Calling a user's model: with a key if it wants one, and on the host if it is not in JAX."""

import inspect
from collections.abc import Callable
from typing import final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

Model = Callable[..., PyTree]

_NOT_JAX = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
)


class AbstractWrapper(eqx.Module):
    """A model around another, which needs a key just if that one does."""

    model: eqx.AbstractVar[Model]


def _key_parameter(model: Model) -> inspect.Parameter | None:
    try:
        parameters = list(inspect.signature(model).parameters.values())
    except (TypeError, ValueError):
        return None
    if isinstance(model, AbstractWrapper):
        return parameters[-1] if needs_key(model.model) else None
    required = [p for p in parameters[3:] if p.default is p.empty and "VAR" not in p.kind.name]
    return required[0] if required else None


def needs_key(model: Model) -> bool:
    """Whether it has a fourth argument with no default."""
    return _key_parameter(model) is not None


def call(
    model: Model, state: PyTree, t0: ArrayLike, t1: ArrayLike, key: PRNGKeyArray | None
) -> PyTree:
    parameter = _key_parameter(model)
    if parameter is not None and key is None:
        raise ValueError(f"The model needs `{parameter.name}`: pass `key=jax.random.key(seed)`.")
    try:
        if parameter is None:
            return model(state, t0, t1)
        if parameter.kind is parameter.KEYWORD_ONLY:
            return model(state, t0, t1, **{parameter.name: key})
        return model(state, t0, t1, key)
    except TypeError as error:
        if not isinstance(error, _NOT_JAX) and "arrays are immutable" not in str(error):
            raise
        raise TypeError(
            "The model is not written in JAX. Wrap it as jaxda.HostModel(model) to run it as it "
            f"is, with no gradient. {str(error).splitlines()[0]}"
        ).with_traceback(error.__traceback__) from None


@final
class HostModel(AbstractWrapper):
    """Runs a model that is not in JAX, such as one in NumPy, a member at a time.

    There is no gradient through it.

    Attributes:
        model: `(state, t0, t1) -> state` on a flat NumPy array, which it may change in place. A
            fourth argument with no default gets a `numpy.random.Generator` of its own.
    """

    model: Model = eqx.field(static=True)

    def __call__(
        self, state: Array, t0: ArrayLike, t1: ArrayLike, *, key: PRNGKeyArray | None = None
    ) -> Array:
        shape = jax.ShapeDtypeStruct(state.shape, state.dtype)

        def run(bits: Array, times: Array, seed: Array | None) -> np.ndarray:
            own = np.array(bits).view(shape.dtype).reshape(shape.shape)
            start, end = np.array(times).view(time_type).ravel().tolist()
            generator = None if seed is None else np.random.default_rng(np.asarray(seed))
            result = call(self.model, own, start, end, generator) if end != start else own  # pyright: ignore[reportArgumentType]
            if np.shape(result) != shape.shape:
                raise ValueError(
                    f"The model must return shape {shape.shape}, not {np.shape(result)}."
                )
            return np.ascontiguousarray(result, shape.dtype).view(np.uint8).reshape(bits.shape)

        # As bytes: the callback's thread would narrow float64 that a context manager allowed.
        times = jax.numpy.array([t0, t1], float)
        time_type = times.dtype
        bits, times = (jax.lax.bitcast_convert_type(x, np.uint8) for x in (state, times))
        seed = None if key is None else jax.random.key_data(key)
        result = jax.pure_callback(run, bits, bits, times, seed, vmap_method="sequential")
        return jax.lax.bitcast_convert_type(result, shape.dtype) + _no_gradient(state)


@jax.custom_jvp
def _no_gradient(state: Array) -> Array:
    return jax.numpy.zeros_like(state)


@_no_gradient.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    raise ValueError("There is no gradient through a HostModel; write the model in JAX for that.")
