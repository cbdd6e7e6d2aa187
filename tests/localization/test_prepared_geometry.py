"""Neighbours that were found for one geometry are never used with another."""

import equinox as eqx
import numpy as np

import jaxda as da
from jaxda.foundation.status import Cause

POSITIONS = np.arange(700.0)[:, None]
OBSERVATION = da.Observation(np.zeros(100), da.Select(range(0, 700, 7)), da.DiagonalNoise(std=1.0))


def test_they_are_found_again_or_the_status_says_so():
    shuffled = np.random.default_rng(0).permutation(POSITIONS)
    filter, other = (da.LETKF(da.Localization(da.Points(x), 3.0)) for x in (POSITIONS, shuffled))
    fitting = filter.prepare(OBSERVATION)
    stale = other.prepare(OBSERVATION)
    assert filter.prepare(fitting) is fitting
    assert eqx.tree_equal(filter.prepare(stale), fitting)

    @eqx.filter_jit
    def traced_status(filter, observation):
        return filter._check(filter.prepare(observation), len(POSITIONS)).code

    assert traced_status(filter, fitting) == Cause.OK
    assert traced_status(filter, stale) == Cause.BAD_GEOMETRY
