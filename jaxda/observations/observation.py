"""Values, with the operator and the errors that give them meaning."""

from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..foundation.arrays import (
    LAYOUT,
    Values,
    as_array,
    as_data,
    as_float,
    as_optional_float,
    require_range,
    safe_sqrt,
)
from ..foundation.ensemble import CentredEnsemble
from ..foundation.status import Cause, Status, fail_where, first_of, success
from .interpolate import Interpolate
from .noise import AbstractNoise, DiagonalNoise
from .operators import AbstractOperator, Function
from .screening import Guards, SingleRows
from .series import Cycle, at_cycle, cycles_of, require_axes


class Observation(eqx.Module):
    """y = H(x) + ε, at one time or over a run.

    Args:
        values: (observed,) for one analysis, (cycles, observed) for a run. NaN means missing.
        operator: `Select`, `Linear`, `Interpolate`, `PerCycle`, or a JAX function of one state.
        noise: `DiagonalNoise`, `BlockNoise` or `DenseNoise`.
        locations: (observed, axes) or (cycles, observed, axes), in the coordinates of the
            localization's geometry. `Select` and `Interpolate` know their own.
        outlier_threshold: leave out a value more than this many standard deviations from the
            forecast, counting the ensemble's variance plus the error's.
    """

    values: Array
    operator: AbstractOperator
    noise: AbstractNoise
    locations: Array | None
    outlier_threshold: Array | None
    _guards: Guards | None  # of the table that the values came from

    def __init__(
        self,
        values: Values,
        operator: Callable[[Array], Array],
        noise: AbstractNoise,
        *,
        locations: Values | None = None,
        outlier_threshold: Values | None = None,
    ) -> None:
        if not callable(operator):
            raise ValueError(
                "The operator must be a function of one state; wrap indices in Select(...) and a "
                "matrix in Linear(...)."
            )
        if not isinstance(noise, AbstractNoise):
            raise ValueError(
                "The noise must be DiagonalNoise(std=...), DiagonalNoise(variance=...), "
                "BlockNoise(...), DenseNoise(...) or a subclass of AbstractNoise."
            )
        values = as_data(values, "observed values")
        self.values = values if values.ndim else values[None]
        self.operator = operator if isinstance(operator, AbstractOperator) else Function(operator)
        self.noise = noise
        if locations is not None:
            locations = as_float(locations)
            locations = locations[:, None] if locations.ndim == 1 else locations
        self.locations = locations
        self.outlier_threshold = as_optional_float(outlier_threshold)
        self._guards = None

    def __check_init__(self) -> None:
        require_axes("The observed values", self.values, 1, "observed,")
        if self.outlier_threshold is not None:
            require_range("outlier threshold", self.outlier_threshold, 0)
        parts = {
            "operator": (self.operator.cycles(), None),
            "noise": (self.noise.cycles(), self.noise.count()),
        }
        if self.locations is not None:
            require_axes("The locations", self.locations, 2, "observed, axes")
            parts["locations"] = cycles_of(self.locations, 2), self.locations.shape[-2]
        for name, (cycles, count) in parts.items():
            for what, has, needs in (
                ("cycles", cycles, cycles_of(self.values, 1)),
                ("observations", count, self.values.shape[-1]),
            ):
                if has not in (None, needs):
                    raise ValueError(
                        f"The values have shape {self.values.shape}, but the shape of the {name} "
                        f"is for {has} {what}; a series is laid out (cycles, observed)."
                    )

    def at(self, cycle: Cycle) -> Self:
        """One cycle of a series; or a shorter series, given a slice or an array of cycles."""
        if self.values.ndim != 2:
            raise ValueError("This observation is of one time, not a series (cycles, observed).")
        return eqx.tree_at(
            lambda o: (o.values, o.operator, o.noise, o.locations, o._guards),
            self,
            (
                self.values[cycle],
                self.operator.at(cycle),
                self.noise.at(cycle),
                None if self.locations is None else at_cycle(self.locations, 2, cycle),
                jax.tree.map(lambda leaf: at_cycle(leaf, 1, cycle), self._guards),
            ),
            is_leaf=lambda leaf: leaf is None,
        )

    def only(self, used: Array) -> Self:
        """With all other values missing, and none left to reject."""
        return eqx.tree_at(
            lambda o: (o.values, o.outlier_threshold),
            self,
            (jnp.where(used, self.values, jnp.nan), None),
            is_leaf=lambda leaf: leaf is None,
        )


