"""Smoothers, static and serial methods and parameters, against the exact answers."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.stats
from dense import gaspari_cohn
from support import KEY, assert_close, random_ensemble

import jaxda as da
from jaxda.linalg import least_squares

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


def test_4dvar_equals_the_smoothers_mean():
    values = np.where(np.arange(2)[:, None] == 1, VALUES[:2], np.nan)
    series = da.Observation(values, SERIES.operator, SERIES.noise)
    spread = ENSEMBLE - ENSEMBLE.mean(0)
    method = da.Var4D(da.LowRankTarget(spread), scale=1 / 5, lag=2)
    solution = da.assimilate(linear, method, ENSEMBLE.mean(0)[None], series, times=[1, 2])
    expected = da.assimilate(linear, da.ETKF(), ENSEMBLE, series, times=[1, 2], lag=1)
    assert_close(solution.smoothed_mean, expected.smoothed_mean)
    assert_close(solution.mean[1], expected.mean[1])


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


def test_a_forcing_is_estimated_with_the_state():
    experiment = da.experiments.named("lorenz96")
    problem = experiment.build_problem(experiment.settings("letkf", members=20, cycles=600))
    model = da.AugmentedModel(da.Lorenz96(), ["forcing"], bounds={"forcing": (0, None)})
    joint = model.augment(problem.ensemble, {"forcing": 6 + 0.7 * jax.random.normal(KEY, (20,))})
    filter = da.LETKF(da.Localization(da.Ring(40), 5.0), inflation=1.03)
    solution = da.assimilate(model, filter, joint, problem.observations, times=problem.times)
    forcing = model.split(solution.ensemble)[1]["forcing"]
    assert abs(forcing.mean() - 8) < min(0.1, 3 * forcing.std(ddof=1))
    assert forcing.std(ddof=1) > 0.03


class Drift(eqx.Module):
    rate: jax.Array
    field: jax.Array

    def __call__(self, state, t0, t1):
        return state + self.rate + self.field


def test_only_parameters_with_a_place_are_localized():
    rng, model = (
        np.random.default_rng(0),
        da.AugmentedModel(Drift(jnp.zeros(()), jnp.zeros(12)), ["rate", "field"]),
    )
    first = {"rate": rng.normal(size=8), "field": rng.normal(size=(8, 12))}
    series = da.Observation([[3.0]], da.Select([11]), da.DiagonalNoise(std=1.0))
    filter = da.LocalDEnKF(da.Localization(da.Line(12), 1.0))
    solution = da.assimilate(
        model, filter, model.augment(np.zeros((8, 12)), first), series, times=[1]
    )
    after, seen = model.split(solution.ensemble)[1], first["rate"] + first["field"][:, 11]
    gain = np.cov(first["rate"], seen)[0, 1] / (1 + seen.var(ddof=1))
    assert_close(after["rate"].mean(), first["rate"].mean() + gain * (3 - seen.mean()))
    assert_close(after["field"][:, :7], first["field"][:, :7])
    assert abs(after["field"][:, 11] - first["field"][:, 11]).mean() > 0.3


def test_kuramoto_sivashinsky_against_a_stiff_solver():
    import scipy.integrate

    x = np.arange(32) * 22 / 32
    start, k = (
        np.cos(2 * np.pi * x / 22) + 0.3 * np.sin(4 * np.pi * x / 22),
        2 * np.pi * np.fft.rfftfreq(32, 22 / 32),
    )

    def tendency(_, u):
        return np.fft.irfft((k**2 - k**4) * np.fft.rfft(u) - 0.5j * k * np.fft.rfft(u**2))

    expected = scipy.integrate.solve_ivp(tendency, (0, 5), start, "Radau", rtol=1e-9, atol=1e-9).y[
        :, -1
    ]
    assert_close(da.KuramotoSivashinsky(32, 22.0, 0.05)(start, 0.0, 5.0), expected, 1e-5)


def test_distance_along_the_arc():
    ensemble, apart = random_ensemble(5, 12), np.minimum(np.arange(12), 12 - np.arange(12))
    observation = da.Observation([3.0], da.Select([0]), da.DiagonalNoise(std=1.0))
    filters = da.DEnKF(da.Localization(da.Ring(12), 1.5, arc=True)), da.DEnKF()
    near, everywhere = (f.analyse(ensemble, observation).ensemble - ensemble for f in filters)
    assert_close(near, everywhere * gaspari_cohn(apart / 1.5))
    with pytest.raises(ValueError, match="periodic"):
        da.Localization(da.Line(3), 1.0, arc=True)


def test_particles_of_no_weight_add_nothing_to_the_jitter():
    near = np.random.default_rng(0).normal(size=(1000, 1))
    observation = da.Observation([0.0], da.Select([0]), da.DiagonalNoise(std=1.0))
    members = (
        da.ParticleFilter(1.0).analyse(np.r_[near, near + 1000], observation, key=KEY).ensemble
    )
    assert members.var() == pytest.approx(0.5, rel=0.15)


def test_one_surviving_particle_keeps_a_spread():
    observation = da.Observation([50.0], da.Select([0]), da.DiagonalNoise(std=0.1))
    members = np.arange(10.0)[:, None]
    assert da.ParticleFilter(1.0).analyse(members, observation, key=KEY).ensemble.std() > 1
