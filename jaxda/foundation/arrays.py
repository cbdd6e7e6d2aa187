"""Turning what users pass into arrays, and keeping their precision."""

import functools
import warnings
from collections.abc import Callable
from typing import ParamSpec, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, DTypeLike, PyTree
from numpy.typing import ArrayLike as NumPyArrayLike

Tree = TypeVar("Tree")
Arguments = ParamSpec("Arguments")

# What a user may pass for an array: numbers, nested lists, or an array of any library.
Values: TypeAlias = ArrayLike | NumPyArrayLike

LAYOUT = "an ensemble is laid out (members, state)"
COMPLEX_ADVICE = (
    "An analysis works on real grid values. Let the model take and return those, and keep its "
    "spectral or complex state in `carried=`, which is never analysed."
)


def is_traced(*trees: PyTree) -> bool:
    """Whether any leaf has no value yet, because it is inside `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(trees))


def as_array(value: Values) -> Array:
    """A JAX array that stays concrete inside `jit` if `value` is, so that it can be checked."""
    if isinstance(value, jax.Array):
        return value
    with jax.ensure_compile_time_eval():
        return jnp.asarray(value)


def as_float(value: Values) -> Array:
    """A floating array. Masked entries become NaN."""
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(np.result_type(value.dtype, np.float32)), np.nan)
    if not isinstance(value, jax.Array) and not is_traced(value):
        value = np.asarray(value)
        if value.dtype.kind not in "biufV":
            raise ValueError(f"Expected real numbers, but got values of type {value.dtype}.")
        native = value.dtype.newbyteorder("=") if value.dtype.kind in "fV" else float
        value = value.astype(native, copy=False)
    array = as_array(value)
    if jnp.iscomplexobj(array):
        raise ValueError("Expected real numbers, but got complex ones.")
    floating = jnp.issubdtype(array.dtype, jnp.floating)
    dtype = jnp.promote_types(array.dtype, jnp.float32) if floating else jnp.result_type(float)
    # A weakly typed scalar would compile a second kernel.
    if array.dtype == dtype and not array.weak_type:
        return array
    with jax.ensure_compile_time_eval():
        return jnp.asarray(array, dtype)


def as_optional_float(value: Values | None) -> Array | None:
    return None if value is None else as_float(value)


def as_data(value: Values, name: str) -> Array:
    """Like `as_float`, and warns if float64 data is about to lose half its digits."""
    array = as_float(value)
    if getattr(value, "dtype", None) == np.float64 and array.dtype != np.float64:
        warnings.warn(
            f"The float64 {name} will be narrowed to float32. To keep float64, call "
            'jax.config.update("jax_enable_x64", True) when the program starts.',
            stacklevel=4,
        )
    return array


def as_ensemble(value: Values, fewest: int = 2) -> Array:
    if "complex" in str(getattr(value, "dtype", "")):
        raise ValueError(f"Expected real numbers, but the ensemble is complex. {COMPLEX_ADVICE}")
    ensemble = as_data(value, "ensemble")
    if ensemble.ndim != 2 or ensemble.shape[0] < fewest or ensemble.shape[1] < 1:
        raise ValueError(
            f"The ensemble has shape {ensemble.shape}, but {LAYOUT} with at least {fewest} members."
        )
    return ensemble


def require_range(name: str, value: Array, low: float, high: float = np.inf) -> None:
    """Refuse a setting outside (low, ∞) or [low, high], if its value is known yet."""
    if is_traced(value):
        return
    known = np.asarray(value)
    bounded = np.isfinite(high)
    inside = (known >= low) & (known <= high) if bounded else known > low
    if not inside.all():
        allowed = f"between {low:g} and {high:g}" if bounded else f"above {low:g}"
        raise ValueError(f"The {name} must be {allowed}, but is {known[~inside][0]:g}.")


def require_count(name: str, value: object, least: int) -> None:
    if not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"`{name}` must be a whole number, at least {least}, but is {value!r}.")


def floats_as_arrays(tree: Tree) -> Tree:
    """Python floats would be compiled in as constants; as arrays they can change."""
    return jax.tree.map(lambda leaf: as_float(leaf) if isinstance(leaf, float) else leaf, tree)


def cast(tree: Tree, dtype: DTypeLike) -> Tree:
    """Give every floating leaf the same dtype."""

    def convert(leaf: PyTree) -> PyTree:
        floating = eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)
        return jnp.asarray(leaf, dtype) if floating else leaf

    return jax.tree.map(convert, tree)


def full_precision(function: Callable[Arguments, Tree]) -> Callable[Arguments, Tree]:
    """Trace `function` with exact matrix products: GPUs and TPUs round them by default."""

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Tree:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return wrapped


def mean_of_rows(rows: Array) -> Array:
    """rows.mean(0), as a product: XLA's CPU sum over a leading axis is several times slower."""
    return jnp.full(len(rows), 1 / len(rows), rows.dtype) @ rows


def take_columns(rows: Array, columns: Array) -> Array:
    """rows[:, columns], clipped, gathered row by row so that XLA does not transpose the result."""
    columns_by_row = jnp.broadcast_to(columns, (len(rows), len(columns)))
    return jnp.take_along_axis(rows, columns_by_row, 1, mode="clip")


def safe_sqrt(value: Array) -> Array:
    """√value, with derivative 0 instead of ∞ at 0."""
    positive = value > 0
    return jnp.where(positive, jnp.sqrt(jnp.where(positive, value, 1)), 0)


def safe_reciprocal(value: Array) -> Array:
    """1/value where value is positive, and 0 elsewhere."""
    positive = value > 0
    return jnp.where(positive, 1 / jnp.where(positive, value, 1), 0)


def round_up(count: int, least: int = 8) -> int:
    """Round a count up by at most about an eighth, so that similar sizes share one kernel."""
    grain = max(least, 1 << max(0, int(count).bit_length() - 4))
    return -(-max(int(count), 1) // grain) * grain


def with_zero_row(rows: Array) -> Array:
    """One more row, for the padding of an index table to point at."""
    return jnp.concatenate([rows, jnp.zeros_like(rows[:1])])


def usual_precision() -> str:
    """Name the widest float that JAX allows; on a TPU, which has no native float64, float32."""
    return "float32" if jax.default_backend() == "tpu" else jnp.result_type(float).name
