"""What a solve is given, and the correction that it gives back."""

import abc
from collections.abc import Callable
from typing import final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from ..foundation.ensemble import CentredEnsemble
from ..localization.tiles import Network, Tile, Tiles


@final
class StatePoints(eqx.Module):
    """Any set of state points: all of them, a window of a file, or those of an earlier time."""

    forecast: CentredEnsemble
    # The target's factors here. None leaves its term out, as for an earlier time.
    target: Array | None = None
    # Standard normal numbers for synthetic members. They depend on each point's number alone.
    noise: Float[Array, "synthetic points"] | None = None
    tiles: Tiles | None = None
    # Where each point is among those that the solve saw, or past their end. None: they are those.
    cells: Int[Array, " points"] | None = None
    # How many of the target's patterns belong to each of its parts.
    ranks: tuple[int, ...] = eqx.field(default=(), static=True)
    # Takes the units out of each point, where an estimator of γ sums over named fields.
    standardise: Float[Array, " points"] | None = None
    # The variances of a diagonal term that stands beside patterns.
    variances: Float[Array, " points"] | None = None

    @property
    def diagonal(self) -> Array | None:
        """The variances of the covariance's diagonal part, if it has one."""
        if self.variances is not None or self.target is None:
            return self.variances
        return self.target if self.target.ndim < 2 else None

    def lookup(self, table: Int[Array, " seen"], absent: int) -> Int[Array, " points"]:
        """A table over the points that the solve saw, at these points."""
        if self.cells is None:
            return table
        return jnp.take(table, self.cells, mode="fill", fill_value=absent)

    def moved(self, increments: Callable[[Tile, Array], Array]) -> Float[Array, "members points"]:
        """The members plus, on each tile, a function of its (places, values, members) anomalies."""
        assert self.tiles is not None
        forecast = self.forecast
        return forecast.members + self.tiles.map(increments, forecast.anomalies.T, forecast.mesh).T


@final
class Background(eqx.Module):
    """What a solve knows of the state."""

    points: StatePoints  # at least those that the operator reads
    sums: PyTree  # the filter's own, over the whole state
    network: Network | None
    size: int = eqx.field(static=True)


class AbstractCorrection(eqx.Module):
    """What a solve has learned from the observations. It is no larger than they are."""

    @abc.abstractmethod
    def apply(self, points: StatePoints) -> Float[Array, "members points"]:
        """The analysis members at these points, which must not depend on what other points come."""


@final
class Transform(AbstractCorrection):
    """X + weights · U, the same everywhere."""

    weights: Float[Array, "members members"]

    def apply(self, points: StatePoints) -> Array:
        return points.forecast.shifted(self.weights)
