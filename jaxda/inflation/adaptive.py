"""Inflation that is learned from the departures."""

from typing import ClassVar, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, DTypeLike

from ..foundation.arrays import as_float, require_range, safe_reciprocal
from ..foundation.ensemble import CentredEnsemble
from .base import AbstractInflation, Evidence, Memory


@final
class AdaptiveInflation(AbstractInflation):
    """A factor λ on each point's forecast variance, learned as in Miyoshi (2011).

        a = Σρd²/σₒ²;  b = Σρσ_f²/σₒ²;  p = Σρ;  v = (2/p) ((λb + p)/b)²
        λ ← λ + ((a − p)/b − λ) s²/(s² + v)

    An analysis uses the λ of the cycles before it, which is `memory["inflation"]`.

    Attributes:
        initial: λ at the start.
        std: s, how far λ is thought to drift in one cycle.
        least: λ never falls below it, so that overstated errors cannot collapse the ensemble.
    """

    initial: Array = eqx.field(default=1.0, converter=as_float)
    std: Array = eqx.field(default=0.04, converter=as_float, kw_only=True)
    least: Array = eqx.field(default=1.0, converter=as_float, kw_only=True)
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
