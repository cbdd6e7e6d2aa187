"""The times of a run, as the numbers that a model is given."""

import datetime
from typing import Any, TypeAlias

import jax
import numpy as np
from jaxtyping import Array

from ..foundation.arrays import as_float, is_traced

# Numbers, durations, or dates of NumPy, datetime, pandas or cftime.
Times: TypeAlias = Any

# Rounding may change the time between two analyses by this fraction, which float32 keeps to for
# a hundred thousand cycles that are counted from 0.
_LARGEST_INTERVAL_ERROR = 0.01
# Past this time float32 skips whole numbers. Such times are usually seconds since a far epoch,
# which are easily counted anew, so less is allowed.
_FAR_FROM_ZERO = 2**24
_LARGEST_FAR_INTERVAL_ERROR = 0.001


def model_times(times: Times, t0: Times, cycles: int | None = None) -> tuple[Array, Array]:
    """`times` and `t0` as numbers. Dates become seconds since `t0`, and durations seconds."""
    if are_dates(times) != are_dates(t0):
        raise ValueError(
            "`times` and `t0` must both be dates, or both be numbers. With dates, pass "
            "`t0=`, the date of the first ensemble."
        )
    if are_dates(times):
        times = _seconds_since(times, t0)
        t0 = 0.0
    elif _are_durations(t0) and not _are_durations(times):
        raise ValueError("`t0` is a duration, so `times` must be durations too.")
    times = _in_seconds(times)
    t0 = _in_seconds(t0)
    converted = as_float(times)
    if cycles is None:
        cycles = converted.size
    if converted.shape != (cycles,) or not cycles:
        raise ValueError(
            f"There must be one time for each cycle, and at least one; the run has "
            f"{cycles} cycles, but `times` has shape {converted.shape}."
        )
    if not is_traced(times, t0):
        _require_precision(np.append(np.asarray(t0, float), np.asarray(times, float)), converted)
    return converted, as_float(t0)


def are_dates(times: Times) -> bool:
    first = _first(times)
    # cftime's dates share no base class with the others.
    return isinstance(first, np.datetime64 | datetime.date) or hasattr(first, "calendar")


def _are_durations(times: Times) -> bool:
    return isinstance(_first(times), np.timedelta64 | datetime.timedelta)


def _first(times: Times) -> object:
    if isinstance(times, jax.Array) or is_traced(times):
        return None
    return next(np.asarray(times).flat, None)


def _seconds_since(dates: Times, start: Times) -> np.ndarray:
    dates = _as_date_objects(dates)
    start = _as_date_objects(start)
    if start.size != 1:
        raise ValueError(f"`t0` must be one date, but has shape {start.shape}.")
    try:
        seconds = [(date - start.item()).total_seconds() for date in dates.flat]
    except (TypeError, ValueError) as error:
        raise ValueError(
            "`times` and `t0` must be dates of one calendar, none of them missing, and either "
            f"all or none with a time zone ({error})."
        ) from None
    return np.reshape(seconds, dates.shape)


def _as_date_objects(dates: Times) -> np.ndarray:
    """Dates that can be subtracted from one another, whichever library they came from."""

    def convert(date: object) -> object:
        if isinstance(date, np.datetime64):
            return date.astype("datetime64[us]").item()
        if isinstance(date, datetime.date) and not isinstance(date, datetime.datetime):
            return datetime.datetime.combine(date, datetime.time())
        return date

    dates = np.asarray(dates)
    return np.array([convert(date) for date in dates.flat], object).reshape(dates.shape)


def _in_seconds(times: Times) -> Times:
    if _are_durations(times):
        return np.asarray(times).astype("timedelta64[us]") / np.timedelta64(1, "s")
    return times


def _require_precision(exact: np.ndarray, converted: Array) -> None:
    if not np.isfinite(exact).all():
        return  # The check of the run names the cycle.
    intervals = np.diff(exact)
    rounded = np.diff(exact.astype(converted.dtype).astype(float))
    is_far = abs(exact[1:]) > _FAR_FROM_ZERO
    allowed = np.where(is_far, _LARGEST_FAR_INTERVAL_ERROR, _LARGEST_INTERVAL_ERROR)
    is_lost = abs(rounded - intervals) > allowed * abs(intervals)
    # A first time that differs from `t0` only by the rounding of one of them is meant to equal it.
    is_lost[0] &= abs(intervals[0]) > _LARGEST_INTERVAL_ERROR * abs(intervals[1:2]).sum()
    if is_lost.any():
        cycle = np.argmax(is_lost)
        raise ValueError(
            f"Some times are too close to tell apart in float32: cycle {cycle} would last "
            f"{rounded[cycle]:g}, not {intervals[cycle]:g}. Count them from the start of the "
            "run, or turn on jax_enable_x64."
        )
