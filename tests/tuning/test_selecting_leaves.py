"""Choosing what to tune by name."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from support import KEY, random_ensemble

import jaxda as da

SIZE, TIMES = 8, 0.05 * np.arange(1, 5)
ENSEMBLE = random_ensemble(5, SIZE)
SERIES = da.Observation(
    random_ensemble(4, SIZE, 1), da.Select(np.arange(SIZE)), da.DiagonalNoise(std=1.0)
)


class Corrected(eqx.Module):
    net: eqx.nn.MLP
    rate: jax.Array

    def __call__(self, state, t0, t1):
        return state + self.rate * (t1 - t0) * self.net(state)


def test_a_name_selects_its_subtree():
    model = Corrected(eqx.nn.MLP(SIZE, SIZE, 4, 1, jnp.tanh, key=KEY), jnp.array(5.0))
    tuned = da.tune(
        model, da.ETKF(), ENSEMBLE, SERIES, times=TIMES, key=KEY, leaves=["net"], steps=20
    )
    assert len(tuned.values) == 4 and "net.layers.0.weight" in tuned.values
    assert tuned.model.rate == 5 and tuned.loss[-1] < tuned.loss[0] - 0.02
