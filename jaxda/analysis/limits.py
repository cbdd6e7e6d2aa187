"""Keeping an analysis fit to restart from. Each rule works in NumPy and inside a kernel."""

from collections.abc import Mapping
from typing import Any, TypeVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..foundation.arrays import as_array
from ..foundation.ensemble import CentredEnsemble
from ..grids.copies import values_of_copies
from ..inflation.base import AbstractInflation
from ..localization.layout import StateLayout
from ..state.opening import OpenedEnsemble
from ..state.space import StateSpace, origin_of

Numbers = TypeVar("Numbers", np.ndarray, Array)
# The least and the greatest value of each variable.
Limits = dict[str, tuple[float, float]]

# In the units of a layer's thickness. Models divide by it.
_THINNEST = 1e-3


def limits_of(
    ensemble: OpenedEnsemble, bounds: Mapping[str, tuple[float | None, float | None]]
) -> Limits:
    limits = {}
    for name in ensemble.description.fields:
        low, high = bounds.get(name, (None, None))
        low = -np.inf if low is None else low
        high = np.inf if high is None else high
        if not low <= high:
            raise ValueError(f"The bounds of {name} must be (low, high), but are ({low}, {high}).")
        # Readers take a float outside its declared range as missing. Packed ones are unpacked.
        packing = ensemble.members.sources[0].stored[name].packing
        valid = (-np.inf, np.inf) if packing.is_integer else packing.valid
        limits[name] = max(low, valid[0]), min(high, valid[1])
    return limits


def with_positive_layers(layers: Numbers, forecast: Numbers) -> tuple[Numbers, Numbers]:
    """Lift layers that are too thin, and take as much from the others, so that each sum stands.

    Both are (members, other axes, layers, columns). Also gives which layers were too thin.
    """
    xp: Any = layers.__array_namespace__()

    def column_sum(values: Numbers) -> Numbers:
        return xp.nansum(values, 2, dtype=xp.result_type(float), keepdims=True)

    floor = xp.minimum(forecast, _THINNEST).clip(0)
    is_thin = layers < floor
    excess = xp.maximum(layers - floor, 0)
    spare, held = column_sum(layers) - column_sum(floor), column_sum(excess)
    shared_out = floor + excess * spare / xp.where(held > 0, held, 1)
    # A column that would have no water keeps its forecast. Cells that are not analysed stay NaN.
    mended = xp.where(spare > 0, shared_out, xp.where(xp.isnan(layers), layers, forecast))
    return xp.where(is_thin.any(2, keepdims=True), mended, layers).astype(layers.dtype), is_thin


@final
class HeldWithinLimits(AbstractInflation):
    """The same rules for a run, as the last of a filter's steps after each analysis."""

    _fields: StateLayout
    _limits: tuple[tuple[float, float], ...] = eqx.field(static=True)
    _layers: tuple[int | None, ...] = eqx.field(static=True)  # of each field that is a thickness
    _copies: tuple[tuple[Array, Array], ...]

    @classmethod
    def of(cls, space: StateSpace, limits: Limits) -> "HeldWithinLimits | None":
        """None if no rule applies."""
        fields = origin_of(space).reader.fields.all
        layers = tuple(field.depth if field.is_thickness else None for field in fields)
        copies = tuple(field.plane.copies for field in fields)
        has_copies = any(len(copy) for copy, _ in copies)
        if not (has_copies or any(layers) or np.isfinite([*limits.values()]).any()):
            return None
        return cls(space.layout, tuple(limits.values()), layers, jax.tree.map(as_array, copies))

    def after(self, forecast: CentredEnsemble, analysis: Array) -> Array:
        held = []
        rules = zip(self._fields.fields, self._limits, self._layers, self._copies, strict=True)
        for field, (low, high), layers, copies in rules:
            shape = len(analysis), field.shape[0], -1
            before = field.on_grid(forecast.members).reshape(shape)
            after = field.on_grid(analysis).reshape(shape)
            if layers is not None:
                stacked = len(analysis), -1, layers, after.shape[-1]
                after = with_positive_layers(after.reshape(stacked), before.reshape(stacked))[0]
            after = after.reshape(before.shape).clip(low, high)
            if field.numbers is not None:
                after = jnp.where(field.numbers.reshape(shape[1:]) >= 0, after, jnp.nan)
            if len(copies[0]):
                copied = values_of_copies(before, after, copies)
                after = after.at[..., copies[0]].set(copied)
            held.append(field.off_grid(after))
        return jnp.hstack(held)
