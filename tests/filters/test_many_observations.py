"""Past 1024 observations, where systems are solved by iteration."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.ndimage
from dense import Dense, gaspari_cohn
from scipy.spatial.distance import cdist
from support import KEY, assert_close, make_noise

import jaxda as da
from jaxda.linalg import krylov

SIDE = 33
SIZE = SIDE**2
CELLS = np.indices((SIDE, SIDE)).reshape(2, -1).T
RHO = gaspari_cohn(cdist(CELLS, CELLS) / 8)
LOCALIZATION = da.Localization(da.Grid((SIDE, SIDE)), 8.0)


def smooth_problem(members, error, dtype=float, noise=None):
    rng = np.random.default_rng(0)
    fields = scipy.ndimage.gaussian_filter(rng.normal(size=(members + 1, SIDE, SIDE)), (0, 3, 3))
    truth, *ensemble = fields.reshape(-1, SIZE) / fields.std()
    ensemble = np.array(ensemble, dtype)
    values = (truth + error * rng.normal(size=SIZE)).astype(dtype)
    noise, covariance = noise or (da.DiagonalNoise(std=error), error**2 * np.eye(SIZE))
    dense = Dense(
        ensemble.astype(float),
        values.astype(float),
        lambda x: x,
        lambda _: np.eye(SIZE),
        covariance,
        KEY,
    )
    return ensemble, da.Observation(values, da.Select(np.arange(SIZE)), noise), dense


@pytest.mark.slow
def test_letkf_in_float32_does_not_wait_for_its_likelihood():
    ensemble, observation, dense = smooth_problem(20, 0.03, "f4")
    analysis = da.LETKF(LOCALIZATION).analyse(ensemble, observation, likelihood=False)
    for point in 0, 500, 1088:
        weighted = dense.V.T * RHO[point] / 0.03**2
        weights = np.linalg.solve(np.eye(20) + weighted @ dense.V, weighted @ dense.d)
        assert_close(
            analysis.ensemble[:, point].mean(), dense.mean[point] + dense.S[point] @ weights, 2e-3
        )
    assert np.isnan(analysis.log_likelihood)


@pytest.mark.slow
def test_tapered_denkf_in_float32():
    ensemble, observation, dense = smooth_problem(20, 0.03, "f4")
    analysis = da.DEnKF(LOCALIZATION).analyse(ensemble, observation)
    expected = dense.with_covariance(RHO * dense.P, dense.halved())
    assert_close(analysis.ensemble, expected[0], 2e-3)
    assert analysis.log_likelihood == pytest.approx(expected[1], rel=0.01)


@pytest.mark.slow
def test_likelihood_of_accurate_observations():
    ensemble, observation, dense = smooth_problem(10, 0.01)
    analysis = da.DEnKF(LOCALIZATION).analyse(ensemble, observation)
    assert analysis.likelihood_converged
    assert analysis.log_likelihood == pytest.approx(dense.log_likelihood(RHO * dense.P), rel=0.01)


@pytest.mark.slow
def test_an_unconverged_likelihood_says_so_and_blocks_nothing(monkeypatch):
    monkeypatch.setattr(krylov, "_MOST_ITERATIONS", 2)
    ensemble, observation, _ = smooth_problem(7, 0.01)
    with pytest.warns(UserWarning, match="log-likelihood did not converge"):
        analysis = da.LocalDEnKF(LOCALIZATION).analyse(ensemble, observation)
    assert analysis.status.ok and not analysis.likelihood_converged


@pytest.mark.slow
def test_correlated_errors():
    noise = make_noise("block", SIZE, np.random.default_rng(1))
    ensemble, observation, dense = smooth_problem(6, 1.0, noise=noise)
    analysis = da.LocalShrinkageEnKF(LOCALIZATION).analyse(ensemble, observation)
    expected = dense.enkf_ls((RHO, RHO))
    assert_close(analysis.ensemble, expected[0])
    assert analysis.log_likelihood == pytest.approx(expected[1], rel=0.01)


@pytest.mark.slow_except("LocalDEnKF")
@pytest.mark.parametrize("kind", [da.LETKF, da.LocalDEnKF, da.DEnKF])
def test_memory_does_not_grow_with_the_neighbours(kind):
    side, levels, members = 64, 10, 16
    cells = np.tile(np.indices((side, side)).reshape(2, -1).T, (levels, 1))
    filter = kind(da.Localization(da.Points(cells), 5.0))
    every_other = da.Select(np.arange(0, side**2, 2))
    observation = filter.prepare(
        da.Observation(np.zeros(side**2 // 2), every_other, da.DiagonalNoise(std=1.0))
    )
    step = eqx.filter_jit(lambda x, o: filter.analyse(x, o, throw=False, likelihood=False))
    ensemble = jnp.zeros((members, len(cells)))
    compiled = step.lower(ensemble, observation).compile().compiled
    # Each point has about 500 neighbours.
    assert compiled.memory_analysis().temp_size_in_bytes < 12 * ensemble.nbytes
