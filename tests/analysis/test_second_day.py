"""What a JAX user tries once the first run works."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dense import Dense, gaspari_cohn
from support import KEY, assert_close, central_difference, random_ensemble

import jaxda as da

SIZE, TIMES = 8, 0.05 * np.arange(1, 5)
ENSEMBLE = random_ensemble(5, SIZE)
SERIES = da.Observation(
    random_ensemble(4, SIZE, 1), da.Select(np.arange(SIZE)), da.DiagonalNoise(std=1.0)
)
DENSE = Dense(
    ENSEMBLE, np.asarray(SERIES.values[0]), lambda x: x, lambda _: np.eye(SIZE), np.eye(SIZE), KEY
)
STEPS = abs(np.arange(SIZE)[:, None] - np.arange(SIZE))


def run(model, filter=None, **options):
    return da.assimilate(model, filter or da.ETKF(), ENSEMBLE, SERIES, times=TIMES, **options)


class Box(da.AbstractTaper):
    reach = 1.0

    def __call__(self, squared):
        return (squared <= 1).astype(squared.dtype)


def test_a_taper_of_ones_own():
    filter = da.LETKF(da.Localization(da.Line(SIZE), 2.5, taper=Box()))
    analysis = filter.analyse(ENSEMBLE, SERIES.at(0), likelihood=False)
    assert_close(analysis.ensemble, DENSE.letkf((1.0 * (STEPS < 3), np.eye(SIZE)))[0])


def test_a_radius_for_each_point():
    radii = np.linspace(1, 3, SIZE)
    letkf = da.LETKF(da.Localization(da.Line(SIZE), radii))
    expected = DENSE.letkf((gaspari_cohn(STEPS / radii[:, None]), np.eye(SIZE)))[0]
    assert_close(letkf.analyse(ENSEMBLE, SERIES.at(0)).ensemble, expected)
    mean_squares = (radii[:, None] ** 2 + radii**2) / 2
    rho = np.sqrt(np.outer(radii, radii) / mean_squares) * gaspari_cohn(STEPS / mean_squares**0.5)
    tapered = da.DEnKF(letkf.localization).analyse(ENSEMBLE, SERIES.at(0))
    assert_close(tapered.ensemble, DENSE.with_covariance(rho * DENSE.P, DENSE.halved())[0])
    tuned = da.tune(
        da.Lorenz96(SIZE), letkf, ENSEMBLE, SERIES, times=TIMES, key=KEY, leaves=["radius"], steps=3
    )
    assert np.ptp(tuned.filter.localization.radius / radii) > 0.05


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


def test_forward_and_second_derivatives_through_a_run():
    @jax.jit
    def score(forcing):
        return run(da.Lorenz96(SIZE, forcing, 0.02), throw=False).log_likelihood.sum()

    slope = jax.jit(jax.jacfwd(score))
    assert_close(slope(8.0), central_difference(score, 8.0, 1.0), 1e-7)

    def end(forcing):
        return da.Lorenz96(SIZE, forcing, 0.02)(ENSEMBLE[0], 0.0, 0.3)[0]

    expected = central_difference(jax.grad(end), 8.0, 1.0)
    assert_close(jax.hessian(end)(8.0), expected, 1e-7)
    assert_close(jax.jacfwd(jax.jacfwd(end))(8.0), expected, 1e-7)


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
