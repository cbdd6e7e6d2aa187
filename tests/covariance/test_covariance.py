import dense
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.covariance import ledoit_wolf_shrinkage
from support import KEY, assert_close, random_ensemble

import jaxda as da

ESTIMATORS = {"lw": da.LedoitWolf, "rblw": da.RaoBlackwellLedoitWolf, "oas": da.OracleApproximating}


@pytest.mark.parametrize("shape", [(8, 20), (30, 6)])
@pytest.mark.parametrize("target", ["identity", "per point", "per variable", "given", "snapshots"])
@pytest.mark.parametrize("kind", ESTIMATORS)
def test_against_dense(kind, target, shape):
    ensemble, n = random_ensemble(*shape), shape[1]
    P = np.cov(ensemble.T)
    groups = np.arange(n) % 2
    snapshots = np.random.default_rng(3).normal(size=(5, n))
    pooled = np.array([np.diag(P)[groups == g].mean() for g in groups])
    target, T = {
        "identity": (da.IdentityTarget(), np.ones(n)),
        "per point": (da.DiagonalTarget(), np.diag(P)),
        "per variable": (da.DiagonalTarget(groups=groups), pooled),
        "given": (da.DiagonalTarget(variance=1 + groups), 1 + groups),
        "snapshots": (da.LowRankTarget.from_snapshots(snapshots), np.diff(snapshots, axis=0)),
    }[target]
    if T.ndim == 1:
        gamma = dense.shrinkage(kind, ensemble / np.sqrt(T), np.eye(n))
        shrunk_to = np.mean(np.diag(P) / T) * np.diag(T)
    else:
        gamma = dense.shrinkage(kind, ensemble, T.T @ T)
        shrunk_to = np.trace(P) / np.sum(T**2) * T.T @ T
    covariance = ESTIMATORS[kind](target=target)(ensemble)
    assert 0 < gamma < 1
    assert_close(covariance.shrinkage, gamma)
    assert_close(covariance.matvec(np.eye(n)), gamma * shrunk_to + (1 - gamma) * P)


@given(st.integers(0, 1000), st.sampled_from([(5, 12), (40, 7)]))
def test_ledoit_wolf_equals_scikit_learn(seed, shape):
    ensemble = random_ensemble(*shape, seed)
    assert_close(da.LedoitWolf()(ensemble).shrinkage, ledoit_wolf_shrinkage(ensemble))


def test_oracle_approximating_is_the_limit_of_the_iteration():
    P, n, nu = np.diag([4.0, 1, 1, 1]), 4, 20
    draws = np.random.default_rng(0).normal(size=(nu + 1, n))
    ensemble = np.linalg.qr(draws - draws.mean(0))[0] @ np.sqrt(nu * P)
    gamma = 0.5
    for _ in range(500):
        B = gamma * np.trace(P) / n * np.eye(n) + (1 - gamma) * P
        mixed, square = np.trace(B @ P), np.trace(B) ** 2
        gamma = ((1 - 2 / n) * mixed + square) / ((nu + 1 - 2 / n) * mixed + (1 - nu / n) * square)
    assert_close(da.OracleApproximating()(ensemble).shrinkage, gamma)
    assert round(gamma, 6) == 0.422764


@pytest.mark.parametrize("ensemble", [np.ones((4, 3)), np.array([[0.0], [1.0], [3.0]])])
@pytest.mark.parametrize("kind", ESTIMATORS.values())
def test_nothing_to_estimate_gives_one_with_a_finite_gradient(kind, ensemble):
    gamma, gradient = jax.value_and_grad(lambda x: kind()(x).shrinkage)(ensemble)
    assert gamma == 1
    assert np.isfinite(gradient).all()


def test_a_rank_keeps_the_leading_components():
    snapshots, ensemble = random_ensemble(9, 6), random_ensemble(4, 6, 1)
    _, values, vectors = np.linalg.svd(np.diff(snapshots, axis=0))
    T = vectors[:2].T * values[:2] ** 2 @ vectors[:2]
    covariance = da.FixedShrinkage(1, target=da.LowRankTarget.from_snapshots(snapshots, rank=2))(
        ensemble
    )
    assert_close(covariance.matvec(np.eye(6)), T * np.trace(np.cov(ensemble.T)) / np.trace(T))


def test_two_members_are_not_shrunk():
    assert_close(da.RaoBlackwellLedoitWolf()(random_ensemble(2, 9)).shrinkage, 0)


@pytest.mark.parametrize("target", [da.IdentityTarget(), da.LowRankTarget([[1, 2, 0, -1]])])
def test_samples_have_the_covariance(target):
    ensemble = random_ensemble(3, 4)
    covariance = da.FixedShrinkage(0.4, target=target)(ensemble)
    samples = covariance.sample(KEY, 100_000)
    assert_close(samples.mean(0), ensemble.mean(0), 0.01)
    assert_close(np.cov(samples.T), covariance.matvec(np.eye(4)), 0.02)


def test_failed_members_are_drawn_from_the_survivors():
    survivors = random_ensemble(6, 3)
    ensemble = np.vstack([survivors, np.full((1500, 3), np.nan)])
    replaced = da.replace_failed(ensemble, key=KEY, estimator=da.RaoBlackwellLedoitWolf())
    np.testing.assert_array_equal(replaced[:6], survivors)
    assert_close(
        np.cov(replaced[6:].T), da.RaoBlackwellLedoitWolf()(survivors).matvec(np.eye(3)), 0.1
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: da.FixedShrinkage(1.5), "between 0 and 1"),
        (lambda: da.DiagonalTarget(variance=[1, -1]), "not negative"),
        (lambda: da.LowRankTarget.from_snapshots(np.ones((1, 4))), "at least 2"),
        (lambda: da.LedoitWolf(target=da.LowRankTarget(np.ones((2, 4))))(np.eye(3)), "state of 4"),
        (lambda: da.FullSpaceEnKF(estimator=0.5), "estimator must be"),
        (lambda: da.FullSpaceEnKF(synthetic=-1), "at least 0"),
        (lambda: da.replace_failed([[1.0], [np.nan]], key=KEY), "Fewer than two"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()
