"""A forecast set against an observation: everything that a filter needs to know of the latter."""

import math
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..foundation.arrays import cast, mean_of_rows
from ..foundation.ensemble import CentredEnsemble
from ..foundation.random import normal
from .observation import Observation
from .screening import standard_departures
from .whitening import Whitener


@final
class Innovation(eqx.Module):
    """The departure from the observations, whitened by W = R^−½, so that R = I for a filter.

    A missing or rejected observation is a zero column, and needs no further care.

    Attributes:
        departure: W (y − mean of H(xᵢ)), (observed,).
        anomalies: V = W Y / √(N − 1), for the anomalies Y of H(xᵢ), (members, observed).
        present: which observations are used, (observed,).
        rejected: which were left out as outliers, (observed,).
        observation: the `Observation` itself.
    """

    departure: Array
    anomalies: Array
    present: Array
    rejected: Array
    observation: Observation
    whiten: Whitener
    raw_departure: Array
    raw_anomalies: Array

    def __init__(
        self,
        forecast: CentredEnsemble,
        observation: Observation,
        observed: CentredEnsemble | None = None,
    ) -> None:
        """`observed` holds the members' observed values, if they are known already."""
        if observed is None:
            mean, anomalies = observation.operator._observe(forecast)
        else:
            mean, anomalies = observed.mean, observed.anomalies
        anomalies = anomalies * (forecast.count - 1) ** -0.5
        departure = observation.values - mean
        present = ~jnp.isnan(observation.values)
        self.rejected = jnp.zeros_like(present)
        if observation.outlier_threshold is not None:
            variance = observation.noise._whitener(present).variance + (anomalies**2).sum(0)
            distance = standard_departures(departure, variance)
            self.rejected = distance > observation.outlier_threshold
        self.present = present & ~self.rejected
        self.observation = observation
        self.whiten = cast(observation.noise._whitener(self.present), anomalies.dtype)
        self.raw_departure = jnp.where(self.present, departure, 0)
        self.raw_anomalies = jnp.where(self.present, anomalies, 0)
        self.departure = self.whiten(self.raw_departure)
        self.anomalies = self.whiten(self.raw_anomalies)

    def perturbed(self, key: PRNGKeyArray | None) -> Float[Array, "members observed"]:
        """D: W (y + εᵢ − H(xᵢ)) for each member. The ε are centred, so its mean is `departure`."""
        noise = normal(key, self.anomalies.shape, self.anomalies.dtype)
        own = math.sqrt(len(self.anomalies) - 1) * self.anomalies
        deviations = noise * self.present - own
        return deviations + (self.departure - mean_of_rows(deviations))

    def log_likelihood(self, misfit: Array, log_det: Array) -> Float[Array, ""]:
        """log N(d; 0, R + HBHᵀ), from dᵀS⁻¹d and log |S| for the whitened S = I + WHBHᵀWᵀ."""
        constant = math.log(2 * math.pi) * self.present.sum(dtype=misfit.dtype)
        return -(misfit + log_det + self.whiten.log_det + constant) / 2

    def linearised(self, state: Array, rows: Float[Array, "r n"]) -> Float[Array, "r m"]:
        """H applied to each row, not whitened, for H linearised at `state`."""
        operator = self.observation.operator
        if operator.linear:
            return jnp.where(self.present, operator._on_rows(rows), 0)
        observed = jax.vmap(lambda row: jax.jvp(operator, (state,), (row,))[1])(rows)
        return jnp.where(self.present, observed, 0)

    def adjoint(self, state: Array, rows: Float[Array, "r m"]) -> Float[Array, "r n"]:
        """Hᵀ applied to each row, for H linearised at `state`."""
        pull_back = jax.vjp(self.observation.operator, state)[1]
        return jax.vmap(lambda row: pull_back(row)[0])(rows)
