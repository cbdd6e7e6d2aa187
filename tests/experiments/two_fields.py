"""A tiny experiment on a `StateSpace`: two fields of different units that drift eastward."""

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

import jaxda as da
from jaxda import experiments

LATITUDES = np.array([0.0, 20.0, 40.0, 60.0])
SHAPE = 4, 6

space = da.StateSpace.from_dataset(
    xr.Dataset(
        {
            "p": (("lat", "lon"), np.full(SHAPE, 1e5), {"units": "Pa"}),
            "T": (("lat", "lon"), np.full(SHAPE, 280.0), {"units": "K"}),
        },
        coords={
            "lat": ("lat", LATITUDES, {"units": "degrees_north"}),
            "lon": ("lon", np.arange(0.0, 360, 60), {"units": "degrees_east"}),
        },
    )
)


def drift(fields, t0, t1):
    return {name: jnp.roll(values, 1, -1) for name, values in fields.items()}


def problem(model, settings, key):
    noise = np.random.default_rng(settings.seed).normal(size=(2, settings.members + 1, *SHAPE))
    states = space.flatten({"p": 1e5 + 100 * noise[0], "T": 280 + noise[1]})
    temperatures = np.arange(states.shape[1])[space.spans["T"]]
    return experiments.twin(
        model,
        states[0],
        states[1:],
        da.Select(temperatures[::5]),
        da.DiagonalNoise(std=0.5),
        times=np.arange(1.0, settings.cycles + 1),
        key=jax.random.fold_in(key, 1),
    )


experiment = experiments.Experiment(
    name="two-fields",
    model=da.FieldModel(drift, space),
    geometry=space,
    scored_field="T",
    problem=problem,
    defaults={"filter": "denkf", "members": 4, "cycles": 4},
    compared=("denkf", "denkf:6"),
    seeds=2,
    burn_in=1,
)
