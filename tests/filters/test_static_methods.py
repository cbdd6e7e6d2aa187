"""EnOI and 3D-Var, whose covariance does not come from the members."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.stats
from dense import gaspari_cohn
from support import assert_close, random_ensemble

import jaxda as da
from jaxda.linalg import least_squares

SIZE, CYCLES, LAG = 3, 5, 2
ENSEMBLE, H = random_ensemble(6, SIZE), np.eye(SIZE)[[0, 2]]
VALUES = np.random.default_rng(2).normal(size=(CYCLES, 2))
VALUES[2, 1] = np.nan
SERIES = da.Observation(VALUES, da.Select([0, 2]), da.DiagonalNoise(variance=0.5))


def kalman(mean, covariance, values):
    seen = ~np.isnan(values)
    gain = np.linalg.solve(
        H[seen] @ covariance @ H[seen].T + 0.5 * np.eye(seen.sum()), H[seen] @ covariance
    ).T
    return mean + gain @ (values - H @ mean)[seen], covariance - gain @ H[seen] @ covariance


B_ROOT = random_ensemble(4, SIZE, 4) - 1
B = 0.7 * B_ROOT.T @ B_ROOT


@pytest.mark.parametrize("members", [1, 3])
def test_static_methods_equal_the_dense_formula(members):
    target, ensemble = da.LowRankTarget(B_ROOT), ENSEMBLE[:members]
    taper = gaspari_cohn(abs(np.arange(SIZE)[:, None] - np.arange(SIZE)) / 1.5)
    for filter, covariance in [
        (da.Var3D(target, 0.7), B),
        (da.EnOI(target, scale=0.7), B),
        (da.EnOI(target, da.Localization(da.Line(SIZE), 1.5), 0.7), taper * B),
        (da.EnOI(da.DiagonalTarget(variance=[1.0, 2, 3])), np.diag([1.0, 2, 3])),
    ]:
        move = kalman(ensemble.mean(0), covariance, VALUES[0])[0] - ensemble.mean(0)
        assert_close(filter.analyse(ensemble, SERIES.at(0)).ensemble, ensemble + move)


@pytest.mark.parametrize("dense", [256, 0])
def test_3dvar_finds_the_minimum_for_a_nonlinear_operator(dense, monkeypatch):
    monkeypatch.setattr(least_squares, "DENSE_UNKNOWNS", dense)

    def operator(x):
        return x[:2] ** 3 / 4 + x[2]

    def cost(x):
        return (x - ENSEMBLE[0]) @ np.linalg.solve(B, x - ENSEMBLE[0]) + (
            (operator(x) - 3) ** 2
        ).sum()

    observation = da.Observation([3.0, 3.0], operator, da.DiagonalNoise(std=1.0))
    found = da.Var3D(da.LowRankTarget(B_ROOT), 0.7).analyse(ENSEMBLE[:1], observation).ensemble[0]
    assert_close(found, scipy.optimize.minimize(cost, ENSEMBLE[0], tol=1e-12).x, 1e-6)
