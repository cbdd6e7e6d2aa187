"""The two Lorenz experiments, set up as in DAPPER, with its published rmse beside the settings."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ..cycle.problem import Problem
from ..foundation.random import normal
from ..localization.geometry import Line, Ring
from ..models.lorenz import Lorenz63, Lorenz96
from ..observations.noise import DiagonalNoise
from ..observations.operators import Select
from .experiment import Experiment, Settings
from .problem import twin


def random_network(key: PRNGKeyArray, size: int, settings: Settings) -> Select:
    count = max(1, round(size * (settings.observed or 1)))
    return Select(jnp.sort(jax.random.permutation(key, size)[:count]))


def _problem(
    origin: Array, steps: int, variance: float, model: Any, settings: Settings, key: PRNGKeyArray
) -> Problem:
    start_key, member_key, network_key, noise_key = jax.random.split(key, 4)
    std = settings.background_error or 0
    start = origin + std * normal(start_key, origin.shape, origin.dtype)
    return twin(
        model,
        start,
        start + std * normal(member_key, (settings.members, origin.size), origin.dtype),
        random_network(network_key, origin.size, settings),
        DiagonalNoise(variance=variance),
        times=steps * model.dt * jnp.arange(1, settings.cycles + 1, dtype=float),
        key=noise_key,
    )


def lorenz96() -> Experiment:
    # Published: 0.18 with inflation 1.013, at which many seeds lose the truth, in DAPPER too.
    square_root = {"members": 24, "inflation": 1.02, "rotate": True}
    finite_size = {"members": 24, "rotate": True}  # published: 0.21
    return Experiment(
        name="lorenz96",
        model=Lorenz96(),
        problem=functools.partial(_problem, jnp.eye(40)[0], 1, 1.0),
        defaults={
            "members": 40,
            "cycles": 5000,
            "observed": 1.0,
            "background_error": math.sqrt(0.001),
        },
        filters={
            "enkf": {"inflation": 1.06},  # published: 0.22
            "denkf": {"inflation": 1.01},  # published: 0.18
            "etkf": square_root,
            "ensrf": square_root,
            "enkf-n": finite_size,
            "enkf-du": finite_size,
            "enkf-fs": {"inflation": 1.045, "shrinkage": 0.05},
            "enkf-rs": {"inflation": 1.045, "shrinkage": 0.05},
            # published: 0.22
            "letkf": {"members": 7, "inflation": 1.04, "radius": 4.0, "rotate": True},
            "ldenkf": {"members": 7, "inflation": 1.03, "radius": 4.0},
            "enkf-ls": {"members": 7, "inflation": 1.03, "radius": 4.0, "shrinkage": 0.02},
        },
        compared=("enkf", "etkf", "letkf", "enkf-ls"),
        burn_in=400,
        geometry=Ring(40),
    )


def lorenz63() -> Experiment:
    square_root = {"inflation": 1.02, "rotate": True}  # published: 0.60
    return Experiment(
        name="lorenz63",
        model=Lorenz63(),
        problem=functools.partial(_problem, jnp.array([1.509, -1.531, 25.46]), 25, 2.0),
        defaults={"members": 10, "cycles": 2000, "observed": 1.0, "background_error": math.sqrt(2)},
        filters={
            "enkf": {"members": 100, "inflation": 1.01},  # published: 0.56
            "denkf": {"inflation": 1.02},
            "etkf": square_root,
            "ensrf": square_root,
            "enkf-n": {"rotate": True},  # published: 0.54
            "enkf-du": {"rotate": True},
            "enkf-fs": {"inflation": 1.04, "shrinkage": 0.05},
            "enkf-rs": {"inflation": 1.04, "shrinkage": 0.05},
            "letkf": square_root | {"radius": 10.0},
            "ldenkf": {"inflation": 1.02, "radius": 10.0},
            "enkf-ls": {"inflation": 1.02, "radius": 10.0, "shrinkage": 0.02},
        },
        compared=("enkf", "etkf", "enkf-du"),
        burn_in=64,
        geometry=Line(3),
    )
