import numpy as np
import pytest
from support import KEY, assert_close

import jaxda as da

# Five members, then two cycles of truth, of a field of pressure and one of temperature.
STATES = np.random.default_rng(0).normal(size=(7, 6)) * np.repeat([1e4, 1.0], 3)
ENSEMBLE = STATES[:5]
TRUTH = STATES[5:]
SERIES = da.Observation(TRUTH[:, 4:], da.Select([4, 5]), da.DiagonalNoise(std=0.5))
MODEL = da.FlatModel(lambda fields, t0, t1: fields, (np.zeros(3), np.zeros(3)))


def first_loss(**options):
    keywords = {"times": [1.0, 2.0], "key": KEY, "steps": 1} | options
    return da.tune(MODEL, da.DEnKF(), ENSEMBLE, SERIES, **keywords).loss[0]


def test_a_flat_model_of_mixed_units_warns_unless_the_loss_is_given():
    mean = da.assimilate(MODEL, da.DEnKF(), ENSEMBLE, SERIES, times=[1.0, 2.0]).mean
    with pytest.warns(UserWarning, match="mixes their units"):
        assert_close(first_loss(truth=TRUTH), np.sqrt(((mean - TRUTH) ** 2).mean(1)).mean())

    def temperature_errors(mean, truth):
        return abs(mean - truth)[:, 3:]

    assert_close(
        first_loss(truth=TRUTH, loss=temperature_errors), temperature_errors(mean, TRUTH).mean()
    )
    with pytest.raises(ValueError, match="needs `truth=`"):
        first_loss(loss=temperature_errors)
