"""A correction, made to the members of an earlier time."""

import dataclasses
from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..foundation.arrays import safe_reciprocal, safe_sqrt
from ..foundation.ensemble import CentredEnsemble
from .factors import TargetFactors
from .points import AbstractCorrection, StatePoints

Members = Float[Array, "members state"]


@final
class EarlierCorrection(eqx.Module):
    """Patterns made from the anomalies are made again from the earlier ones. The others have no
    known past, so their increment fades as the square of the anomalies' correlation in time.
    """

    correction: AbstractCorrection
    points: StatePoints
    target: TargetFactors | None

    def __call__(self, members: Members) -> Members:
        moved = self.through_members(members)
        # A diagonal target has no parts: it is noise, with no past.
        if self.target is None or all(self.target.following):
            return moved
        now = self.points.forecast
        is_lasting = ~np.repeat(self.target.following, self.target.ranks)
        lasting = jnp.where(is_lasting[:, None], self.target.factors, 0)
        increments = self._applied(self._centred(jnp.zeros_like(now.members)), lasting)
        return moved + _correlation(now, self._centred(members)) ** 2 * increments

    def through_members(self, members: Members) -> Members:
        """The part that rests on these members' own anomalies, which serves for parameters too."""
        earlier = self._centred(members)
        patterns = None if self.target is None else self.target.at_earlier_time(earlier)
        return self._applied(earlier, patterns)

    def _centred(self, members: Members) -> CentredEnsemble:
        return CentredEnsemble(members, mesh=self.points.forecast.mesh)

    def _applied(self, members: CentredEnsemble, patterns: Array | None) -> Members:
        points = dataclasses.replace(self.points, forecast=members, target=patterns, variances=None)
        return self.correction.apply(points)


def _correlation(now: CentredEnsemble, earlier: CentredEnsemble) -> Array:
    """Of each point with its own past, averaged over those that have a spread."""
    sizes = safe_sqrt(now.variance()) * safe_sqrt(earlier.variance()) * (now.count - 1)
    each = (now.anomalies * earlier.anomalies).sum(0) * safe_reciprocal(sizes)
    return jnp.maximum(each.sum() / jnp.maximum((sizes > 0).sum(dtype=each.dtype), 1), 0)
