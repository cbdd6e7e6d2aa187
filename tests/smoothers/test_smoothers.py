"""Smoothers against the exact answers of a linear model."""

import jax.numpy as jnp
import numpy as np
import pytest
from support import KEY, assert_close, random_ensemble

import jaxda as da

SIZE, CYCLES, LAG = 3, 5, 2
STEP = np.array([[0.9, 0.3, 0], [-0.3, 0.9, 0.2], [0.1, 0, 0.8]])
ENSEMBLE, H = random_ensemble(6, SIZE), np.eye(SIZE)[[0, 2]]
VALUES = np.random.default_rng(2).normal(size=(CYCLES, 2))
VALUES[2, 1] = np.nan
SERIES = da.Observation(VALUES, da.Select([0, 2]), da.DiagonalNoise(variance=0.5))
TIMES, EVERYWHERE = np.arange(1.0, CYCLES + 1), da.Localization(da.Line(SIZE), np.inf)


def linear(state, t0, t1):
    return jnp.where(t1 > t0, STEP @ state, state)


def kalman(mean, covariance, values):
    seen = ~np.isnan(values)
    gain = np.linalg.solve(
        H[seen] @ covariance @ H[seen].T + 0.5 * np.eye(seen.sum()), H[seen] @ covariance
    ).T
    return mean + gain @ (values - H @ mean)[seen], covariance - gain @ H[seen] @ covariance


def rauch_tung_striebel(ensemble=ENSEMBLE, noise=0.0):
    """The filter's means, the means given `LAG` later analyses, and the last covariance."""
    forecasts, analyses = [], [(ensemble.mean(0), np.cov(ensemble.T))]
    for values in VALUES:
        mean, covariance = analyses[-1]
        forecasts.append((STEP @ mean, STEP @ covariance @ STEP.T + noise * np.eye(SIZE)))
        analyses.append(kalman(*forecasts[-1], values))
    smoothed = []
    for cycle in range(1, CYCLES + 1):
        mean = analyses[last := min(cycle + LAG, CYCLES)][0]
        for k in range(last - 1, cycle - 1, -1):
            gain = analyses[k][1] @ STEP.T @ np.linalg.inv(forecasts[k][1])
            mean = analyses[k][0] + gain @ (mean - forecasts[k][0])
        smoothed.append(mean)
    return np.array([mean for mean, _ in analyses[1:]]), np.array(smoothed), analyses[-1][1]


def run(filter, ensemble=ENSEMBLE, cycles=slice(None), **options):
    series = da.Observation(VALUES[cycles], SERIES.operator, SERIES.noise)
    return da.assimilate(linear, filter, ensemble, series, times=TIMES[cycles], key=KEY, **options)


@pytest.mark.parametrize(
    ("filter", "lag"),
    [
        (da.ETKF(rotate=True), LAG),
        (da.LETKF(EVERYWHERE), LAG),
        (da.EAKF(), LAG),
        (da.EAKF(EVERYWHERE), LAG),
        (da.IterativeEnKS(lag=LAG, iterations=2), 0),
    ],
    ids=["etkf", "letkf", "eakf", "local eakf", "ienks"],
)
def test_square_root_smoothers_equal_rauch_tung_striebel(filter, lag):
    solution, (means, smoothed, covariance) = run(filter, lag=lag), rauch_tung_striebel()
    assert_close(solution.mean, means)
    assert_close(solution.smoothed_mean, smoothed)
    assert_close(np.cov(solution.ensemble.T), covariance)


@pytest.mark.slow
def test_many_members_with_model_noise_reach_the_exact_posterior():
    many, noise = (
        np.random.default_rng(0).normal(size=(500_000, SIZE)),
        da.DiagonalNoise(variance=0.3),
    )
    particles = run(da.ParticleFilter(0.1, 0.5), many, model_noise=noise)
    assert_close(particles.mean, rauch_tung_striebel(many, 0.3)[0], 0.02)
    solution = run(da.EnKF(), many[:2000], lag=LAG, model_noise=noise)
    means, smoothed, _ = rauch_tung_striebel(many[:2000], 0.3)
    assert_close(solution.smoothed_mean, smoothed, 0.07)
    assert abs(smoothed - means).max() > 0.25


