"""The smooth, densely observed flow of Nino-Ruiz and Sandu (2015)."""

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from ..cycle.problem import Problem
from ..foundation.random import normal
from ..localization.geometry import Grid
from ..models.qg import QG
from ..observations.noise import DiagonalNoise
from .experiment import Experiment, Settings
from .problem import twin
from .simple import random_network

_STEPS_PER_CYCLE = 10


def _problem(model: QG, settings: Settings, key: PRNGKeyArray) -> Problem:
    background_key, member_key, network_key, noise_key = jax.random.split(key, 4)
    axis = jnp.arange(1, model.grid + 1, dtype=float) / (model.grid + 1)
    xy = jnp.outer(axis, axis).ravel()
    start = jnp.sin(4 * xy) * jnp.cos(2 * xy) + jnp.sin(2 * xy) + jnp.cos(4 * xy)
    std = (settings.background_error or 0) * abs(start)
    background = start + std * normal(background_key, start.shape, start.dtype)
    return twin(
        model,
        start,
        background + std * normal(member_key, (settings.members, start.size), start.dtype),
        random_network(network_key, start.size, settings),
        DiagonalNoise(std=0.01),
        times=_STEPS_PER_CYCLE * model.dt * jnp.arange(1, settings.cycles + 1, dtype=float),
        key=noise_key,
    )


def paper(points_with_walls: int) -> Experiment:
    grid = points_with_walls - 2

    return Experiment(
        name=f"qg{points_with_walls}",
        # The paper gives dt only; the coefficients are chosen here.
        model=QG(grid=grid, dt=1.27, drag=1e-6, viscosity=1e-7, wind=-1.0, variable="vorticity"),
        problem=_problem,
        defaults={
            "filter": "enkf-fs",
            "members": 40,
            "cycles": 100,
            "observed": 0.7,
            "background_error": 0.05,
        },
        filters={
            "enkf-fs": lambda members: {"synthetic": 5 * members},
            # With more, its basis nears the number of observations, and it overfits them.
            "enkf-rs": lambda members: {"synthetic": 4 * members},
            "letkf": {"radius": 1.0},
            "enkf-ls": {"radius": 1.0},
            "ldenkf": {"radius": 1.0},
            "hybrid": {"radius": 1.0},
        },
        compared=("enkf", "enkf-fs"),
        geometry=Grid((grid, grid)),
        shape=(grid, grid),
        tuning={"steps": 40, "window": 5},
    )
