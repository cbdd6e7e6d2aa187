"""Covariances that are sums: of terms with amplitudes, or of targets with weights."""

from collections.abc import Sequence
from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..foundation.arrays import (
    Values,
    as_float,
    as_optional_float,
    is_traced,
    require_range,
    safe_reciprocal,
    safe_sqrt,
)
from ..foundation.ensemble import CentredEnsemble
from ..localization.layout import StateLayout
from .factors import evaluate_target
from .targets import AbstractTarget, IdentityTarget, require_target, start_memory


@final
class Term(eqx.Module):
    """One term a² ρ∘(EEᵀ) of a covariance, for `HybridEnKF`.

    Attributes:
        patterns: E. `EnsemblePatterns()`, `ShiftedTarget(space)`, `RecentTarget()`,
            `CorrelationTarget(radius)`, `LowRankTarget(patterns)`, or a subclass of
            `AbstractPatterns`. `DiagonalTarget()` gives the variances with no correlation at all.
        amplitude: a, which multiplies the patterns. It may be 0.
        radius: of the taper ρ; by default a correlation's own, and else the localization's.
        vertical_radius: of the taper; by default the localization's.
    """

    patterns: AbstractTarget
    amplitude: Array = eqx.field(default=1.0, converter=as_float)
    radius: Array | None = eqx.field(default=None, converter=as_optional_float, kw_only=True)
    vertical_radius: Array | None = eqx.field(
        default=None, converter=as_optional_float, kw_only=True
    )

    def __check_init__(self) -> None:
        require_target(self.patterns)
        if len(self.patterns._parts()) > 1 or isinstance(self.patterns, IdentityTarget):
            raise ValueError(
                "A term takes one kind of patterns, and neither a sum nor the identity."
            )
        if self.amplitude.ndim:
            raise ValueError("A term's amplitude must be one number; use jax.vmap for several.")
        if not is_traced(self.amplitude) and not 0 <= float(self.amplitude) < np.inf:
            raise ValueError(f"A term's amplitude must be 0 or more, but is {self.amplitude}.")


class AbstractSum(AbstractTarget):
    """Targets side by side, as one target with all of their patterns."""

    targets: eqx.AbstractVar[tuple[AbstractTarget, ...]]

    def factors(self, ensemble: CentredEnsemble) -> Array:
        return evaluate_target(self, ensemble).factors

    def _parts(self) -> tuple[AbstractTarget, ...]:
        return tuple(part for target in self.targets for part in target._parts())

    def _layout(self) -> StateLayout | None:
        layouts = [layout for target in self.targets if (layout := target._layout())]
        return next((layout for layout in layouts if layout.is_named), None)

    def _scales(self, traces: Float[Array, "parts fields"]) -> Float[Array, "parts fields"]:
        pairs = zip(self.targets, self._split(traces), strict=True)
        return jnp.concatenate([target._scales(its_traces) for target, its_traces in pairs])

    def _split(self, by_part: Array) -> list[Array]:
        """Rows for each part, as rows for each target."""
        return jnp.split(by_part, np.cumsum([len(t._parts()) for t in self.targets])[:-1])


@final
class SumTarget(AbstractSum):
    """A weighted sum of targets of patterns, each scaled to the trace of the first.

    On a `StateSpace` they are scaled variable by variable, so the weights do not depend on units.

    Args:
        targets: any but the identity and the diagonal.
        mixture: their weights, which are divided by their sum; equal by default.
    """

    targets: tuple[AbstractTarget, ...]
    mixture: Array

    def __init__(self, targets: Sequence[AbstractTarget], mixture: Values | None = None) -> None:
        self.targets = tuple(targets)
        self.mixture = as_float(np.ones(len(targets)) if mixture is None else mixture)
        for target in self.targets:
            require_target(target)
        if not self.targets or self.mixture.shape != (len(self.targets),):
            raise ValueError(f"The mixture needs a weight for each of {len(self.targets)} targets.")
        require_range("weights of the mixture", self.mixture, 0)
        start_memory(self, (2, 1), float)

    def _scales(self, traces: Float[Array, "parts fields"]) -> Float[Array, "parts fields"]:
        inner_scales = super()._scales(traces)
        target_traces = [rows.sum(0) for rows in self._split(inner_scales**2 * traces)]
        weights = self.mixture / self.mixture.sum()
        return jnp.concatenate(
            [
                scales * safe_sqrt(weight * target_traces[0] * safe_reciprocal(trace))
                for scales, weight, trace in zip(
                    self._split(inner_scales), weights, target_traces, strict=True
                )
            ]
        )


@final
class Joined(AbstractSum):
    """Targets at their own sizes. With a layout, a filter that has no geometry knows its fields."""

    targets: tuple[AbstractTarget, ...]
    _fields: StateLayout | None = None

    def _layout(self) -> StateLayout | None:
        return self._fields or super()._layout()
