"""The Kuramoto–Sivashinsky experiment of Bocquet and Carrassi (2019), set up as in DAPPER."""

import math

import jax.numpy as jnp
from jaxtyping import Array

from ..localization.geometry import Ring
from ..models.kuramoto import KuramotoSivashinsky
from .experiment import Experiment
from .simple import Setup


def _origin() -> Array:
    x = 2 * math.pi * jnp.arange(1, 129) / 128
    return KuramotoSivashinsky()(jnp.cos(x) * (1 + jnp.sin(x)), 0.0, 150.0)


def _local(members: int) -> dict[str, float]:
    # By the chord, tapers so wide localize too little.
    shared = {"patch": 4, "arc": True}
    if members < 10:
        return shared | {"inflation": 1.06, "radius": 25 / 1.82}  # published for 6: 0.14
    return shared | {"inflation": 1.02, "radius": 51 / 1.82}  # published for 16: 0.11


def kuramoto() -> Experiment:
    model, setup = KuramotoSivashinsky(), Setup(_origin, 2, 1.0)
    return Experiment(
        name="kuramoto",
        model=model,
        problem=setup,
        defaults={
            "filter": "letkf",
            "members": 16,
            "cycles": 6000,
            "observed": 1.0,
            "background_error": math.sqrt(0.001),
            "rotate": True,
            "inflation": 1.03,
        },
        filters={"letkf": _local, "ldenkf": _local, "etkf": {"members": 24}},
        compared=("etkf", "letkf"),
        burn_in=2000,
        geometry=Ring(128),
        snapshots=setup.snapshots(model),
    )
