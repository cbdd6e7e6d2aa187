"""The data of one run."""

import functools
from typing import final

import equinox as eqx
from jaxtyping import Array

from ..foundation.arrays import as_ensemble, as_float, as_optional_float
from ..observations.observation import Observation, require_observation
from .assimilate import as_times


@final
class Problem(eqx.Module):
    """What `assimilate` needs besides a model and a filter, and the truth if it is known.

    Attributes:
        ensemble: at time 0, (members, state).
        observations: with values of shape (cycles, observed).
        times: (cycles,).
        truth: (cycles, state), or None.
    """

    ensemble: Array = eqx.field(converter=functools.partial(as_ensemble, fewest=1))
    observations: Observation
    times: Array = eqx.field(converter=as_float)
    truth: Array | None = eqx.field(default=None, converter=as_optional_float)

    def __check_init__(self) -> None:
        require_observation(self.observations, 2)
        as_times(self.times, len(self.observations.values))
        expected = len(self.times), self.ensemble.shape[1]
        if self.truth is not None and self.truth.shape != expected:
            raise ValueError(
                f"The truth must have shape {expected}, (cycles, state), not {self.truth.shape}."
            )

    def first(self, cycles: int) -> "Problem":
        """The same problem, cut after so many cycles."""
        if cycles > len(self.times):
            raise ValueError(f"There are observations for {len(self.times)} cycles, not {cycles}.")
        truth = None if self.truth is None else self.truth[:cycles]
        return Problem(
            self.ensemble, self.observations.at(slice(cycles)), self.times[:cycles], truth
        )
