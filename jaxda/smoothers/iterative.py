"""The iterative ensemble Kalman smoother."""

from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ..filters.etkf import ensemble_space_solve
from ..filters.results import Update
from ..filters.transform import increment_weights
from ..foundation.arrays import require_count
from ..linalg.lowrank import plus_identity
from ..linalg.roots import inverse_root
from ..linalg.rotation import rotation
from ..observations.innovation import Innovation
from .base import AbstractWindowMethod, Window, innovation_of

Iterate = tuple[Array, Array, Array]  # w, T and T⁻¹


@final
class IterativeEnKS(AbstractWindowMethod):
    """Gauss–Newton in the ensemble's space, through the model (Bocquet and Sakov 2014).

    From w = 0 and T = I, run the members x̄ + Sw + UT to the observations, and with their V and d:

        V ← V T⁻¹;  A = I + VᵀR⁻¹V;  w ← w − A⁻¹(w − VᵀR⁻¹d);  T = A^−½

    Its log-likelihood is that of the first forecast.

    Attributes:
        iterations: how many. A cycle costs `lag` × `iterations` + 1 forecasts of the ensemble.
        rotate: as for `ETKF`.
    """

    iterations: int = eqx.field(default=3, static=True, kw_only=True)
    rotate: bool = eqx.field(default=False, static=True, kw_only=True)

    def __check_init__(self) -> None:
        require_count("iterations", self.iterations, 1)

    def fit(self, window: Window, key: PRNGKeyArray | None) -> Update:
        start, to_end, first = window
        observation, (members, _) = first.observation.only(first.present), start.members.shape

        def again(iterate: Iterate, _: None) -> tuple[Iterate, None]:
            trial = to_end(start.shifted(increment_weights(*iterate[:2])))
            return _improved(iterate, innovation_of(trial, observation)), None

        identity = jnp.eye(members, dtype=start.mean.dtype)
        iterate = _improved((0 * identity[0], identity, identity), first)
        (weights, transform, _), _ = jax.lax.scan(again, iterate, length=self.iterations - 1)
        turn = rotation(key, members, identity.dtype) if self.rotate else None
        likelihood = ensemble_space_solve(first, first.anomalies @ first.anomalies.T)[1]
        return Update(start.shifted(increment_weights(weights, transform, turn)), likelihood.value)


def _improved(iterate: Iterate, innovation: Innovation) -> Iterate:
    weights, _, inverse = iterate
    anomalies = inverse @ innovation.anomalies
    gram = anomalies @ anomalies.T
    transform = inverse_root(gram, 1)
    step = transform @ (transform @ (weights - anomalies @ innovation.departure))
    return weights - step, transform, plus_identity(gram) @ transform
