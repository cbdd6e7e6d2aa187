"""Calling a user's model, with the key, forcing and carried part that it asks for."""

import inspect
import warnings
from collections.abc import Callable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

Model = Callable[..., PyTree]

# The keywords by which a model gets this cycle's forcing, and its member's carried part.
_EXTRAS = "forcing", "carried"

_NEEDS_A_NUMBER = jax.errors.TracerIntegerConversionError, jax.errors.ConcretizationTypeError
_NOT_JAX = jax.errors.TracerArrayConversionError, *_NEEDS_A_NUMBER


class AbstractWrapper(eqx.Module):
    """A model around another, which needs a key just if that one does.

    It is called as `(state, t0, t1, *, key=None, **extras)`, and hands all of that to `call`.
    """

    model: eqx.AbstractVar[Model]

    def _needs_key(self) -> bool:
        return needs_key(self.model)


def needs_key(model: Model) -> bool:
    """Whether it has a further argument with no default, apart from `forcing` and `carried`."""
    return _key_parameter(model) is not None


def call(
    model: Model,
    state: PyTree,
    t0: ArrayLike,
    t1: ArrayLike,
    key: PRNGKeyArray | None,
    **extras: PyTree,
) -> PyTree:
    """Advance one member, giving the model a key only if it wants one.

    `extras` are `forcing` and `carried`; one that is None is not passed on. The result is the
    state, or `(state, carried)` if `carried` is given.
    """
    keywords = {name: value for name, value in extras.items() if value is not None}
    _require_matching_extras(model, keywords)
    arguments = [state, t0, t1]
    parameter = _key_parameter(model)
    if parameter is not None:
        if key is None:
            raise ValueError(
                f"The model needs `{parameter.name}`: pass `key=jax.random.key(seed)`."
            )
        is_fourth = parameter in parameters_of(model)[3:4]
        if is_fourth and parameter.kind is not parameter.KEYWORD_ONLY:
            arguments.append(key)
        else:
            keywords[parameter.name] = key
    try:
        result = model(*arguments, **keywords)
    except TypeError as error:
        if not isinstance(error, _NOT_JAX) and "arrays are immutable" not in str(error):
            raise
        message = f"{_advice(error, model, arguments, keywords)} {str(error).splitlines()[0]}"
        raise TypeError(message).with_traceback(error.__traceback__) from None
    if "carried" in keywords and not (isinstance(result, tuple) and len(result) == 2):
        raise ValueError("A model that is given `carried` must return the pair (state, carried).")
    map_state(warn_of_low_precision, result, keywords)
    return result


def map_state(function: Callable[[PyTree], PyTree], result: PyTree, extras: Mapping) -> PyTree:
    """Apply `function` to the state that `call` returned for these extras, and to nothing else."""
    if extras.get("carried") is None:
        return function(result)
    state, carried = result
    return function(state), carried


def warn_of_low_precision(state: PyTree) -> None:
    """Warn if a model has returned a state in fewer bits than float32 has."""
    for leaf in jax.tree.leaves(state):
        is_real = eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)
        if is_real and leaf.dtype.itemsize < 4:
            warnings.warn(
                f"The model returns {leaf.dtype}, which rounds each value by up to "
                f"{float(jnp.finfo(leaf.dtype).eps) / 2:.2%}. Members closer than that collapse "
                "to one value, and the filter then ignores the observations. Keep the state in "
                "float32, and compute only its change in low precision.",
                stacklevel=2,
            )
            return


def _advice(error: TypeError, model: Model, arguments: list, keywords: dict) -> str:
    """What to do about a model that JAX could not trace."""
    stepped = (
        "use jaxda.SteppedModel(step, dt, steps), which takes a fixed number of steps in each "
        "cycle and has a gradient."
    )
    if _scans_at_known_times(model, arguments, keywords):
        return (
            f"The model's loop has a length that depends on t0 and t1, which are traced: {stepped}"
        )
    advice = (
        "The model is not written in JAX. Wrap it as jaxda.HostModel(model) to run it as it is, "
        "with no gradient."
    )
    if isinstance(error, _NEEDS_A_NUMBER):
        advice += f" If it is in JAX but for counting its steps from t0 and t1, {stepped}"
    return advice


def _scans_at_known_times(model: Model, arguments: list, keywords: dict) -> bool:
    state, _, _, *key = arguments
    try:
        program = jax.make_jaxpr(lambda: model(state, 0.0, 0.0, *key, **keywords))()
    except Exception:  # Whatever the model raises, the first error is the one to report.
        return False
    return "scan[" in str(program)


def parameters_of(model: Model) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(model).parameters.values())
    except (TypeError, ValueError):
        return []


def is_required(parameter: inspect.Parameter) -> bool:
    is_variadic = parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
    return parameter.default is parameter.empty and not is_variadic


def _key_parameter(model: Model) -> inspect.Parameter | None:
    if isinstance(model, AbstractWrapper):
        if not model._needs_key():
            return None
        return inspect.Parameter("key", inspect.Parameter.KEYWORD_ONLY)
    for parameter in parameters_of(model)[3:]:
        if is_required(parameter) and parameter.name not in _EXTRAS:
            return parameter
    return None


def _require_matching_extras(model: Model, extras: Mapping[str, PyTree]) -> None:
    parameters = parameters_of(model)
    by_name = {parameter.name: parameter for parameter in parameters[3:]}
    takes_any = not parameters or parameters[-1].kind is inspect.Parameter.VAR_KEYWORD
    for name in _EXTRAS:
        if name in extras and name not in by_name and not takes_any:
            raise ValueError(
                f"`{name}=` was given, but the model has no argument of that name. Write it as "
                f"model(state, t0, t1, {name})."
            )
        if name not in extras and name in by_name and is_required(by_name[name]):
            axis = "cycles" if name == "forcing" else "members"
            raise ValueError(
                f"The model has an argument `{name}`: pass `{name}=`, with a leading axis of "
                f"{axis}. If that argument is meant for a random key, name it `key`."
            )
