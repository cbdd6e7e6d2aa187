"""Filters as observe, solve and apply, so that one implementation serves arrays and files."""

import abc
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, DTypeLike, Int, PRNGKeyArray, PyTree

from ..covariance.earlier import EarlierCorrection
from ..covariance.estimators import AbstractEstimator
from ..covariance.fit import sum_over
from ..covariance.points import AbstractCorrection, Background, StatePoints
from ..covariance.targets import (
    AbstractTarget,
    factors_of,
    recalling,
    target_memory,
)
from ..foundation.ensemble import CentredEnsemble
from ..inflation.base import Memory
from ..linalg.krylov import Estimate
from ..observations.innovation import Innovation
from .base import AbstractFilter, first_memory, localization_of, tables_of
from .results import Update


class Outcome(NamedTuple):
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
    ) -> Outcome: ...

    def describe(
        self,
        points: StatePoints,
        numbers: Int[Array, " points"],
        size: int,
        key: PRNGKeyArray | None,
    ) -> StatePoints:
        """The points with what else the filter reads there. A point numbered −1 is padding."""
        return points

    def sums(self, points: StatePoints) -> PyTree:
        """What the solve needs of the whole state. Those of its parts add up."""
        return None if points.target is None else sum_over(points.forecast, points.target)

    def update(
        self, forecast: CentredEnsemble, innovation: Innovation, key: PRNGKeyArray | None
    ) -> Update:
        return self._solve_and_apply(
            forecast, innovation, key, first_memory(self, forecast.members)
        )

    def _start(self, shape: tuple[int, ...], dtype: DTypeLike) -> Memory:
        target = target_of(self)
        return {} if target is None else target_memory(target, shape, dtype)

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
        factors, remembered = None, None
        if target is not None:
            target, remembered = recalling(target, forecast, memory)
            factors = factors_of(target, forecast, localization_of(self) is not None)
        points = StatePoints(forecast, factors, tiles=tiles)
        points = self.describe(points, jnp.arange(size, dtype=jnp.int32), size, key)
        outcome = self.solve(Background(points, self.sums(points), network, size), innovation, key)
        return Update(
            outcome.correction.apply(points),
            outcome.likelihood.value,
            outcome.shrinkage,
            outcome.implied_inflation,
            outcome.converged,
            likelihood_converged=outcome.likelihood.converged,
            smooth=EarlierCorrection(outcome.correction, points, target),
            memory=remembered,
        )


def target_of(filter: AbstractFilter) -> AbstractTarget | None:
    estimator = getattr(filter, "estimator", None)
    holder = estimator if isinstance(estimator, AbstractEstimator) else filter
    target = getattr(holder, "target", None)
    return target if isinstance(target, AbstractTarget) else None
