"""Putting an observation's stated error in the units of its value."""

import numpy as np

from ..grids import units

_PERCENT = "%", "percent"
# Files label the same salinities, near 35, with any of these.
_SALINITY_UNITS = {"1", "1e-3", "g/kg", "g kg-1"}


def in_units_of_value(
    errors: np.ndarray,
    error_units: str,
    values: np.ndarray,
    value_units: str,
    *,
    is_variance: bool = False,
    is_relative: bool = False,
) -> np.ndarray | None:
    """Convert standard deviations or variances; None if their units do not fit the value's.

    An error in percent is that share of the value, unless the value is itself a fraction or a
    percentage. `is_relative` says that it is a share even then.
    """
    error_units = units.spelled(error_units)
    value_units = units.spelled(value_units)
    if is_variance:
        factor = _factor(error_units, f"({value_units})2" if value_units else "")
        return None if factor is None else errors * factor
    is_percent = error_units.lower() in _PERCENT
    if is_percent and (is_relative or value_units.lower() not in (*_PERCENT, "1")):
        return errors * abs(values) / 100
    if is_relative and error_units in ("", "1"):
        return errors * abs(values)
    if {error_units, value_units} <= _SALINITY_UNITS:
        return errors
    factor = _factor(error_units, value_units)
    return None if factor is None else errors * factor


def _factor(error_units: str, value_units: str) -> float | None:
    if not error_units or not value_units:
        return 1.0
    return units.scale(error_units, value_units)
