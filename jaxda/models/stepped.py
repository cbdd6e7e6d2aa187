"""A model made from a function that takes one time step."""

import datetime
import inspect
from collections.abc import Callable
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from ..foundation.arrays import as_float, is_traced, require_count
from .calling import AbstractWrapper, Model, is_required, parameters_of, warn_of_low_precision

# What a step may ask for, by the names of its arguments after the state.
_STEP_ARGUMENTS = "t", "dt", "key", "forcing", "carried"
# A cycle may miss its whole number of steps by this fraction of one, besides rounding.
_STEP_TOLERANCE = 1e-3


@final
class SteppedModel(AbstractWrapper):
    """A differentiable model that calls `step` a fixed number of times in each cycle.

    Every cycle must last `steps × dt`, or no time at all. Other times are refused if they are known
    before the run, and give NaN if they are not. The gradient keeps one state for each step.

    Args:
        step: `step(state) -> state` in JAX, on an array or a pytree. It also gets any of `t` (the
            time at its start), `dt`, `key` (a new one each step), `forcing` and `carried` that it
            names as arguments. With `carried` it returns `(state, carried)`.
        dt: the length of one step; a number, or a duration, which is taken in seconds.
        steps: how many make one cycle.
    """

    model: Callable[..., PyTree]
    dt: float = eqx.field(static=True)
    steps: int = eqx.field(static=True)

    def __init__(
        self,
        step: Callable[..., PyTree],
        dt: float | datetime.timedelta | np.timedelta64,
        steps: int,
    ) -> None:
        if isinstance(dt, datetime.timedelta | np.timedelta64):
            dt = float(np.timedelta64(dt) / np.timedelta64(1, "s"))
        if not 0 < dt < np.inf:
            raise ValueError(f"The time step `dt` must be above 0, but is {dt}.")
        require_count("steps", steps, 1)
        for parameter in parameters_of(step)[1:]:
            if is_required(parameter) and parameter.name not in _STEP_ARGUMENTS:
                raise ValueError(
                    f"The step has an argument `{parameter.name}`, but after the state it can "
                    f"only be given {', '.join(_STEP_ARGUMENTS)}."
                )
        self.model = step
        self.dt = float(dt)
        self.steps = int(steps)

    def __call__(
        self,
        state: PyTree,
        t0: ArrayLike,
        t1: ArrayLike,
        *,
        key: PRNGKeyArray | None = None,
        **extras: PyTree,
    ) -> PyTree:
        start = as_float(t0)
        end = as_float(t1)
        self._require_fitting(start, end)
        extras = {name: value for name, value in extras.items() if value is not None}
        has_carried = "carried" in extras

        def one_step(current: PyTree, number: Array) -> tuple[PyTree, None]:
            offered = extras | {"t": start + number.astype(start.dtype) * self.dt, "dt": self.dt}
            if key is not None:
                offered["key"] = jax.random.fold_in(key, number)
            state = current
            if has_carried:
                state, offered["carried"] = current
            result = self.model(state, **self._chosen(offered))
            warn_of_low_precision(result[0] if has_carried else result)
            return jax.tree.map(_in_precision_of, result, current), None

        first = jax.tree.map(jnp.asarray, (state, extras["carried"]) if has_carried else state)
        last, _ = jax.lax.scan(jax.checkpoint(one_step), first, jnp.arange(self.steps))
        fits = self._fits(start, end)

        def checked(before: Array, after: Array) -> Array:
            if eqx.is_inexact_array(after):
                after = jnp.where(fits, after, jnp.nan)
            return jnp.where(end == start, before, after)

        return jax.tree.map(checked, first, last)

    def _needs_key(self) -> bool:
        return any(p.name == "key" and is_required(p) for p in parameters_of(self.model)[1:])

    def _chosen(self, offered: dict[str, PyTree]) -> dict[str, PyTree]:
        """The arguments that the step asks for."""
        wanted: dict[str, inspect.Parameter] = {p.name: p for p in parameters_of(self.model)[1:]}
        for name in _STEP_ARGUMENTS:
            if name in wanted and is_required(wanted[name]) and name not in offered:
                raise ValueError(f"The step has an argument `{name}`: pass `{name}=`.")
        for name in "forcing", "carried":
            if name in offered and name not in wanted:
                raise ValueError(f"`{name}=` was given, but the step has no argument of that name.")
        return {name: value for name, value in offered.items() if name in wanted}

    def _fits(self, start: Array | np.ndarray, end: Array | np.ndarray) -> Array | np.ndarray:
        span = end - start
        rounding = np.finfo(span.dtype).eps * (abs(start) + abs(end))
        is_whole = abs(span - self.steps * self.dt) <= _STEP_TOLERANCE * self.dt + rounding
        return is_whole | (span == 0)

    def _require_fitting(self, starts: ArrayLike, ends: ArrayLike) -> None:
        if is_traced(starts, ends):
            return
        starts = np.atleast_1d(np.asarray(starts))
        ends = np.atleast_1d(np.asarray(ends))
        misfits = np.flatnonzero(~self._fits(starts, ends))
        if misfits.size:
            cycle = misfits[0]
            raise ValueError(
                f"The SteppedModel takes {self.steps} steps of {self.dt:g}, which last "
                f"{self.steps * self.dt:g}, but the forecast from {starts[cycle]:g} to "
                f"{ends[cycle]:g} lasts {ends[cycle] - starts[cycle]:g}. Change `steps`, or fill "
                "a gap in the times with cycles whose observations are NaN."
            )


def require_whole_steps(model: Model, times: Array, t0: Array) -> None:
    """Refuse times, if they are known, that do not suit a `SteppedModel` within `model`."""
    if is_traced(times, t0):
        return
    starts = np.append(np.asarray(t0, times.dtype), np.asarray(times)[:-1])
    for part in jax.tree.leaves(model, is_leaf=lambda part: isinstance(part, SteppedModel)):
        if isinstance(part, SteppedModel):
            part._require_fitting(starts, times)


def _in_precision_of(new: Array, old: Array) -> Array:
    """A float64 coefficient must not widen a float32 state from one step to the next."""
    are_real = all(jnp.issubdtype(jnp.result_type(x), jnp.floating) for x in (new, old))
    return jnp.asarray(new, old.dtype) if are_real else new
