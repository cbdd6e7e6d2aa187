"""Distances measured along a periodic axis, in place of the chord."""

import numpy as np
import pytest
from dense import gaspari_cohn
from support import assert_close, random_ensemble

import jaxda as da


def test_distance_along_the_arc():
    ensemble, apart = random_ensemble(5, 12), np.minimum(np.arange(12), 12 - np.arange(12))
    observation = da.Observation([3.0], da.Select([0]), da.DiagonalNoise(std=1.0))
    filters = da.DEnKF(da.Localization(da.Ring(12), 1.5, arc=True)), da.DEnKF()
    near, everywhere = (f.analyse(ensemble, observation).ensemble - ensemble for f in filters)
    assert_close(near, everywhere * gaspari_cohn(apart / 1.5))
    with pytest.raises(ValueError, match="periodic"):
        da.Localization(da.Line(3), 1.0, arc=True)
