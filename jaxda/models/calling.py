"""Calling a user's model, with the key, forcing and carried part that it asks for."""

import contextlib
import inspect
from collections.abc import Callable, Iterator, Mapping

import equinox as eqx
import jax
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

Model = Callable[..., PyTree]

# The keywords by which a model gets this cycle's forcing, and its member's carried part.
_EXTRAS = "forcing", "carried"

_NOT_JAX = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
)


class AbstractWrapper(eqx.Module):
    """A model around another, which needs a key just if that one does.

    It is called as `(state, t0, t1, *, key=None, **extras)`, and hands all of that to `call`.
    """

    model: eqx.AbstractVar[Model]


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
        is_fourth = parameter in _parameters(model)[3:4]
        if is_fourth and parameter.kind is not parameter.KEYWORD_ONLY:
            arguments.append(key)
        else:
            keywords[parameter.name] = key
    with explaining_trace_errors():
        result = model(*arguments, **keywords)
    if "carried" in keywords and not (isinstance(result, tuple) and len(result) == 2):
        raise ValueError("A model that is given `carried` must return the pair (state, carried).")
    return result


def map_state(function: Callable[[PyTree], PyTree], result: PyTree, extras: Mapping) -> PyTree:
    """Apply `function` to the state that `call` returned for these extras, and to nothing else."""
    if extras.get("carried") is None:
        return function(result)
    state, carried = result
    return function(state), carried


@contextlib.contextmanager
def explaining_trace_errors() -> Iterator[None]:
    """Turn JAX's complaint about a model that it cannot trace into advice."""
    try:
        yield
    except TypeError as error:
        if not isinstance(error, _NOT_JAX) and "arrays are immutable" not in str(error):
            raise
        raise TypeError(
            "The model is not written in JAX. Wrap it as jaxda.HostModel(model) to run it as it "
            f"is, with no gradient. {str(error).splitlines()[0]}"
        ).with_traceback(error.__traceback__) from None


def _parameters(model: Model) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(model).parameters.values())
    except (TypeError, ValueError):
        return []


def _is_required(parameter: inspect.Parameter) -> bool:
    is_variadic = parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
    return parameter.default is parameter.empty and not is_variadic


def _key_parameter(model: Model) -> inspect.Parameter | None:
    if isinstance(model, AbstractWrapper):
        if not needs_key(model.model):
            return None
        return inspect.Parameter("key", inspect.Parameter.KEYWORD_ONLY)
    for parameter in _parameters(model)[3:]:
        if _is_required(parameter) and parameter.name not in _EXTRAS:
            return parameter
    return None


def _require_matching_extras(model: Model, extras: Mapping[str, PyTree]) -> None:
    parameters = _parameters(model)
    by_name = {parameter.name: parameter for parameter in parameters[3:]}
    takes_any = not parameters or parameters[-1].kind is inspect.Parameter.VAR_KEYWORD
    for name in _EXTRAS:
        if name in extras and name not in by_name and not takes_any:
            raise ValueError(
                f"`{name}=` was given, but the model has no argument of that name. Write it as "
                f"model(state, t0, t1, {name})."
            )
        if name not in extras and name in by_name and _is_required(by_name[name]):
            axis = "cycles" if name == "forcing" else "members"
            raise ValueError(
                f"The model has an argument `{name}`: pass `{name}=`, with a leading axis of "
                f"{axis}. If that argument is meant for a random key, name it `key`."
            )
