"""The Lorenz experiments, set up as in DAPPER, with its published rmse beside the settings."""

import dataclasses
import math

import jax.numpy as jnp

from ..localization.geometry import Line, Ring
from ..models.lorenz import Lorenz63, Lorenz96
from .experiment import Experiment
from .simple import Setup

_RING = Setup(lambda: jnp.eye(40)[0], 1, 1.0)
_BUTTERFLY = Setup(lambda: jnp.array([1.509, -1.531, 25.46]), 25, 2.0)


def lorenz96() -> Experiment:
    # Published: 0.18 with inflation 1.013, at which many seeds lose the truth, in DAPPER too.
    square_root = {"members": 24, "inflation": 1.02, "rotate": True}
    finite_size = {"members": 24, "rotate": True}  # published: 0.21
    return Experiment(
        name="lorenz96",
        model=Lorenz96(),
        problem=_RING,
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
            "hybrid": {"members": 7, "inflation": 1.03, "radius": 4.0},
            "enkf-ls": {"members": 7, "inflation": 1.03, "radius": 4.0, "shrinkage": 0.02},
            # published: 0.23
            "eakf": {"members": 7, "inflation": 1.07, "radius": 6.0, "rotate": True, "arc": True},
            "rhf": {"members": 20, "inflation": 1.02, "radius": 6.0, "rotate": True, "arc": True},
            "pf": {"members": 1000},
            "enoi": {"members": 1, "scale": 0.02, "radius": 8.0},
            "var3d": {"members": 1, "scale": 0.02},  # published: 0.41
            "var4d": {"members": 1, "scale": 0.01, "lag": 4},
            "ienks": square_root | {"lag": 4},
            "learned": {"members": 7, "inflation": 1.03, "radius": 4.0},
        },
        compared=("enkf", "etkf", "letkf", "enkf-ls"),
        burn_in=400,
        geometry=Ring(40),
        snapshots=_RING.snapshots(Lorenz96()),
        training={"cycles": 50_000},
    )


def lorenz63() -> Experiment:
    square_root = {"inflation": 1.02, "rotate": True}  # published: 0.60
    return Experiment(
        name="lorenz63",
        model=Lorenz63(),
        problem=_BUTTERFLY,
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
            "hybrid": {"inflation": 1.02, "radius": 10.0},
            "enkf-ls": {"inflation": 1.02, "radius": 10.0, "shrinkage": 0.02},
            "eakf": square_root,
            "rhf": {"members": 50, "rotate": True},
            "pf": _particles,
            "enoi": {"members": 1, "scale": 0.1},
            "var3d": {"members": 1, "scale": 0.1},  # published: 1.04
            "var4d": {"members": 1, "scale": 0.02},
            "ienks": square_root | {"iterations": 10},  # published: 0.31
            "learned": {"inflation": 1.02, "radius": 10.0, "reach": 2},
        },
        compared=("enkf", "etkf", "enkf-du"),
        burn_in=64,
        geometry=Line(3),
        snapshots=_BUTTERFLY.snapshots(Lorenz63()),
    )


def _particles(members: int) -> dict[str, float]:
    if members >= 400:
        return {"jitter": 0.9, "resample_below": 0.2}  # published for 800: 0.28
    # The experiment's own ten members are too few.
    return {"members": 100, "jitter": 2.4, "resample_below": 0.3}  # published: 0.38


def lorenz63_anderson() -> Experiment:
    """Anderson (2010): observed every 0.12, with variance 8."""
    usual = lorenz63()
    return dataclasses.replace(
        usual,
        name="lorenz63-anderson",
        problem=_BUTTERFLY._replace(steps=12, variance=8.0),
        defaults={**usual.defaults, "cycles": 4000},
        filters={
            **usual.filters,
            "eakf": {"members": 20, "inflation": 1.01, "rotate": True},  # published: 0.87
            # Published: 0.94, for a cruder update that needs a deflation of 0.95.
            "rhf": {"members": 50, "rotate": True},
        },
        compared=("eakf", "rhf", "pf"),
        burn_in=200,
    )


def lorenz96_every_4() -> Experiment:
    """Observed every 4 steps, or 0.2."""
    usual, square_root = lorenz96(), {"members": 25, "rotate": True}
    return dataclasses.replace(
        usual,
        name="lorenz96-every-4",
        problem=_RING._replace(steps=4),
        defaults={**usual.defaults, "cycles": 2000, "filter": "ienks"},
        filters={
            "etkf": square_root | {"inflation": 1.15},
            "letkf": square_root | {"inflation": 1.06, "radius": 8.0},
            "ienks": square_root | {"inflation": 1.07},
            "var3d": {"members": 1, "scale": 0.08},
            # published: 0.37; and 0.46 with lag 1 and scale 0.2
            "var4d": {"members": 1, "scale": 0.02, "lag": 4, "iterations": 10},
        },
        compared=("letkf", "ienks", "var4d"),
        burn_in=100,
    )


def lorenz96_every_12() -> Experiment:
    """Observed every 12 steps, or 0.6."""
    square_root = {"members": 25, "rotate": True}
    return dataclasses.replace(
        lorenz96_every_4(),
        name="lorenz96-every-12",
        problem=_RING._replace(steps=12),
        filters={
            "etkf": square_root | {"inflation": 1.8},
            "letkf": square_root | {"inflation": 1.15, "radius": 3.0},
            "ienks": square_root | {"inflation": 1.2, "iterations": 10},  # published: 0.46
            "var3d": {"members": 1, "scale": 0.5},
            "var4d": {"members": 1, "scale": 0.05, "iterations": 10},
        },
        burn_in=35,
    )


def lorenz96_spantini() -> Experiment:
    """Spantini and others (2019): every second variable, every 0.4, with variance 0.5."""
    return dataclasses.replace(
        lorenz96(),
        name="lorenz96-spantini",
        model=Lorenz96(dt=0.02),
        problem=_RING._replace(steps=20, variance=0.5, every=2),
        defaults={"filter": "letkf", "members": 40, "cycles": 2000, "background_error": 0.1**0.5},
        filters={
            "letkf": {"inflation": 1.1, "radius": 4.0, "patch": 2, "arc": True},  # published: 1.0
            "ienks": {"inflation": 1.1, "lag": 2, "iterations": 10},  # published: 0.52
        },
        compared=("letkf", "ienks"),
        burn_in=100,
    )


def _sparse_local(members: int) -> dict[str, float]:
    return {"inflation": 1.07, "radius": 0.83 if members < 8 else 1.3}


def _sparse_start(members: int) -> dict[str, float]:
    return {"inflation": 1.1, "radius": 1.2} if members < 8 else {"inflation": 1.07, "radius": 2.2}


def lorenz96_sparse() -> Experiment:
    """Bach and others (2025): every fourth variable, every 0.15, with variance 1."""
    model = Lorenz96(dt=0.03)
    return dataclasses.replace(
        lorenz96(),
        name="lorenz96-sparse",
        model=model,
        problem=Setup(lambda: model(jnp.eye(40)[0], 0.0, 30.0), 5, 1.0, 4),
        defaults={"filter": "letkf", "members": 10, "cycles": 5000, "background_error": 1.0},
        # Published for 5 and 10 members: a tuned LETKF, 2.64 and 2.02; learned, 1.61 and 1.48.
        filters=dict.fromkeys(("letkf", "ldenkf", "denkf", "eakf"), _sparse_local)
        | {"learned": _sparse_start},
        compared=("letkf", "denkf"),
        burn_in=100,
        training={"steps": 5000, "batch": 20, "cycles": 120_000},
    )
