"""A target's factors for one forecast, scaled so that no variable's units matter.

Files take the same steps, but add up the traces window by window.
"""

from typing import NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..foundation.arrays import safe_reciprocal, safe_sqrt
from ..foundation.ensemble import CentredEnsemble
from ..localization.layout import StateLayout
from .targets import AbstractTarget, Memory, checked_factors, stated


class FieldSums(NamedTuple):
    """Sums over each field, from which its patterns are scaled. Those of windows add up."""

    traces: Float[Array, "parts fields"]  # of each part's patterns
    variances: Float[Array, " fields"]  # of the ensemble
    sizes: Float[Array, " fields"]


class Scaling(NamedTuple):
    patterns: Float[Array, "parts fields"]  # multiplies each part's patterns
    # Gives each field a mean variance of 1, wherever an estimator of γ sums across fields.
    standardise: Float[Array, " fields"] | None


def scaling_from(target: AbstractTarget, sums: FieldSums, match_ensemble: bool) -> Scaling:
    """With `match_ensemble`, the target gets the ensemble's total variance in every field."""
    scales = target._scales(sums.traces)
    if not match_ensemble:
        return Scaling(scales, None)
    totals = (scales**2 * sums.traces).sum(0)
    return Scaling(
        scales * safe_sqrt(sums.variances * safe_reciprocal(totals)),
        safe_sqrt(sums.sizes * safe_reciprocal(sums.variances)),
    )


@final
class TargetFactors(eqx.Module):
    """A target, evaluated on a whole state."""

    factors: Array  # a diagonal, or the patterns of all parts, (rank, state)
    ranks: tuple[int, ...] = eqx.field(static=True)  # how many patterns each part has
    standardise: Array | None  # as in `Scaling`, for each value
    _parts: tuple[AbstractTarget, ...]
    _scales: Float[Array, "parts fields"] | None
    _fields: StateLayout

    @property
    def following(self) -> list[bool]:
        """Which parts can be made again from the members of an earlier time."""
        return [part._follows_members() for part in self._parts]

    def at_earlier_time(self, earlier: CentredEnsemble) -> Array | None:
        """Those parts' patterns, with zeros for the others; None if there are no such parts."""
        if not any(self.following):
            return None
        parts = [
            checked_factors(part, earlier, self._fields, None)
            if follows
            else jnp.zeros((rank, earlier.mean.size), earlier.mean.dtype)
            for part, rank, follows in zip(self._parts, self.ranks, self.following, strict=True)
        ]
        return _scaled(parts, self._scales, self._fields)


def layout_for(target: AbstractTarget, known: StateLayout | None, size: int) -> StateLayout:
    """Named fields, whether the target or the geometry knows of them; else one flat field."""
    if known is not None and known.is_named:
        return known
    layout = target._layout()
    if layout is not None and layout.is_named:
        return layout
    return known or StateLayout.single((size,))


def evaluate_target(
    target: AbstractTarget,
    ensemble: CentredEnsemble,
    layout: StateLayout | None = None,
    memory: Memory | None = None,
    shrinks: bool = False,
) -> TargetFactors:
    """For a filter that `shrinks` toward the target, or else takes it at its own size."""
    layout = layout_for(target, layout, ensemble.mean.size)
    target = stated(target, layout)
    parts = target._parts()
    factors = [checked_factors(part, ensemble, layout, memory) for part in parts]
    if any(part.ndim < 2 for part in factors):
        if len(parts) > 1:
            raise ValueError("A sum takes targets of patterns, and not diagonal ones.")
        return TargetFactors(factors[0], (), None, (), None, layout)

    ranks = tuple(len(part) for part in factors)
    match_ensemble = shrinks and layout.is_named
    if len(parts) == 1 and not match_ensemble:
        return TargetFactors(factors[0], ranks, None, parts, None, layout)
    sums = FieldSums(
        jnp.stack([layout.sum_by_field(part**2) for part in factors]),
        layout.sum_by_field(ensemble.variance()),
        layout.sum_by_field(jnp.ones_like(ensemble.mean)),
    )
    scales, standardise = scaling_from(target, sums, match_ensemble)
    if standardise is not None:
        standardise = jnp.broadcast_to(layout.for_each_value(standardise), ensemble.mean.shape)
    return TargetFactors(
        _scaled(factors, scales, layout), ranks, standardise, parts, scales, layout
    )


def _scaled(parts: list[Array], scales: Array | None, layout: StateLayout) -> Array:
    if scales is None:
        return parts[0]
    pairs = zip(parts, scales, strict=True)
    return jnp.concatenate([part * layout.for_each_value(scale) for part, scale in pairs])


def require_untapered(target: AbstractTarget) -> None:
    if any(part._correlation_radius() is not None for part in target._parts()):
        raise ValueError(
            "A correlation target needs a radius, and the filter enkf-ls, hybrid or enoi."
        )


def untapered_factors(target: AbstractTarget, ensemble: CentredEnsemble) -> Array:
    """For a method that has no taper, and takes the target at its own size."""
    require_untapered(target)
    return evaluate_target(target, ensemble).factors
