"""Patterns made from the ensemble itself, which need no free run."""

import math
from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, DTypeLike

from ..foundation.arrays import Values, as_float, require_count, require_range, safe_sqrt
from ..foundation.ensemble import CentredEnsemble
from ..localization.geometry import AbstractGeometry
from ..localization.layout import FieldWindow, StateLayout
from .patterns import AbstractPatterns
from .targets import Memory, number_groups

SHIFTS = 2.5, 6.0


@final
class EnsemblePatterns(AbstractPatterns):
    """The scaled anomalies S themselves, for the ensemble's own term SSᵀ of a sum."""

    def patterns(self, window: FieldWindow) -> Array:
        return window.anomalies * (window.count - 1) ** -0.5

    def _follows_members(self) -> bool:
        return True


@final
class ShiftedTarget(AbstractPatterns):
    """Copies of the anomalies, moved both ways along each axis (Buehner and Charron 2007).

    On a `StateSpace` they move horizontally, across a periodic edge, and never from one variable
    or level to another. Where the source is land, a cell keeps its own anomaly.

    Args:
        geometry: a `StateSpace` with rows and columns; or a `Line`, `Ring` or `Grid`.
        shift: how far, in grid points, which need not be whole; or several such distances.
    """

    shift: Array
    _fields: StateLayout | None

    def __init__(self, geometry: AbstractGeometry, shift: Values = SHIFTS) -> None:
        layout = geometry.layout if isinstance(geometry, AbstractGeometry) else None
        if layout is None or (not layout.is_named and layout.fields[0].periods is None):
            raise ValueError(
                "A shifted target needs a StateSpace, or a regular geometry: a Line, Ring or Grid."
            )
        self._fields = layout
        self.shift = as_float(shift)
        require_range("shift", self.shift, 0)
        if self.shift.ndim > 1 or not self.shift.size:
            raise ValueError("The shift must be one distance, or a list of them.")

    def halo(self) -> int:
        return math.floor(np.asarray(self.shift).max()) + 1

    def patterns(self, window: FieldWindow) -> Array:
        copies = [
            window.moved(window.anomalies, axis, sign * distance)
            for distance in self.shift.ravel()
            for axis in range(window.axis_count)
            for sign in (1, -1)
        ]
        return jnp.concatenate(copies) * (len(copies) * (window.count - 1)) ** -0.5

    def _layout(self) -> StateLayout | None:
        return self._fields

    def _streams(self) -> bool:
        # On a `Grid` it shifts along axes that the files' own grids know nothing of.
        return self._fields is None or self._fields.is_named

    def _follows_members(self) -> bool:
        return True


@final
class RecentTarget(AbstractPatterns):
    """The forecast anomalies of recent cycles, which the run remembers.

    Args:
        cycles: how many are kept.
        decay: each has this times the weight of the one after it.
        every: one is kept for each so many cycles.
    """

    decay: Array
    cycles: int = eqx.field(static=True)
    every: int = eqx.field(static=True)

    def __init__(self, cycles: int = 8, decay: Values = 0.9, *, every: int = 4) -> None:
        require_count("cycles", cycles, 1)
        require_count("every", every, 1)
        self.cycles = cycles
        self.every = every
        self.decay = as_float(decay)
        require_range("decay", self.decay, 0, 1)

    def start(self, shape: tuple[int, ...], dtype: DTypeLike) -> Memory:
        return {
            "recent": jnp.zeros((self.cycles, *shape), dtype),
            "recent_age": jnp.zeros((), dtype),
        }

    def remember(self, forecast: CentredEnsemble, memory: Memory) -> Memory:
        recent, age = memory["recent"], memory["recent_age"]
        with_forecast = jnp.concatenate([forecast.anomalies[None], recent[:-1]])
        return {
            "recent": jnp.where(age == 0, with_forecast, recent),
            "recent_age": (age + 1) % self.every,
        }

    def patterns(self, window: FieldWindow) -> Array:
        weights = jnp.cumprod(jnp.full(self.cycles, self.decay).at[0].set(1))
        amplitudes = safe_sqrt(weights / weights.sum() / (window.count - 1))
        recent = window.memory["recent"]
        scaled = amplitudes.reshape(-1, *[1] * (recent.ndim - 1)) * recent
        return scaled.reshape(-1, *window.mean.shape)


@final
class CorrelationTarget(AbstractPatterns):
    """T = σ C σ, for the members' spread σ and the localization's taper C at a radius of its own.

    The variables of a `StateSpace` are uncorrelated with one another in it, and its vertical
    radius is the localization's. It needs a filter that has a localization.

    Args:
        radius: of the correlation, in the geometry's units.
        groups: for a flat state, a label for each entry, (state,), such as its variable. Groups
            are uncorrelated.
    """

    correlation_radius: Array
    _groups: Array | None
    _group_count: int = eqx.field(static=True)

    def __init__(self, radius: Values, *, groups: Values | None = None) -> None:
        self.correlation_radius = as_float(radius)
        require_range("correlation radius", self.correlation_radius, 0)
        self._groups, self._group_count = (None, 0) if groups is None else number_groups(groups)

    def patterns(self, window: FieldWindow) -> Array:
        blank = jnp.zeros((window.field_count, *window.mean.shape), window.mean.dtype)
        return blank.at[window.position].set(window.spread)

    def _evaluate(
        self, ensemble: CentredEnsemble, layout: StateLayout, memory: Memory | None
    ) -> Array:
        if self._groups is None:
            return super()._evaluate(ensemble, layout, memory)
        spread = super()._evaluate(ensemble, StateLayout.single(ensemble.mean.shape), memory)
        if self._groups.size != spread.size:
            raise ValueError(f"There are {self._groups.size} labels for {spread.size} values.")
        return spread * (self._groups == jnp.arange(self._group_count)[:, None])

    def _correlation_radius(self) -> Array:
        return self.correlation_radius

    def _streams(self) -> bool:
        return self._groups is None
