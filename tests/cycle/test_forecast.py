import jax.numpy as jnp
import numpy as np
import pytest
from support import KEY, assert_close, random_ensemble

import jaxda as da

ENSEMBLE = random_ensemble(3, 4)


def growth(state, t0, t1):
    return state * jnp.exp((t1 - t0) / 86400)


def test_a_forecast_by_date_is_the_models_run():
    dates = np.array(["2025-01-02", "2025-01-04"], "datetime64[D]")
    result = da.forecast(growth, ENSEMBLE, times=dates, t0=np.datetime64("2025-01-01"))
    expected = np.exp([1, 3])[:, None, None] * ENSEMBLE
    assert_close(result.ensembles, expected)
    assert_close(result.mean, expected.mean(1))
    assert_close(result.spread, expected.std(1, ddof=1))


def test_model_noise_is_drawn_as_in_a_run_with_no_observations():
    keywords = {"times": [1.0, 2.0], "key": KEY, "model_noise": da.DiagonalNoise(std=0.5)}
    missing = da.Observation(np.full((2, 1), np.nan), da.Select([0]), da.DiagonalNoise(std=1.0))
    run = da.assimilate(growth, da.DEnKF(), ENSEMBLE, missing, **keywords)
    assert_close(da.forecast(growth, ENSEMBLE, **keywords).ensemble, run.ensemble)


def test_a_failure_names_its_cycle_and_keeps_the_last_good_members():
    with pytest.raises(da.AssimilationError, match="cycle 1"):
        da.forecast(growth, ENSEMBLE, times=[86400, 1e9])
    with pytest.raises(ValueError, match="out of order"):
        da.forecast(growth, ENSEMBLE, times=[2.0, 1.0])
    result = da.forecast(growth, ENSEMBLE, times=[86400, 1e9], throw=False)
    assert np.isnan(result.mean[1]).all()
    assert_close(result.ensemble, np.e * ENSEMBLE)
