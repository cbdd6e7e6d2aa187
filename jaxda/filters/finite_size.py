"""The finite-size filter, by minimising its cost in ensemble space."""

import enum
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ..covariance.points import Background
from ..foundation.arrays import full_precision, require_count
from ..foundation.ensemble import CentredEnsemble
from ..linalg.factorize import invert
from ..linalg.lowrank import plus_identity
from ..linalg.roots import inverse_root, root, spectrum
from ..linalg.search import descend, differentiable_root
from ..observations.innovation import Innovation
from .dual import best_shift
from .etkf import ensemble_space_solve
from .streaming import Outcome
from .transform import AbstractTransformFilter

if TYPE_CHECKING:
    import optax


class _Default(enum.Enum):
    # optax takes a third of a second to import, which only this filter should pay.
    LBFGS = "optax.lbfgs()"


@final
class FiniteSizeEnKF(AbstractTransformFilter):
    """The primal EnKF-N (Bocquet 2011), for linear and nonlinear operators.

    With ε = 1 + 1/N, it minimises

        J(w) = ½‖y − H(x̄ + Uw)‖²_R⁻¹ + (N/2) log(ε + ‖w‖²)

    and takes x̄ᵃ = x̄ + Uw and Uᵃ = U [(N − 1) 𝓗⁻¹]^½, where
    𝓗 = YᵀR⁻¹Y + N [(ε + ‖w‖²) I − 2wwᵀ] / (ε + ‖w‖²)².

    J can have two minima. The search starts at the lowest minimum of the linearised problem;
    for a nonlinear operator also at the mean and at the best member, and the lowest result wins.

    Attributes:
        optimizer: any optax optimiser; L-BFGS by default.
        tolerance: on the gradient's norm, in units of the analysis spread. If None, √ of the
            machine precision. It is never taken below the rounding in the observed values.
        max_steps: after so many, the status says that the analysis did not converge.
    """

    optimizer: "optax.GradientTransformation | _Default" = eqx.field(
        default=_Default.LBFGS, static=True, kw_only=True
    )
    tolerance: float | None = eqx.field(default=None, kw_only=True)
    max_steps: int = eqx.field(default=200, static=True, kw_only=True)

    def __check_init__(self) -> None:
        require_count("max_steps", self.max_steps, 0)

    def solve(
        self, background: Background, innovation: Innovation, key: PRNGKeyArray | None
    ) -> Outcome:
        # Here the weights are on S = U/√(N − 1), so v = √(N − 1) w.
        forecast, anomalies = background.points.forecast, innovation.anomalies
        members = len(anomalies)
        gram = anomalies @ anomalies.T
        floor = (members + 1) * (members - 1) / members
        arrays, rest = eqx.partition((forecast, innovation, gram), eqx.is_array)
        found, converged = self._minimise(*eqx.combine(jax.lax.stop_gradient(arrays), rest))
        weights = differentiable_root(jax.grad(_cost(forecast, innovation)), found)

        size = floor + weights @ weights
        shift = members / size
        # 𝓗 = A − 2(shift/size) vvᵀ. A nonlinear operator can make it indefinite; then A serves.
        base = inverse_root(gram, shift)
        dent = base @ weights * jnp.sqrt(2 * shift / size)
        room = 1 - dent @ dent
        lift = jnp.where(room > 0, 1 / jnp.where(room > 0, room, 1), 0)
        transform = root(base @ plus_identity(lift * jnp.outer(dent, dent)) @ base)
        return Outcome(
            self._recombine(weights, transform, key),
            ensemble_space_solve(innovation, gram, 1 / shift)[1],
            implied_inflation=jax.lax.rsqrt(shift),
            converged=converged,
        )

    def _minimise(
        self, forecast: CentredEnsemble, innovation: Innovation, gram: Array
    ) -> tuple[Array, Array]:
        cost, members = _cost(forecast, innovation), len(gram)
        pull, eigen = innovation.anomalies @ innovation.departure, spectrum(gram)
        # In these coordinates the cost is nearly round, and a unit is the analysis spread.
        unit = inverse_root(gram, best_shift(eigen, pull), eigen)
        tolerance = self._tolerance(innovation, unit @ pull)

        def search(start: Array) -> Array:
            def rounded(step: Array) -> Array:
                return cost(start + unit @ step)

            optimizer = None if self.optimizer is _Default.LBFGS else self.optimizer
            step = descend(rounded, jnp.zeros_like(start), optimizer, tolerance, self.max_steps)
            return start + unit @ step

        def slope(weights: Array) -> Array:
            return jnp.linalg.norm(unit @ jax.grad(cost)(weights))

        linearised = unit @ (unit @ pull)
        if innovation.observation.operator.linear:
            best = search(linearised)
        else:
            each = math.sqrt(members - 1) * (jnp.eye(members, dtype=gram.dtype) - 1 / members)
            starts = jnp.stack(
                [linearised, 0 * linearised, each[jnp.nanargmin(jax.vmap(cost)(each))]]
            )
            ends = jax.vmap(search)(starts)
            best = ends[jnp.nanargmin(jax.vmap(cost)(ends))]
        # A line search stalls at √ε of the minimum; one Newton step gains the other digits.
        polished = best - invert(jax.hessian(cost)(best))[0] @ jax.grad(cost)(best)
        before, after = slope(best), slope(polished)
        return jnp.where(after < before, polished, best), jnp.fmin(before, after) <= tolerance

    def _tolerance(self, innovation: Innovation, first_step: Array) -> Array:
        eps = jnp.finfo(first_step.dtype).eps
        size = innovation.raw_departure
        if not innovation.observation.operator.linear:
            size = abs(size) + abs(jnp.where(innovation.present, innovation.observation.values, 0))
        rounding = 16 * eps * jnp.linalg.norm(innovation.whiten(size))
        asked = math.sqrt(eps) if self.tolerance is None else self.tolerance
        return jnp.maximum(asked, rounding) * (1 + jnp.linalg.norm(first_step))


def _cost(forecast: CentredEnsemble, innovation: Innovation) -> Callable[[Array], Array]:
    observation, members = innovation.observation, len(forecast.members)

    @full_precision
    def cost(weights: Array) -> Array:
        if observation.operator.linear:
            miss = innovation.departure - weights @ innovation.anomalies
        else:
            state = forecast.mean + weights @ forecast.anomalies / math.sqrt(members - 1)
            miss = observation.values - observation.operator(state)
            miss = innovation.whiten(jnp.where(innovation.present, miss, 0))
        prior = jnp.log1p(weights @ weights * members / (members**2 - 1))
        return (miss @ miss + members * prior) / 2

    return cost
