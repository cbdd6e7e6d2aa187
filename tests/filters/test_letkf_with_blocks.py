import numpy as np
import pytest
import scipy.linalg
from support import assert_close, random_ensemble

import jaxda as da


@pytest.mark.parametrize("size", [30, 600], ids=["all neighbours", "neighbour tables"])
def test_blocks_that_span_strips_and_reach_give_the_dense_mean(size):
    rng = np.random.default_rng(0)
    roots = [rng.normal(size=(width, width)) for width in [1, 7, 70, 3, 20, 5] * 2]
    blocks = [root @ root.T / len(root) + np.eye(len(root)) for root in roots]
    errors = scipy.linalg.block_diag(*blocks)
    indices = np.sort(rng.integers(size, size=len(errors)))
    values = rng.normal(size=len(errors))
    values[[4, 64]] = np.nan
    ensemble = random_ensemble(4, size)
    localization = da.Localization(da.Line(size), 3.0, taper=da.Gaussian())
    observation = da.Observation(values, da.Select(indices), da.BlockNoise(blocks))
    analysis = da.LETKF(localization).analyse(ensemble, observation, likelihood=False)

    present = ~np.isnan(values)
    indices = indices[present]
    precision = np.linalg.inv(errors[np.ix_(present, present)])
    mean = ensemble.mean(0)
    anomalies = (ensemble - mean) / np.sqrt(3)
    expected = []
    for point in range(size):
        root_taper = np.exp(-((indices - point) ** 2) / 36)
        observed = anomalies[:, indices] * root_taper
        pull = observed @ precision @ (root_taper * (values[present] - mean[indices]))
        weights = np.linalg.solve(np.eye(4) + observed @ precision @ observed.T, pull)
        expected.append(mean[point] + weights @ anomalies[:, point])
    assert_close(analysis.ensemble.mean(0), expected, 1e-5)
