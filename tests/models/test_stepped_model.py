import datetime

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import KEY, assert_close, random_ensemble

import jaxda as da

ENSEMBLE = random_ensemble(3, 4)


def decay(state):
    return 0.9 * state


def test_steps_get_their_time_forcing_and_carried_part():
    def step(state, t, dt, forcing, carried):
        return state + dt * forcing * t, carried + 1

    model = da.SteppedModel(step, datetime.timedelta(seconds=2), steps=3)
    result = da.forecast(
        model, ENSEMBLE, times=[0, 6, 12], forcing=[7.0, 1.0, 10.0], carried=np.zeros(3, int)
    )
    assert_close(result.ensembles[0], ENSEMBLE)
    assert_close(result.ensemble, ENSEMBLE + 2 * (0 + 2 + 4) + 20 * (6 + 8 + 10))
    assert result.carried.tolist() == [6, 6, 6]


def test_each_step_and_member_has_its_own_key():
    model = da.SteppedModel(lambda state, key: state + jax.random.normal(key), 1.0, 4)
    result = da.forecast(model, np.zeros((2000, 1)), times=[4.0], key=KEY)
    assert float(result.spread[0, 0]) == pytest.approx(2, rel=0.05)


def test_the_gradient_is_that_of_the_steps():
    def last_value(rate):
        model = da.SteppedModel(lambda state: rate * state, 0.1, 3)
        return da.forecast(model, ENSEMBLE, times=[0.3, 0.6]).ensemble[0, 0]

    assert_close(jax.grad(last_value)(0.9), 6 * 0.9**5 * ENSEMBLE[0, 0])


def test_other_times_never_get_a_wrong_number_of_steps():
    model = da.FlatModel(da.SteppedModel(decay, 0.1, 3), np.zeros(4))
    with pytest.raises(ValueError, match=r"3 steps of 0.1.*from 0.3 to 0.7"):
        da.forecast(model, ENSEMBLE, times=[0.3, 0.7])
    assert np.isnan(jax.jit(model)(ENSEMBLE[0], 0.3, 0.7)).all()


def test_a_scan_of_traced_length_is_pointed_to_the_stepped_model():
    def model(state, t0, t1):
        steps = int((t1 - t0) / 0.1)
        return jax.lax.scan(lambda x, _: (decay(x), None), state, length=steps)[0]

    with pytest.raises(TypeError, match="SteppedModel") as error:
        da.forecast(model, ENSEMBLE, times=[0.3])
    assert "HostModel" not in str(error.value)


@pytest.mark.parametrize("dtype", ["bfloat16", "float16"])
def test_low_precision_is_named_even_in_one_field(dtype):
    def model(fields, t0, t1):
        return fields[0], fields[1].astype(dtype)

    with pytest.warns(UserWarning, match=f"returns {dtype}.*collapse"):
        da.forecast(da.FlatModel(model, (jnp.zeros(2), jnp.zeros(2))), ENSEMBLE, times=[1.0])
