"""A model of named fields."""

from collections.abc import Mapping
from typing import final

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from ..models.calling import AbstractWrapper, Model, call, map_state
from .space import StateSpace


@final
class FieldModel(AbstractWrapper):
    """Presents a model of named fields as a model of the flat state of a `StateSpace`.

    Attributes:
        model: `(fields, t0, t1) -> fields`, on a dictionary of one member's arrays by variable
            name, shaped as in the dataset. On land it receives what the dataset held there, and
            what it returns there is ignored.
        space: a `StateSpace`.
    """

    model: Model
    space: StateSpace

    def __check_init__(self) -> None:
        if not callable(self.model) or not isinstance(self.space, StateSpace):
            raise ValueError("FieldModel takes a callable model, and then a StateSpace.")

    def __call__(
        self,
        state: Array,
        t0: ArrayLike,
        t1: ArrayLike,
        *,
        key: PRNGKeyArray | None = None,
        **extras: PyTree,
    ) -> PyTree:
        result = call(self.model, self.space.unflatten(state), t0, t1, key, **extras)
        return map_state(lambda fields: flat_result(self.space, fields), result, extras)


def flat_result(space: StateSpace, fields: PyTree) -> Array:
    """What a model returned, as a flat state. A narrow type is kept, so that the run can warn."""
    if not isinstance(fields, Mapping):
        raise ValueError(
            f"The model must return a dictionary with {', '.join(space.spans)}, but returned "
            f"{type(fields).__name__}."
        )
    state = space.flatten(fields)
    dtypes = [jnp.result_type(fields[name]) for name in space.spans]
    halves = [dtype for dtype in dtypes if dtype in (jnp.bfloat16, jnp.float16)]
    return state.astype(halves[0]) if halves else state


@final
class DatasetModel(AbstractWrapper):
    """A `FieldModel` for members that hold more than their state.

    Its `carried` has three entries. "variables" are those that are not analysed, such as counters,
    which the model gets and returns among its fields. "land" is what each member held outside the
    state, where members differ there. "model" is the model's own `carried`, or None.
    """

    model: Model
    space: StateSpace

    def __call__(
        self,
        state: Array,
        t0: ArrayLike,
        t1: ArrayLike,
        *,
        carried: dict[str, PyTree],
        key: PRNGKeyArray | None = None,
        **extras: PyTree,
    ) -> tuple[Array, dict[str, PyTree]]:
        fields = self.space.unflatten(state, land=carried["land"]) | carried["variables"]
        result = call(self.model, fields, t0, t1, key, carried=carried["model"], **extras)
        fields, of_model = (result, None) if carried["model"] is None else result
        state = flat_result(self.space, fields)
        variables = {name: fields.get(name, x) for name, x in carried["variables"].items()}
        return state, {"variables": variables, "land": carried["land"], "model": of_model}