def with_guards(observation: Observation, guards: Guards) -> Observation:
    """For independent errors. Each analysis then judges the values by its own forecast."""
    guards = jax.tree.map(as_array, guards)
    return eqx.tree_at(lambda o: o._guards, observation, guards, is_leaf=lambda leaf: leaf is None)


def guards_of(observation: Observation) -> Guards | None:
    return observation._guards


def guarded(observation: Observation, forecast: CentredEnsemble) -> Observation:
    """Without the values that its guards reject, and with the errors that they set."""
    if observation._guards is None:
        return observation
    mean, spread = _mean_and_spread(observation.operator, forecast)
    values = observation.values
    std = jnp.sqrt(observation.noise._whitener(~jnp.isnan(values)).variance)
    if observation._guards.singles is not None:
        values, std = _merged_again(observation._guards.singles, forecast, values, std, mean)
    departure = jnp.where(jnp.isnan(values), 0, values - mean)
    judgement = observation._guards.judge(departure, spread, std)
    rejected = judgement.is_fill | judgement.is_outlier | judgement.is_far
    return eqx.tree_at(
        lambda o: (o.values, o.noise),
        observation,
        (jnp.where(rejected, jnp.nan, values), DiagonalNoise(std=judgement.std)),
    )


def _mean_and_spread(operator: AbstractOperator, forecast: CentredEnsemble) -> tuple[Array, Array]:
    mean, anomalies = operator._observe(forecast)
    return mean, safe_sqrt((anomalies**2).sum(0) / (forecast.count - 1))


def _merged_again(
    singles: SingleRows, forecast: CentredEnsemble, values: Array, std: Array, mean: Array
) -> tuple[Array, Array]:
    """The values and errors of superobservations, without the rows that this forecast rejects.

    A superobservation's place is fixed before the run, so the mean departure of the rows that
    remain is carried to that place. `mean` is the forecast there.
    """
    count = len(singles.values)
    operator = Interpolate(singles.indices.reshape(count, -1), singles.weights.reshape(count, -1))
    single_mean, spread = _mean_and_spread(operator, forecast)
    present = ~jnp.isnan(singles.values)
    departure = jnp.where(present, singles.values - single_mean, 0)
    single_std = jnp.where(present, singles.std, 1)
    judgement = singles.guards.judge(departure, spread, single_std)
    rejected = present & (judgement.is_fill | judgement.is_outlier | judgement.is_far)

    def total(terms: Array) -> Array:
        return jax.ops.segment_sum(terms, singles.merged_into, len(values))

    def share_of(rows: Array) -> Array:
        return jnp.where(rows, std[singles.merged_into] / single_std, 0) ** 2

    kept_shares = share_of(present & ~rejected)
    kept_share = total(kept_shares)
    divisor = jnp.where(kept_share > 0, kept_share, 1)
    kept_departure = total(kept_shares * jnp.where(rejected, 0, departure)) / divisor
    offset = total(
        share_of(present) * jnp.where(present, single_mean - mean[singles.merged_into], 0)
    )
    new_values = jnp.where(kept_share > 0, mean + offset + kept_departure, jnp.nan)
    has_changed = (total(rejected.astype(int)) > 0) & ~jnp.isnan(values)
    return (
        jnp.where(has_changed, new_values, values),
        jnp.where(has_changed, std / jnp.sqrt(divisor), std),
    )


def require_observation(observation: object, ndim: int) -> None:
    if not isinstance(observation, Observation):
        raise ValueError("Expected an Observation(values, operator, noise).")
    if observation.values.ndim != ndim:
        layout = "(observed,) for one analysis" if ndim == 1 else "(cycles, observed) for a run"
        raise ValueError(
            f"The observed values have shape {observation.values.shape}, but must be {layout}."
        )


def check_observation(observation: Observation, state: Array) -> Status:
    """Raise if one cycle's shapes do not fit this state, and report faults in its numbers."""
    observed = jax.eval_shape(lambda x: observation.operator(x), state)
    if observed.shape != observation.values.shape:
        raise ValueError(
            f"There are {observation.values.size} observed values, but the operator gives shape "
            f"{observed.shape} for a state of {state.size}; {LAYOUT}."
        )
    if not observation.values.size:
        return success()
    present = ~jnp.isnan(observation.values)
    places = observation.locations
    unplaced = False if places is None else ~jnp.isfinite(places).all(-1)
    return first_of(
        fail_where(jnp.isinf(observation.values), Cause.BAD_VALUE),
        fail_where(observation.noise._invalid(present), Cause.BAD_NOISE),
        fail_where(present & observation.operator._outside(state.size), Cause.BAD_INDEX),
        fail_where(present & unplaced, Cause.BAD_LOCATION),
    )
