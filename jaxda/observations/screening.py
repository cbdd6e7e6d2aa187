"""Judging observations by their distance from the forecast, in NumPy or inside a kernel."""

from typing import Any, NamedTuple, TypeVar, final

import equinox as eqx
import numpy as np
from jaxtyping import Array

Numbers = TypeVar("Numbers", np.ndarray, Array)

# In standard deviations of the departure. No sound observation is this far from a forecast.
FAR = 50
# A number such as 999 can be true, so it is a fill value only if the forecast is this far from it.
_FAR_FOR_FILL = 10


def standard_departures(departure: Numbers, variance: Numbers) -> Numbers:
    """|y − H(x̄)|, in units of the root of the ensemble's variance plus the error's."""
    return abs(departure) / variance**0.5  # pyright: ignore[reportReturnType]


class Judgement(NamedTuple):
    is_fill: Any
    is_outlier: Any
    is_far: Any
    std: Any  # the errors, raised where the K-factor asks for it


@final
class SingleRows(eqx.Module):
    """The rows that a run's superobservations were merged from. Arrays end in (rows,)."""

    values: Any  # NaN for one that is not assimilated
    std: Any
    # Of their interpolation, flattened to (rows × corners,).
    indices: Any
    weights: Any
    merged_into: Any  # each row's place among the cycle's superobservations
    guards: "Guards"


@final
class Guards(eqx.Module):
    """The checks of a table's rows that need the forecast. Arrays end in (observed,)."""

    looks_like_fill: Any  # which values are numbers that often stand for a missing one
    far: float | Array = np.inf
    outlier_threshold: float | Array = np.inf
    k_factor: float | Array | None = None
    # The spread of a static covariance, which stands in for the members' own.
    static_spread: Any = None
    # For superobservations: the rows that are judged in their place.
    singles: SingleRows | None = None

    def judge(self, departure: Numbers, spread: Numbers, std: Numbers) -> Judgement:
        xp: Any = departure.__array_namespace__()
        spread = spread if self.static_spread is None else self.static_spread
        variance = spread**2 + std**2
        distance = standard_departures(departure, variance)
        if self.k_factor is not None:
            # Sakov and Sandery (2017): the increment is then at most K spreads.
            pull = spread * xp.nan_to_num(departure) / self.k_factor
            std = xp.sqrt(xp.maximum(xp.sqrt(variance**2 + pull**2) - spread**2, std**2))
        return Judgement(
            self.looks_like_fill & (distance > _FAR_FOR_FILL),
            distance > self.outlier_threshold,
            distance > self.far,
            std,
        )
