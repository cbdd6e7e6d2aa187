"""Twin experiments on small models, which start near a known state."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ..cycle.problem import Problem
from ..foundation.random import normal
from ..models.stepping import AbstractStepper
from ..observations.noise import DiagonalNoise
from ..observations.operators import Select
from .experiment import Settings
from .problem import twin


def random_network(key: PRNGKeyArray, size: int, settings: Settings) -> Select:
    count = max(1, round(size * (settings.observed or 1)))
    return Select(jnp.sort(jax.random.permutation(key, size)[:count]))


class Setup(NamedTuple):
    """An experiment's `problem`."""

    origin: Callable[[], Array]
    steps: int  # of the model, in a cycle
    variance: float  # of an observation's error
    every: int | None = None  # observe evenly, in place of a random fraction

    def __call__(self, model: AbstractStepper, settings: Settings, key: PRNGKeyArray) -> Problem:
        start_key, member_key, network_key, noise_key = jax.random.split(key, 4)
        std, origin = settings.background_error or 0, self.origin()
        start = origin + std * normal(start_key, origin.shape, origin.dtype)
        return twin(
            model,
            start,
            start + std * normal(member_key, (settings.members, origin.size), origin.dtype),
            Select(np.arange(0, origin.size, self.every))
            if self.every
            else random_network(network_key, origin.size, settings),
            DiagonalNoise(variance=self.variance),
            times=self.steps * model.dt * jnp.arange(1, settings.cycles + 1, dtype=float),
            key=noise_key,
        )

    def snapshots(self, model: AbstractStepper) -> Callable[[], Array]:
        return functools.cache(lambda: _free_run(model, self.origin()))


@eqx.filter_jit
def _free_run(model: AbstractStepper, start: Array) -> Array:
    def step(state: Array, _: None) -> tuple[Array, Array]:
        return model(state, 0.0, 10 * model.dt), state

    return jax.lax.scan(step, start, length=5200)[1][200:]
