"""Kalman updates with B = a² SSᵀ + EEᵀ + C: a few directions, and a diagonal."""

from collections.abc import Callable
from typing import NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..linalg.krylov import Estimate
from ..linalg.lowrank import AbstractSolver
from ..observations.innovation import Innovation
from .diagonal_part import DiagonalPart, SparseMove
from .points import AbstractCorrection, StatePoints
from .pointwise_part import PointwisePart

Directions = Callable[[StatePoints], Float[Array, "j points"]]


class Factors(NamedTuple):
    """E = coefficients · directions + mixing · S. It is never formed at the state's size."""

    amplitude: Array  # a
    diagonal_weight: Array | None  # C is this times the target
    directions: Directions | None = None
    coefficients: Array | None = None  # (k, j), or one number
    mixing: Float[Array, "k members"] | None = None


@final
class Combination(AbstractCorrection):
    on_anomalies: Float[Array, "r members"]
    on_directions: Float[Array, "r j"] | None
    directions: Directions | None = eqx.field(static=True)
    diagonal: PointwisePart | SparseMove | None
    # Synthetic members that are updated too. They exist only for a whole state.
    kept: Float[Array, "keep state"] | None

    def apply(self, points: StatePoints) -> Array:
        forecast = points.forecast
        members = len(forecast.members)
        before, after = forecast.members, forecast.shifted(self.on_anomalies[:members])
        if self.kept is not None:
            before = jnp.concatenate([before, self.kept])
            moved = self.kept + self.on_anomalies[members:] @ forecast.anomalies
            after = jnp.concatenate([after, moved])
        if self.directions is not None and points.target is not None:
            assert self.on_directions is not None
            after += self.on_directions @ self.directions(points)
        if isinstance(self.diagonal, PointwisePart):
            return self.diagonal.moved(before, after, points)
        return after if self.diagonal is None else self.diagonal.added(after, points)


def solve_factored(
    factors: Factors,
    points: StatePoints,
    innovation: Innovation,
    departures: Float[Array, "r m"],
    *,
    solver: AbstractSolver,
    kept: Array | None,
    distinct: bool,
) -> tuple[Combination, Estimate, Array | bool]:
    """The correction, the log-likelihood, and whether the solve converged.

    `distinct` says that each point is observed at most once, with an independent error.
    """
    forecast, members = points.forecast, len(points.forecast.members)
    scale, coefficients = (forecast.count - 1) ** -0.5, factors.coefficients

    def observe(rows: Array) -> Array:
        return innovation.whiten(innovation.linearised(forecast.mean, rows))

    is_linear = innovation.observation.operator.linear
    own = innovation.anomalies if is_linear else observe(scale * forecast.anomalies)
    factor = factors.amplitude * own
    if factors.directions is not None and coefficients is not None:
        extra = jnp.dot(coefficients, observe(factors.directions(points)))
        extra = extra if factors.mixing is None else extra + factors.mixing @ own
        factor = jnp.concatenate([factor, extra])

    converged, weight = True, factors.diagonal_weight
    if weight is None or points.target is None:
        solution, weights, log_det = solver(factor, factor, departures)
        misfit = (solution[:members] @ innovation.departure).mean()
        diagonal, likelihood = None, Estimate(innovation.log_likelihood(misfit, log_det))
    elif distinct:
        diagonal = PointwisePart(weight * points.target, forecast, innovation, departures)
        weights, exact = diagonal.solve(solver, factor, innovation)
        likelihood = Estimate(exact)
    else:
        part = DiagonalPart(weight, points.target, forecast, innovation)
        (solved, converged), log_det_of_part = part.solve(jnp.concatenate([factor, departures]))
        solution, weights, log_det = solver(factor, *jnp.split(solved, [len(factor)]))
        misfit = (solution[:members] @ innovation.departure).mean()
        known = innovation.log_likelihood(misfit, log_det)
        rest = log_det_of_part(-2 * known)
        likelihood = Estimate(known - rest.value / 2, rest.converged)
        diagonal = part.move(innovation.whiten.transpose(solution))

    on_anomalies, on_extra = weights[:, :members] * factors.amplitude, weights[:, members:]
    if factors.mixing is not None:
        on_anomalies += on_extra @ factors.mixing
    on_directions = None if coefficients is None else jnp.dot(on_extra, coefficients)
    correction = Combination(
        scale * on_anomalies, on_directions, factors.directions, diagonal, kept
    )
    return correction, likelihood, converged