@pytest.mark.slow_except("denkf", "enkf-ls")
@pytest.mark.parametrize("name", ["denkf", "enkf-ls", "ldenkf", "enkf-fs", "enkf-rs", "enkf-du"])
def test_with_a_model_that_stands_still_the_past_moves_as_the_present(name):
    settings = {"radius": 1.0} if "denkf" in name or name == "enkf-ls" else {}
    settings |= {"target": "snapshots", "shrinkage": 0.4} if name in ("enkf-ls", "enkf-fs") else {}
    settings |= {"shrinkage": 0.0} if name == "enkf-rs" else {}
    filter = da.FilterSettings(name, **settings).build(da.Line(SIZE), random_ensemble(4, SIZE, 3))
    solution = da.assimilate(
        lambda x, *_: x, filter, ENSEMBLE, SERIES, times=TIMES, key=KEY, lag=LAG
    )
    assert_close(solution.smoothed_mean[:-LAG], solution.mean[LAG:], 1e-7)


@pytest.mark.parametrize("kept", [0.0, 0.6])
def test_patterns_move_the_past_as_far_as_the_members_remember_it(kept):
    basis = np.linalg.qr(np.c_[np.ones(4), np.random.default_rng(0).normal(size=(4, 2))])[0]
    before, other = (np.outer(basis[:, i], np.arange(1, SIZE + 1)) for i in (1, 2))
    after = kept * before + np.sqrt(1 - kept**2) * other
    target = da.LowRankTarget(np.ones((1, SIZE)))
    filter = da.LocalShrinkageEnKF(
        da.Localization(da.Line(SIZE), 2.0), estimator=da.FixedShrinkage(1.0, target=target)
    )
    series = da.Observation([[np.nan], [3.0]], da.Select([1]), da.DiagonalNoise(std=1.0))

    def model(x, _, end):
        """The first forecast leaves the members alone, and the second turns them."""
        return jnp.where(end < 1.5, x, jnp.asarray(after)[jnp.argmin(abs(before[:, 0] - x[0]))])

    solution = da.assimilate(model, filter, before, series, times=[1.0, 2.0], lag=1)
    assert solution.mean[1, 1] > 1
    assert_close(solution.smoothed_mean[0], kept**2 * solution.mean[1])


@pytest.mark.slow_except("lag", "online")
@pytest.mark.parametrize(
    ("filter", "lag"),
    [
        (da.ETKF(), LAG),
        (da.IterativeEnKS(lag=LAG, iterations=2), 0),
        (da.Var4D(da.IdentityTarget(), lag=LAG), 0),
        (da.ParticleFilter(1.0, 0.4), 0),
        (
            da.FilterSettings("enkf-ls", radius=1.0, target="online", shrinkage=0.5).build(
                da.Line(SIZE)
            ),
            0,
        ),
    ],
    ids=["lag", "ienks", "var4d", "pf", "online"],
)
def test_what_is_remembered_resumes(filter, lag):
    whole, first = (run(filter, cycles=part, lag=lag) for part in (slice(4), slice(2)))
    rest = run(
        filter, first.ensemble, slice(2, 4), lag=lag, t0=2.0, first_cycle=2, memory=first.memory
    )
    assert_close(rest.mean, whole.mean[2:])
    assert first.memory


def test_4dvar_equals_the_smoothers_mean():
    values = np.where(np.arange(2)[:, None] == 1, VALUES[:2], np.nan)
    series = da.Observation(values, SERIES.operator, SERIES.noise)
    spread = ENSEMBLE - ENSEMBLE.mean(0)
    method = da.Var4D(da.LowRankTarget(spread), scale=1 / 5, lag=2)
    solution = da.assimilate(linear, method, ENSEMBLE.mean(0)[None], series, times=[1, 2])
    expected = da.assimilate(linear, da.ETKF(), ENSEMBLE, series, times=[1, 2], lag=1)
    assert_close(solution.smoothed_mean, expected.smoothed_mean)
    assert_close(solution.mean[1], expected.mean[1])
