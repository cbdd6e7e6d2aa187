"""Keeping an analysis fit to restart from. Each rule works in NumPy and inside a kernel."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, final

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
from ..state.fields import FieldGroup
from ..state.opening import OpenedEnsemble
from ..state.space import StateSpace, origin_of
from .joint_rules import AbstractJointRule, joint_rules_of
from .ranges import UNLIMITED, Numbers, Range, physical_range, within_range

# In the units of a layer's thickness. Models divide by it.
_THINNEST = 1e-3
# A joint rule holds about so many working copies of each of its variables.
_COPIES_FOR_A_RULE = 6


@dataclasses.dataclass(frozen=True)
class Limits:
    """What the analysis of each variable must satisfy."""

    bounds: dict[str, Range]  # the user's and the file's, which hold whatever the forecast was
    ranges: dict[str, Range]  # physical ones, which give way to a forecast that is outside them
    rules: tuple[AbstractJointRule, ...]

    def is_joint(self, name: str) -> bool:
        return any(name in rule.names for rule in self.rules)

    def working_share(self, group: FieldGroup) -> float:
        """Peak memory for the limits, as a multiple of that of a group's members."""
        levels = sum(field.levels for field in group.fields if self.is_joint(field.name))
        ranged = sum(field.levels for field in group.fields if self.ranges[field.name] != UNLIMITED)
        return (_COPIES_FOR_A_RULE * levels + ranged) / group.values


def limits_of(
    ensemble: OpenedEnsemble, bounds: Mapping[str, tuple[float | None, float | None]]
) -> Limits:
    """An end that the user gives takes the place of the physical one."""
    strict, physical = {}, {}
    for name in ensemble.description.fields:
        low, high = bounds.get(name, (None, None))
        least, most = physical_range(ensemble.catalog, name)
        physical[name] = least if low is None else -np.inf, most if high is None else np.inf
        low = -np.inf if low is None else low
        high = np.inf if high is None else high
        if not low <= high:
            raise ValueError(f"The bounds of {name} must be (low, high), but are ({low}, {high}).")
        # Readers take a float outside its declared range as missing. Packed ones are unpacked.
        packing = ensemble.members.sources[0].stored[name].packing
        valid = UNLIMITED if packing.is_integer else packing.valid
        strict[name] = max(low, valid[0]), min(high, valid[1])
    return Limits(strict, physical, joint_rules_of(ensemble.catalog, ensemble.description))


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

    # Inflation can take a valid forecast out of range, which must not loosen the limits.
    _sees_uninflated: ClassVar[bool] = True

    _fields: StateLayout
    _names: tuple[str, ...] = eqx.field(static=True)
    _bounds: tuple[Range, ...] = eqx.field(static=True)
    _ranges: tuple[Range, ...] = eqx.field(static=True)
    _rules: tuple[AbstractJointRule, ...] = eqx.field(static=True)
    _layers: tuple[int | None, ...] = eqx.field(static=True)  # of each field that is a thickness
    _copies: tuple[tuple[Array, Array], ...]

    @classmethod
    def of(cls, space: StateSpace, limits: Limits) -> "HeldWithinLimits | None":
        """None if no rule applies."""
        fields = origin_of(space).reader.fields.all
        layers = tuple(field.depth if field.is_thickness else None for field in fields)
        copies = tuple(field.plane.copies for field in fields)
        has_copies = any(len(copy) for copy, _ in copies)
        bounds, ranges = tuple(limits.bounds.values()), tuple(limits.ranges.values())
        if not (has_copies or any(layers) or limits.rules or np.isfinite(bounds + ranges).any()):
            return None
        names, copies = tuple(limits.bounds), jax.tree.map(as_array, copies)
        return cls(space.layout, names, bounds, ranges, limits.rules, layers, copies)

    def after(self, forecast: CentredEnsemble, analysis: Array) -> Array:
        before, after = {}, {}
        for number, (name, field) in enumerate(zip(self._names, self._fields.fields, strict=True)):
            shape = len(analysis), field.shape[0], -1
            before[name] = field.on_grid(forecast.members).reshape(shape)
            after[name] = self._held(number, before[name], field.on_grid(analysis).reshape(shape))
        for rule in self._rules:
            after |= rule.mended(before, after)

        held = []
        for number, (name, field) in enumerate(zip(self._names, self._fields.fields, strict=True)):
            values, copies = after[name].clip(*self._bounds[number]), self._copies[number]
            if len(copies[0]):
                values = values.at[..., copies[0]].set(
                    values_of_copies(before[name], values, copies)
                )
            held.append(field.off_grid(values))
        return jnp.hstack(held)

    def _held(self, number: int, before: Array, after: Array) -> Array:
        """One field within its own limits, with NaN on land."""
        field, layers = self._fields.fields[number], self._layers[number]
        if layers is not None:
            stacked = len(after), -1, layers, after.shape[-1]
            after = with_positive_layers(after.reshape(stacked), before.reshape(stacked))[0]
            after = after.reshape(before.shape)
        if self._ranges[number] != UNLIMITED:
            after = within_range(after, before, self._ranges[number])
        if any(self._names[number] in rule.names for rule in self._rules):
            after = after.clip(*self._bounds[number])
        if field.numbers is not None:
            after = jnp.where(field.numbers.reshape(after.shape[1:]) >= 0, after, jnp.nan)
        return after
