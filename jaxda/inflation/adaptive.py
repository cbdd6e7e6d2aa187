"""Inflation that is learned from the departures."""

import dataclasses
from collections.abc import Mapping
from typing import ClassVar, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, DTypeLike

from ..foundation.arrays import as_float, require_range, safe_reciprocal
from ..foundation.ensemble import CentredEnsemble
from .base import AbstractInflation, Evidence, Inflation, Memory


def _as_sizes(variables: Mapping[str, slice] | tuple[int, ...]) -> tuple[int, ...]:
    if isinstance(variables, Mapping):
        return tuple(span.stop - span.start for span in variables.values())
    return tuple(variables)


@final
class AdaptiveInflation(AbstractInflation):
    """A factor λ on each point's forecast variance, learned as in Miyoshi (2011).

        a = Σρd²/σₒ²;  b = Σρσ_f²/σₒ²;  p = Σρ;  v = (2/p) ((λb + p)/b)²
        λ ← λ + ((a − p)/b − λ) s²/(s² + v)

    An analysis uses the λ of the cycles before it, which is `memory["inflation"]`.
    On named fields, an observed variable learns from its own observations, and others from all.

    Attributes:
        initial: λ at the start.
        std: s, how far λ is thought to drift in one cycle.
        least: λ never falls below it, so that overstated errors cannot collapse the ensemble.
        variables: `space.spans`, for a filter that you build with no localization. Every other
            filter on named fields knows them already.
    """

    initial: Array = eqx.field(default=1.0, converter=as_float)
    std: Array = eqx.field(default=0.04, converter=as_float, kw_only=True)
    least: Array = eqx.field(default=1.0, converter=as_float, kw_only=True)
    variables: tuple[int, ...] = eqx.field(
        default=(), converter=_as_sizes, kw_only=True, static=True
    )
    learns: ClassVar[bool] = True

    def __check_init__(self) -> None:
        for name in "initial", "std", "least":
            require_range(f"adaptive inflation's `{name}`", getattr(self, name), 0)

    def start(self, size: int, dtype: DTypeLike) -> Memory:
        return {"inflation": jnp.broadcast_to(self.initial, (size,)).astype(dtype)}

    def before(self, forecast: CentredEnsemble, memory: Memory) -> Array:
        return forecast.members + (jnp.sqrt(memory["inflation"]) - 1) * forecast.anomalies

    def learn(self, memory: Memory, evidence: Evidence) -> Memory:
        factor, (a, b, p) = memory["inflation"], evidence
        # Multiplied through by pb², so that it holds with no spread or no observation.
        trust = self.std**2 * p * b
        step = trust * (a - p - factor * b) * safe_reciprocal(trust * b + 2 * (factor * b + p) ** 2)
        return {"inflation": jnp.maximum(factor + step, jnp.minimum(self.least, factor))}


def with_variables(inflation: Inflation, spans: Mapping[str, slice]) -> Inflation:
    """The same inflation, with any adaptive part told where the variables are in the state."""
    if isinstance(inflation, tuple):
        return tuple(with_variables(part, spans) for part in inflation)  # pyright: ignore[reportReturnType]
    if isinstance(inflation, AdaptiveInflation) and len(spans) > 1:
        return dataclasses.replace(inflation, variables=spans)
    return inflation
