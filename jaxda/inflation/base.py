"""What an inflation may do around an analysis, and several of them in turn."""

import math
from typing import ClassVar, NamedTuple, TypeAlias, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, DTypeLike, Float

from ..foundation.arrays import Values, as_float, require_range
from ..foundation.blocks import map_columns
from ..foundation.ensemble import CentredEnsemble, ensemble_mean

Memory: TypeAlias = dict[str, Array]


class Evidence(NamedTuple):
    """Sums over the observations near each state point, weighted by the taper ρ.

    Attributes:
        departures: Σ ρ d²/σₒ², (state,).
        variances: Σ ρ σ_f²/σₒ², before any inflation, (state,).
        weights: Σ ρ, (state,).
    """

    departures: Array
    variances: Array
    weights: Array


class AbstractInflation(eqx.Module):
    """A subclass defines any of these methods. None of them acts when nothing was observed.

    Each must treat every state point on its own, since files are analysed a window at a time.

    Attributes:
        learns: set it to True in the class, and `learn` is called.
    """

    learns: ClassVar[bool] = False
    # Whether `after` is given the model's own forecast, from before any inflation.
    _sees_uninflated: ClassVar[bool] = False

    def start(self, size: int, dtype: DTypeLike) -> Memory:
        """What it remembers before the first cycle: named arrays of shape (size,)."""
        return {}

    def before(self, forecast: CentredEnsemble, memory: Memory) -> Float[Array, "members state"]:
        """The members that the filter is given."""
        return forecast.members

    def after(
        self, forecast: CentredEnsemble, analysis: Float[Array, "members state"]
    ) -> Float[Array, "members state"]:
        """The members to go on with, from what the filter was given and what it gave."""
        return analysis

    def learn(self, memory: Memory, evidence: Evidence) -> Memory:
        """Its own entries of the memory, for the next cycle."""
        return {}


@final
class FixedInflation(AbstractInflation):
    factor: Array

    def after(self, forecast: CentredEnsemble, analysis: Array) -> Array:
        return map_columns(
            lambda members, factor: members + (factor - 1) * (members - ensemble_mean(members)),
            forecast.mesh,
            analysis,
            jnp.broadcast_to(self.factor, forecast.mean.shape),
        )


Inflation: TypeAlias = Array | AbstractInflation | tuple[Array | AbstractInflation, ...]


def as_inflation(value: Values | Inflation) -> Inflation:
    if isinstance(value, AbstractInflation):
        return value
    if isinstance(value, list | tuple) and any(isinstance(x, AbstractInflation) for x in value):
        return tuple(x if isinstance(x, AbstractInflation) else as_float(x) for x in value)
    return as_float(value)  # pyright: ignore[reportArgumentType]


@final
class Chain(AbstractInflation):
    """A filter's `inflation` as one scheme, whatever it was given as."""

    parts: tuple[AbstractInflation, ...]

    def __init__(self, inflation: Inflation) -> None:
        parts = inflation if isinstance(inflation, tuple) else (inflation,)
        self.parts = tuple(
            part if isinstance(part, AbstractInflation) else FixedInflation(part) for part in parts
        )

    @property
    def any_learns(self) -> bool:
        return any(part.learns for part in self.parts)

    @property
    def relaxes(self) -> bool:
        """Whether a part other than a fixed factor acts after the analysis."""
        return any(not part.learns and not isinstance(part, FixedInflation) for part in self.parts)

    def fixed_factor(self) -> Array | float:
        """The product of the fixed factors."""
        return math.prod(part.factor for part in self.parts if isinstance(part, FixedInflation))

    def with_fixed_factor(self, factor: Array) -> Inflation:
        """The same schemes, and then this factor in place of the fixed ones."""
        schemes = [part for part in self.parts if not isinstance(part, FixedInflation)]
        return (*schemes, factor) if schemes else factor

    def check(self, size: int | None = None) -> None:
        for factor in (part.factor for part in self.parts if isinstance(part, FixedInflation)):
            require_range("inflation", factor, 0)
            if size is not None and factor.shape not in ((), (size,)):
                raise ValueError(
                    f"The inflation must be one number or have shape ({size},), but has shape "
                    f"{factor.shape}; use jax.vmap to try several."
                )

    def start(self, size: int, dtype: DTypeLike) -> Memory:
        return {k: v for part in self.parts for k, v in part.start(size, dtype).items()}

    def prior(self, forecast: CentredEnsemble, memory: Memory) -> CentredEnsemble:
        for part in self.parts:
            if (members := part.before(forecast, memory)) is not forecast.members:
                forecast = CentredEnsemble(members, mesh=forecast.mesh)
        return forecast

    def after(
        self, forecast: CentredEnsemble, analysis: Array, uninflated: CentredEnsemble | None = None
    ) -> Array:
        if uninflated is None:
            uninflated = forecast
        for part in self.parts:
            analysis = part.after(uninflated if part._sees_uninflated else forecast, analysis)
        return analysis

    def learn(self, memory: Memory, evidence: Evidence) -> Memory:
        return {k: v for part in self.parts for k, v in part.learn(memory, evidence).items()}
