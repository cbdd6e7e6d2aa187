"""The turbulent, sparsely observed ocean of Sakov and Oke (2008)."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ..cycle.problem import Problem
from ..localization.geometry import Grid
from ..models.qg import QG
from ..observations.noise import DiagonalNoise
from ..observations.operators import Select
from ..settings.filter_names import FILTERS
from .experiment import Experiment, Settings
from .problem import twin
from .spinup import free_run

_GRID = 127
_STEPS_PER_CYCLE = 4
_SPIN_UP, _SNAPSHOT_GAP, _SNAPSHOTS = 2800, 40, 601
# Each truth starts one whole run after the last, and all come after the snapshots.
_TRUTH_GAP, _TRUTHS = 1200, 12


_TRUE_HYPERVISCOSITY = 2e-12


def _model(hyperviscosity: float = _TRUE_HYPERVISCOSITY) -> QG:
    return QG(grid=_GRID, variable="streamfunction", hyperviscosity=hyperviscosity)


@functools.cache
def _free_run(hyperviscosity: float) -> tuple[np.ndarray, np.ndarray]:
    snapshots = _SPIN_UP + _SNAPSHOT_GAP * np.arange(_SNAPSHOTS)
    truths = snapshots[-1] + _TRUTH_GAP * np.arange(1, _TRUTHS + 1)
    steps = np.r_[snapshots, truths] if hyperviscosity == _TRUE_HYPERVISCOSITY else snapshots
    with jax.enable_x64(True):
        states = free_run(_model(hyperviscosity), steps)
    return states[:_SNAPSHOTS], states[_SNAPSHOTS:]


def _snapshots(hyperviscosity: float) -> Array:
    return jnp.asarray(_free_run(hyperviscosity)[0])


def _problem(
    hyperviscosity: float, steps: int, model: QG, settings: Settings, key: PRNGKeyArray
) -> Problem:
    if settings.members > _SNAPSHOTS:
        raise ValueError(f"The ocean has {_SNAPSHOTS} snapshots to draw members from, and no more.")
    member_key, network_key, noise_key = jax.random.split(key, 3)
    cycles = jnp.arange(settings.cycles)
    count = max(1, round(model.size * (settings.observed or 0)))
    offsets = jax.vmap(
        lambda cycle: jax.random.randint(
            jax.random.fold_in(network_key, cycle), (1,), 0, model.size // count, jnp.int32
        )
    )(cycles)
    if hyperviscosity != _TRUE_HYPERVISCOSITY:
        model = dataclasses.replace(model, hyperviscosity=_TRUE_HYPERVISCOSITY)
    drawn = jax.random.permutation(member_key, _SNAPSHOTS)[: settings.members]
    return twin(
        model,
        jnp.asarray(_free_run(_TRUE_HYPERVISCOSITY)[1][settings.seed % _TRUTHS]),
        _snapshots(hyperviscosity)[drawn],
        Select(np.arange(count) * model.size // count + offsets),
        DiagonalNoise(std=2.0),
        times=steps * _model().dt * (cycles + 1).astype(float),
        key=noise_key,
    )


def _local_shrinkage(members: int) -> dict[str, Any]:
    shared = {"target": "snapshots", "rank": 150, "target_radius": 12.0, "local_scaling": 0.8}
    if members < 8:
        return shared | {"radius": 6.0, "shrinkage": 0.7, "inflation": 1.02}
    return shared | {"radius": 10.0, "shrinkage": min(0.5, 5 / members), "inflation": 1.025}


def _online(members: int) -> dict[str, Any]:
    shared = {"target": "online", "local_scaling": 0.2, "inflation": 1.015}
    if members < 8:
        return shared | {"radius": 4.6154, "target_radius": 8.0, "shrinkage": 0.8}
    return shared | {
        "radius": 6.1538,
        "target_radius": 7.6923,
        "shrinkage": min(0.65, 6.5 / members),
    }


def _snapshots_and_online(members: int) -> dict[str, Any]:
    mixed = {"target": "snapshots+online", "mixture": (0.3, 0.5, 0.2), "rank": 150}
    return (
        _online(members)
        | mixed
        | ({"radius": 4.142, "target_radius": 6.9231} if members < 8 else {})
    )


def ocean() -> Experiment:
    return Experiment(
        name="ocean",
        model=_model(),
        problem=functools.partial(_problem, _TRUE_HYPERVISCOSITY, _STEPS_PER_CYCLE),
        defaults={"filter": "enkf-ls", "members": 5, "cycles": 300, "observed": 300 / _GRID**2},
        filters={name: {"members": 25} for name in FILTERS}
        | {
            # DAPPER publishes 0.64.
            "letkf": {"members": 25, "inflation": 1.04, "radius": 10.0, "patch": 16},
            "ldenkf": {"members": 25, "inflation": 1.02, "radius": 10.0, "patch": 16},
            "enkf-ls": _local_shrinkage,
            "denkf": {"members": 25, "inflation": 1.02, "radius": 12.0},
            "hybrid": {"members": 25, "inflation": 1.02, "radius": 12.0},
            "enkf": {"members": 25, "inflation": 1.05, "radius": 9.0},
            # DAPPER publishes 0.58.
            "eakf": {"members": 25, "inflation": 1.03, "radius": 10.0},
            "enoi": {
                "members": 1,
                "target": "snapshots",
                "rank": 150,
                "radius": 4.2015,
                "scale": 0.1,
            },
            "enkf-ls online": _online,
            "enkf-ls snapshots+online": _snapshots_and_online,
            "learned": _online,
        },
        compared=("letkf", "enkf-ls"),
        burn_in=50,
        geometry=Grid((_GRID, _GRID)),
        snapshots=functools.partial(_snapshots, _TRUE_HYPERVISCOSITY),
        shape=(_GRID, _GRID),
        points=(_GRID + 2) ** 2,
        tuning={"steps": 40, "window": 10},
        training={"steps": 200, "window": 4, "batch": 1, "cycles": 820},
    )


def ocean_tuned() -> Experiment:
    """With the settings that `benchmarks.headline` found."""
    usual, members = ocean(), {"members": 25, "inflation": 1.015}
    return dataclasses.replace(
        usual,
        name="ocean-tuned",
        filters={
            **usual.filters,
            "enkf-ls": _online,
            "enkf-ls snapshots": _local_shrinkage,
            "denkf": members | {"radius": 7.1006},
            "letkf": members | {"radius": 7.1006, "patch": 16},
            "ldenkf": members | {"radius": 9.2308, "patch": 16},
        },
    )


def ocean_model_error() -> Experiment:
    """Counillon and others (2009): the members have ten times the truth's hyperviscosity."""
    hyperviscosity, exact = 10 * _TRUE_HYPERVISCOSITY, ocean()
    local = {"members": 25, "inflation": 1.15, "patch": 16}
    return dataclasses.replace(
        exact,
        name="ocean-model-error",
        model=_model(hyperviscosity),
        problem=functools.partial(_problem, hyperviscosity, 10),
        defaults={**exact.defaults, "cycles": 120},
        filters={name: {"members": 25} for name in FILTERS}
        | {
            # DAPPER publishes 1.11 for the forecast.
            "letkf": local | {"radius": 17.7, "taper": "gaussian"},
            "ldenkf": local | {"radius": 14.0},
            "denkf": {"members": 25, "inflation": 1.15, "radius": 14.0},
            "hybrid": {"members": 25, "inflation": 1.15, "radius": 14.0},
            "enoi": exact.filters["enoi"],
            **dict.fromkeys(
                ("enkf-ls", "learned"), lambda members: _online(members) | {"inflation": 1.0706}
            ),
        },
        burn_in=20,
        snapshots=functools.partial(_snapshots, hyperviscosity),
    )
