"""What methods over a moving window share."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..filters.base import AbstractFilter
from ..filters.results import Analysis, Update
from ..foundation.arrays import require_count
from ..foundation.ensemble import CentredEnsemble
from ..foundation.status import Cause, fail_where
from ..inflation.base import Chain, FixedInflation, Memory
from ..observations.innovation import Innovation
from ..observations.observation import Observation

Members = Float[Array, "members state"]


class Window(NamedTuple):
    start: CentredEnsemble
    to_end: Callable[[Members], Members]  # runs the model from the start to the observations
    innovation: Innovation  # of the forecast from `start`


class AbstractWindowMethod(AbstractFilter):
    """Fits the state `lag` cycles back to the newest observations, through the model.

    The analysis is the model's run from there. The window then moves on by one cycle, so each
    observation is used once.

    Attributes:
        lag: the window's length in cycles.
    """

    lag: int = eqx.field(default=1, static=True, kw_only=True)

    def __check_init__(self) -> None:
        require_count("lag", self.lag, 1)
        if not all(isinstance(part, FixedInflation) for part in Chain(self.inflation).parts):
            raise ValueError(f"{type(self).__name__} takes only a fixed inflation.")

    @abc.abstractmethod
    def fit(self, window: Window, key: PRNGKeyArray | None) -> Update:
        """The members at the window's start, given the observations at its end."""

    def update(
        self, forecast: CentredEnsemble, innovation: Innovation, key: PRNGKeyArray | None
    ) -> Update:
        """With no model to run, the window has no length."""
        return self.fit(Window(forecast, lambda members: members, innovation), key)

    def begin(self, ensemble: Members, t0: Array) -> Memory:
        return {"window_start": ensemble, "window_times": jnp.full(self.lag, t0)}

    def cycle(
        self,
        advance: Callable[[Members, Array, Array, int], Members],
        forecast: Members,
        moment: tuple[Observation, Array, PRNGKeyArray | None],
        memory: Memory,
        likelihood: bool,
    ) -> tuple[Analysis, Float[Array, "lag state"]]:
        """The analysis, and the means at the window's earlier times, oldest first.

        `advance(members, start, end, step)` runs the model over one of the window's cycles.
        """
        observation, time, key = moment
        start, times = (
            CentredEnsemble(memory["window_start"]),
            jnp.append(memory["window_times"], time),
        )
        innovation = innovation_of(forecast, observation)

        def path(members: Members) -> list[Members]:
            states = [members]
            for step in range(self.lag):
                states.append(advance(states[-1], times[step], times[step + 1], step))
            return states

        update = self.fit(Window(start, lambda members: path(members)[-1], innovation), key)
        observed, zero = innovation.present.any(), jnp.zeros((), forecast.dtype)
        fitted = Chain(self.inflation).after(start, update.ensemble)
        states = path(jnp.where(observed, fitted, start.members))
        analysis = Analysis(
            states[-1],
            jnp.where(observed, update.log_likelihood, zero) if likelihood else zero + jnp.nan,
            zero,
            zero + 1,
            innovation.rejected,
            fail_where(~jnp.isfinite(states[-1]).all(), Cause.ANALYSIS_FAILED),
            innovation.present.sum(dtype=jnp.int32),
            ~(observed & likelihood & jnp.isnan(update.log_likelihood)),
            {"window_start": states[1], "window_times": times[1:]},
        )
        return analysis, jnp.stack([members.mean(0) for members in states[:-1]])


def innovation_of(members: Members, observation: Observation) -> Innovation:
    return Innovation(CentredEnsemble(members), observation)
