"""Filters as observe, solve and apply, so that one implementation serves arrays and files."""

import abc
import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, DTypeLike, Int, PRNGKeyArray, PyTree

from ..covariance.earlier import EarlierCorrection
from ..covariance.estimators import AbstractEstimator
from ..covariance.factors import evaluate_target, layout_for, require_untapered
from ..covariance.fit import sum_over
from ..covariance.points import AbstractCorrection, Background, StatePoints
from ..covariance.targets import AbstractTarget, remember, start_memory, stated
from ..foundation.ensemble import CentredEnsemble
from ..inflation.base import Memory
from ..linalg.krylov import Estimate
from ..localization.layout import StateLayout
from ..observations.innovation import Innovation
from .base import AbstractFilter, first_memory, localization_of, tables_of
from .results import Update


class Outcome(NamedTuple):
    """What a solve gives."""

    correction: AbstractCorrection
    likelihood: Estimate
    converged: Array | bool = True
    shrinkage: Array | float = 0.0
    implied_inflation: Array | float = 1.0


class AbstractStreamingFilter(AbstractFilter):
    """A filter that solves among the observations, and never needs the whole state at once."""

    @abc.abstractmethod
    def solve(
        self, background: Background, innovation: Innovation, key: PRNGKeyArray | None
    ) -> Outcome:
        """Find the correction, from the state beside the observations alone.

        Args:
            background: the points that the operator reads, and `sums` over the whole state.
            innovation: the forecast set against the observations.
            key: a JAX random key, or None if the user gave none.

        Returns:
            An `Outcome`, whose correction can then be applied to any part of the state.
        """

    def describe(
        self,
        points: StatePoints,
        numbers: Int[Array, " points"],
        size: int,
        key: PRNGKeyArray | None,
    ) -> StatePoints:
        """Attach any extra data that `apply` needs at these points, such as synthetic members.

        `numbers` are their places in the whole state of this `size`, and −1 for padding.
        """
        return points

    def sums(self, points: StatePoints) -> PyTree:
        """What the solve needs of the whole state. Those of its parts add up."""
        if points.target is None:
            return None
        return sum_over(points.forecast, points.target, points.standardise)

    def _synthetic_count(self, members: int, size: int | None) -> int:
        """How many synthetic members are drawn, for a state of this size."""
        return 0

    def _solves_among_observations(self) -> bool:
        """False if every place has a small solve of its own, and only the likelihood needs more."""
        return True

    def _moves_unobserved_points(self) -> bool:
        return False

    def update(
        self, forecast: CentredEnsemble, innovation: Innovation, key: PRNGKeyArray | None
    ) -> Update:
        return self._solve_and_apply(
            forecast, innovation, key, first_memory(self, forecast.members)
        )

    def _start(self, shape: tuple[int, ...], dtype: DTypeLike) -> Memory:
        target = target_of(self)
        return {} if target is None else start_memory(target, shape, dtype)

    def _update(
        self,
        forecast: CentredEnsemble,
        innovation: Innovation,
        key: PRNGKeyArray | None,
        memory: Memory,
    ) -> Update:
        if type(self).update is not AbstractStreamingFilter.update:
            return self.update(forecast, innovation, key)
        return self._solve_and_apply(forecast, innovation, key, memory)

    def _solve_and_apply(
        self,
        forecast: CentredEnsemble,
        innovation: Innovation,
        key: PRNGKeyArray | None,
        memory: Memory,
    ) -> Update:
        size, target = forecast.mean.size, target_of(self)
        tiles, network = tables_of(self, innovation.observation)
        points = StatePoints(forecast, tiles=tiles)
        evaluated = remembered = None
        if target is not None:
            if localization_of(self) is None:
                require_untapered(target)
            remembered = remember(target, forecast, memory)
            evaluated = evaluate_target(target, forecast, _layout(self), remembered, shrinks(self))
            points = dataclasses.replace(
                points,
                target=evaluated.factors,
                ranks=evaluated.ranks,
                standardise=evaluated.standardise,
            )
        points = self.describe(points, jnp.arange(size, dtype=jnp.int32), size, key)
        outcome = self.solve(Background(points, self.sums(points), network, size), innovation, key)
        return Update(
            outcome.correction.apply(points),
            outcome.likelihood.value,
            outcome.shrinkage,
            outcome.implied_inflation,
            outcome.converged,
            likelihood_converged=outcome.likelihood.converged,
            smooth=EarlierCorrection(outcome.correction, points, evaluated),
            memory=remembered,
        )


def estimator_of(filter: AbstractFilter) -> AbstractEstimator | None:
    estimator = getattr(filter, "estimator", None)
    return estimator if isinstance(estimator, AbstractEstimator) else None


def shrinks(filter: AbstractFilter) -> bool:
    """Whether its target is scaled to the ensemble, and not taken at its own size."""
    return estimator_of(filter) is not None


def target_of(filter: AbstractFilter) -> AbstractTarget | None:
    """As the filter uses it: a default target depends on the filter's geometry."""
    target = getattr(estimator_of(filter) or filter, "target", None)
    if not isinstance(target, AbstractTarget):
        return None
    return stated(target, layout_for(target, _layout(filter), 1))


def _layout(filter: AbstractFilter) -> StateLayout | None:
    localization = localization_of(filter)
    return None if localization is None else localization.geometry.layout


class Needs(NamedTuple):
    """What a filter asks of the code that takes it through files."""

    synthetic_members: int
    solves_among_observations: bool
    moves_unobserved_points: bool


def needs_of(filter: AbstractStreamingFilter, members: int) -> Needs:
    return Needs(
        filter._synthetic_count(members, None),
        filter._solves_among_observations(),
        filter._moves_unobserved_points(),
    )


def keeps_streaming_steps(filter: AbstractFilter) -> bool:
    """False for a user's filter, which may have put an `update` of its own in their place."""
    return isinstance(filter, AbstractStreamingFilter) and type(filter).__module__.startswith(
        f"{__package__}."
    )
