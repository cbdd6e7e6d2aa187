"""The data of one run."""

from typing import final

import equinox as eqx
from jaxtyping import Array, PyTree

from ..foundation.arrays import Values, as_ensemble, as_optional_float, is_traced
from ..observations.observation import Observation, require_observation
from .carried import as_carried
from .forcing import as_forcing
from .times import Times, model_times


@final
class Problem(eqx.Module):
    """What `assimilate` needs besides a model and a filter, and the truth if it is known.

    Args:
        ensemble: at time 0, (members, state).
        observations: with values of shape (cycles, observed).
        times: (cycles,). Dates are kept as seconds since `t0`.
        truth: (cycles, state), or None.
        t0: the date of `ensemble`, if `times` are dates.
        forcing: as for `assimilate`.
        carried: as for `assimilate`.
    """

    ensemble: Array
    observations: Observation
    times: Array
    truth: Array | None
    forcing: PyTree
    carried: PyTree

    def __init__(
        self,
        ensemble: Values,
        observations: Observation,
        times: Times,
        truth: Values | None = None,
        *,
        t0: Times = 0.0,
        forcing: PyTree = None,
        carried: PyTree = None,
    ) -> None:
        require_observation(observations, 2)
        cycles = len(observations.values)
        self.ensemble = as_ensemble(ensemble, fewest=1)
        self.observations = observations
        self.times, start = model_times(times, t0, cycles)
        self.truth = as_optional_float(truth)
        self.forcing = as_forcing(forcing, cycles)
        self.carried = as_carried(carried, len(self.ensemble))
        if not is_traced(start) and float(start) != 0:
            raise ValueError("A Problem starts at time 0: count from there, or give dates.")
        expected = cycles, self.ensemble.shape[1]
        if self.truth is not None and self.truth.shape != expected:
            raise ValueError(
                f"The truth must have shape {expected}, (cycles, state), not {self.truth.shape}."
            )

    def first(self, cycles: int) -> "Problem":
        """The same problem, cut after so many cycles."""
        if cycles > len(self.times):
            raise ValueError(f"There are observations for {len(self.times)} cycles, not {cycles}.")
        return Problem(
            self.ensemble,
            self.observations.at(slice(cycles)),
            self.times[:cycles],
            None if self.truth is None else self.truth[:cycles],
            forcing=self.forcing,
            carried=self.carried,
        )
