"""The filters that take one observation at a time."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.stats
from dense import gaspari_cohn
from support import assert_close

import jaxda as da

SIZE, CYCLES, LAG = 3, 5, 2
VALUES = np.random.default_rng(2).normal(size=(CYCLES, 2))
VALUES[2, 1] = np.nan
SERIES = da.Observation(VALUES, da.Select([0, 2]), da.DiagonalNoise(variance=0.5))


@pytest.mark.slow_except("8")
@pytest.mark.parametrize("count", [8, 1100])
def test_the_localized_eakf_equals_a_plain_loop(count):
    rng = np.random.default_rng(0)
    ensemble, values = rng.normal(size=(5, count)), rng.normal(size=count)
    filter = da.EAKF(da.Localization(da.Line(count), 2.0))
    observation = filter.prepare(da.Observation(values, da.Select(np.arange(count)), SERIES.noise))
    analysis = filter.analyse(ensemble, observation)
    blocks = observation.tiled(filter.localization)[1].blocks
    for j in range(count) if blocks is None else np.argsort(blocks.slots):
        seen = ensemble[:, j] - ensemble[:, j].mean()
        shrink = 0.5 / (0.5 + seen.var(ddof=1))
        moves = (1 - shrink) * (values[j] - ensemble[:, j].mean()) + (shrink**0.5 - 1) * seen
        slopes = gaspari_cohn(abs(np.arange(count) - j) / 2) * (seen @ ensemble) / (seen @ seen)
        ensemble = ensemble + np.outer(moves, slopes)
    assert_close(analysis.ensemble, ensemble)


def test_the_rank_histogram_filter_keeps_two_modes():
    grid, levels = np.linspace(-8, 8, 20_001), np.arange(1, 301) / 301

    def quantiles(density):
        return np.interp(levels, np.cumsum(density) / density.sum(), grid)

    prior = scipy.stats.norm.pdf(grid, -2, 0.5) + scipy.stats.norm.pdf(grid, 2, 0.5)
    observation = da.Observation([0.7], da.Select([0]), da.DiagonalNoise(std=2.0))
    after = da.RankHistogramFilter().analyse(quantiles(prior)[:, None], observation).ensemble[:, 0]
    misses = abs(after - quantiles(prior * scipy.stats.norm.pdf(grid, 0.7, 2)))
    assert np.quantile(misses, 0.98) < 0.03 and (abs(after) < 0.5).sum() < 3
