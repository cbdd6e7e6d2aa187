"""A filter whose covariance is learned."""

from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ..covariance.estimators import AbstractEstimator, FixedShrinkage
from ..covariance.learned import CovarianceNetwork, Surroundings, adjust, stencil, typical, window
from ..covariance.points import AbstractCorrection, Background, StatePoints
from ..covariance.tapered import TaperedGain
from ..foundation.arrays import safe_reciprocal, safe_sqrt
from ..localization.lattice import lattice_of, nearest_positions
from ..observations.innovation import Innovation
from .local_shrinkage import AbstractLocalShrinkageFilter
from .streaming import Outcome


@final
class LearnedEnKF(AbstractLocalShrinkageFilter):
    """`LocalShrinkageEnKF`, adjusted around each observation by a network that `tune` trains.

    Between an observation and the state near it, the network changes the taper, the target's
    weight, and a term added to the covariance. It also sets an inflation and a shift of the mean
    there. The solve among the observations, and so the log-likelihood, are the plain filter's.
    Every change is bounded by the local spread. Untrained, it is the plain filter.

    Attributes:
        localization: on a `Line`, a `Ring`, or a `Grid` of two axes.
        network: a `CovarianceNetwork`.
        estimator: as for `LocalShrinkageEnKF`; no shrinkage by default.
    """

    network: CovarianceNetwork
    estimator: AbstractEstimator = eqx.field(
        default_factory=lambda: FixedShrinkage(0), kw_only=True
    )

    def __check_init__(self) -> None:
        axes = len(lattice_of(self.localization.geometry, "A learned filter").shape)
        if not isinstance(self.network, CovarianceNetwork) or self.network.axes != axes:
            raise ValueError(f"This grid needs a CovarianceNetwork({axes}, key=...).")

    def solve(
        self, background: Background, innovation: Innovation, key: PRNGKeyArray | None
    ) -> Outcome:
        plain = super().solve(background, innovation, key)
        gain, geometry, points = plain.correction, self.localization.geometry, background.points
        assert isinstance(gain, TaperedGain)
        forecast, side, used = (
            points.forecast,
            gain.side,
            innovation.present.astype(gain.weights.dtype),
        )
        lattice, centres = lattice_of(geometry, ""), nearest_positions(geometry, side.places)
        cells, size = lattice.flat(centres[:, None] + stencil(self.network)), forecast.mean.size

        def gathered(field: Array) -> Array:
            return jnp.take(field, cells, 0, mode="fill", fill_value=0)

        def scattered(values: Array, where: Array = cells) -> Array:
            return (
                jnp.zeros((size, *values.shape[where.ndim :]), used.dtype)
                .at[where]
                .add(values, mode="drop")
            )

        spread, own_spread = safe_sqrt(forecast.variance()), safe_sqrt((side.anomalies**2).sum(1))
        anomalies = forecast.anomalies.T * (forecast.count - 1) ** -0.5
        sample = (gathered(anomalies) * side.anomalies[:, None]).sum(2)
        departure = innovation.raw_departure * jax.lax.rsqrt(
            innovation.whiten.variance * (1 + own_spread**2)
        )
        near = Surroundings(
            gathered(jnp.ones_like(spread)),
            sample * safe_reciprocal(gathered(spread) * own_spread[:, None]),
            gathered(spread),
            gathered(forecast.mean),
            gathered(scattered(departure, lattice.flat(centres))),
            gathered(scattered(used, lattice.flat(centres))),
            own_spread,
            departure,
        )
        change = adjust(self.network, near)

        scale = near.spread + typical(near.spread, near.inside)
        covariance = change.taper * sample + change.added * scale * own_spread[:, None]
        if side.patterns is not None and points.target is not None:
            target = (gathered(points.target.T) * side.patterns[:, None]).sum(2)
            covariance += change.shrinkage * gain.covariance.terms[-1].weight * target
        cover = scattered(used[:, None] * jnp.asarray(window(self.network), used.dtype))
        share = used[:, None] * jax.lax.rsqrt(1 + gathered(cover))
        moves = scattered(covariance[..., None] * gain.weights[:, None]).T
        shift = scattered(share * change.shift * scale) / 2
        inflation = jnp.tanh(scattered(share * change.inflation))
        return plain._replace(correction=_Adjusted(gain, points, moves + shift, jnp.exp(inflation)))


@final
class _Adjusted(AbstractCorrection):
    plain: TaperedGain
    solved_for: StatePoints
    moves: Array
    inflation: Array

    def apply(self, points: StatePoints) -> Array:
        members = self.plain.apply(points)
        if points.forecast is not self.solved_for.forecast:
            return members  # The network knows nothing of an earlier time.
        members += self.moves
        return members + (self.inflation - 1) * (members - members.mean(0))
