"""What went wrong in compiled code, carried as data and raised afterwards."""

import enum
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from .arrays import LAYOUT, is_traced

Result = TypeVar("Result")


class AssimilationError(RuntimeError):
    """A numerical failure. The message names the cause and, in a run, the cycle."""


class Cause(enum.IntEnum):
    """The values of `Status.code`. Those that start with `BAD_` are faults in the input."""

    OK = 0
    BAD_VALUE = 1
    BAD_NOISE = 2
    BAD_INDEX = 3
    BAD_TIME = 4
    BAD_MEMBER = 5
    BAD_RADIUS = 6
    BAD_LOCATION = 7
    BAD_MODEL_NOISE = 8
    BAD_GEOMETRY = 9
    FORECAST_FAILED = 100
    ANALYSIS_FAILED = 101
    NOT_CONVERGED = 102


_MESSAGES = {
    Cause.BAD_VALUE: "observation {} is infinite; use NaN for a missing value",
    Cause.BAD_NOISE: "the error of observation {} is not positive and finite "
    "(a covariance must be symmetric and positive definite)",
    Cause.BAD_INDEX: "observation {} has an index outside the state; " + LAYOUT,
    Cause.BAD_TIME: "times are out of order: each must be finite and no earlier than the last "
    "or than t0",
    Cause.BAD_MEMBER: "member {} of the ensemble holds NaN or infinity",
    Cause.BAD_RADIUS: "the localization radius is not positive, or is past `max_radius`",
    Cause.BAD_GEOMETRY: "the observations were prepared for another geometry; prepare them again",
    Cause.BAD_LOCATION: "observation {} has no finite location",
    Cause.BAD_MODEL_NOISE: "the model noise is not a finite covariance",
    Cause.FORECAST_FAILED: "the forecast of member {} blew up (NaN or infinity)",
    Cause.ANALYSIS_FAILED: "the analysis blew up (NaN or infinity)",
    Cause.NOT_CONVERGED: "the iteration of the analysis did not converge",
}


class Status(eqx.Module):
    """The first failure of an analysis or a run. `str(status)` is "ok" or a sentence.

    Attributes:
        code: a `Cause`; 0 if all went well.
        cycle: the cycle that failed, counted from 0; -1 if there is none.
        index: the member or observation at fault; -1 if there is none.
    """

    code: Array
    cycle: Array
    index: Array

    @property
    def ok(self) -> Array:
        """True if nothing failed; one entry for each run of a batch."""
        return self.code == 0

    @property
    def is_bad_input(self) -> Array:
        """True if the fault lies in the input, and not in the numerics."""
        return (self.code > 0) & (self.code < int(Cause.FORECAST_FAILED))

    def __str__(self) -> str:
        return repr(self) if is_traced(self) else _first_failure(self)[1]


def success() -> Status:
    return Status(jnp.int32(0), jnp.int32(-1), jnp.int32(-1))


def fail_where(bad: ArrayLike, cause: Cause) -> Status:
    """A failure if `bad` holds anywhere. Its index is the first such place."""
    bad = jnp.asarray(bad)
    if bad.size == 0:
        return success()
    index = jnp.where(bad.any(), jnp.argmax(bad), -1) if bad.ndim else -1
    return Status(jnp.int32(bad.any() * int(cause)), jnp.int32(-1), jnp.int32(index))


def first_of(status: Status, *later: Status) -> Status:
    for other in later:
        status = jax.tree.map(lambda new, old, ok=status.ok: jnp.where(ok, new, old), other, status)
    return status


def in_cycle(status: Status, cycle: ArrayLike) -> Status:
    return Status(status.code, jnp.int32(jnp.where(status.ok, -1, cycle)), status.index)


def raise_on_failure(status: Status, result: Result) -> Result:
    """Return `result`, or raise what `status` holds; in traced code, when that code runs."""
    if not is_traced(status):
        _raise(status)
        return result

    def call_host() -> Array:
        shape = jax.ShapeDtypeStruct((), bool)
        return jax.pure_callback(_raise, shape, status, vmap_method="broadcast_all")

    passed = jax.lax.cond(status.ok, lambda: jnp.array(True), call_host)

    # The result must depend on the callback, or the compiler drops it.
    def guard(leaf: PyTree) -> PyTree:
        return jnp.where(passed, leaf, jnp.nan) if eqx.is_inexact_array(leaf) else leaf

    return jax.tree.map(guard, result)


def _raise(status: Status) -> np.ndarray:
    cause, message = _first_failure(status)
    if cause is Cause.OK:
        return np.ones(status.code.shape, bool)
    error = ValueError if cause.name.startswith("BAD_") else AssimilationError
    raise error(f"{message[0].upper()}{message[1:]}.")


def _first_failure(status: Status) -> tuple[Cause, str]:
    code, cycle, index = (np.asarray(x).ravel() for x in (status.code, status.cycle, status.index))
    if not code.any():
        return Cause.OK, "ok"
    run = np.flatnonzero(code)[0]
    cause = Cause(code[run])
    message = _MESSAGES[cause].format(index[run])
    if cycle[run] >= 0:
        message = f"in cycle {cycle[run]}, {message}"
    if code.size > 1:
        message = f"run {run} of the batch failed: {message}"
    return cause, message
