"""A user's model in a run: a random one, one in NumPy, and one with its own precision."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import KEY, assert_close, random_ensemble

import jaxda as da

SIZE, TIMES = 8, 0.05 * np.arange(1, 5)
ENSEMBLE = random_ensemble(5, SIZE)
SERIES = da.Observation(
    random_ensemble(4, SIZE, 1), da.Select(np.arange(SIZE)), da.DiagonalNoise(std=1.0)
)


def run(model, filter=None, **options):
    return da.assimilate(model, filter or da.ETKF(), ENSEMBLE, SERIES, times=TIMES, **options)


def _positional(state, t0, t1, rng):
    return jax.random.normal(rng, state.shape)


def _keyword(state, t0, t1, *, key):
    return jax.random.normal(key, state.shape)


@pytest.mark.parametrize("model", [_positional, da.FlatModel(_keyword, np.zeros((2, 4)))])
def test_a_random_model_has_a_key_for_each_member_and_cycle(model):
    save = da.Save(function=lambda cycle, forecast, analysis: forecast)
    assert len(np.unique(run(model, key=KEY, save=save).saved)) == 4 * ENSEMBLE.size
    with pytest.raises(ValueError, match="pass `key="):
        run(model)


def test_a_model_in_numpy():
    def shift(state, t0, t1):
        state[0] += t1 - t0
        return np.roll(state, 1)

    for model in shift, lambda state, t0, t1: np.asarray(state):
        with pytest.raises(TypeError, match=r"jaxda\.HostModel"):
            run(model)
    expected = run(lambda state, t0, t1: jnp.roll(state.at[0].add(t1 - t0), 1))
    assert_close(run(da.HostModel(shift)).mean, expected.mean, 1e-12)
    with pytest.raises(ValueError, match="no gradient through a HostModel"):
        jax.grad(lambda x: da.HostModel(shift)(x, 0.0, 1.0).sum())(ENSEMBLE[0])


def test_a_model_keeps_its_own_precision():
    seen = []

    def model(state, t0, t1):
        seen.append(jax.config.jax_default_matmul_precision)
        return state

    class Stepper(da.AbstractStepper):
        dt, size = 0.05, SIZE

        def tendency(self, state):
            return 0 * model(state, 0, 0)

    with jax.default_matmul_precision("bfloat16"):
        run(model), run(Stepper())
    assert set(seen) == {"bfloat16"}
