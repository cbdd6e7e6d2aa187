"""Each filter against its formulas in dense NumPy."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from dense import Dense, gaspari_cohn
from support import (
    DENSE,
    KEY,
    assert_close,
    make_filter,
    make_noise,
    make_operator,
    random_ensemble,
)

import jaxda as da
from jaxda.foundation import blocks
from jaxda.linalg import krylov

MEMBERS, SIZE = 6, 14
OPERATORS = "select", "repeats", "linear", "interpolate", "function"
NOISES = "diagonal", "block", "dense"


def problem(operator="select", noise="diagonal", count=10, size=SIZE, seed=1):
    rng = np.random.default_rng(seed)
    ensemble = random_ensemble(MEMBERS, size, seed)
    operator, observe, jacobian = make_operator(operator, size, count, rng)
    noise, covariance = make_noise(noise, count, rng)
    values = observe(ensemble.mean(0)) + rng.normal(size=count)
    values[2] = np.nan
    places = rng.uniform(0, size, count)
    distances = abs(np.arange(size)[:, None] - places), abs(places[:, None] - places)
    return (
        ensemble,
        da.Observation(values, operator, noise, locations=places),
        Dense(ensemble, values, observe, jacobian, covariance, KEY),
        [gaspari_cohn(distance / 2.5) for distance in distances],
    )


def assert_matches(analysis, expected, tolerance=1e-9):
    assert_close(analysis.ensemble, expected[0], tolerance)
    assert_close(analysis.log_likelihood, expected[1], tolerance)


def cases():
    """Each filter meets every operator, every noise, and m below and above N.

    The filters that treat an operator and a noise together meet every pair of them.
    """
    for number, name in enumerate(DENSE):
        pairs = itertools.product(OPERATORS, NOISES)
        if name not in ("enkf-fs", "enkf-ls"):
            pairs = ((operator, NOISES[(i + number) % 3]) for i, operator in enumerate(OPERATORS))
        for i, (operator, noise) in enumerate(pairs):
            yield name, operator, noise, (4, 10)[i % 2]


@pytest.mark.slow_except("*-select-*-4")
@pytest.mark.parametrize(("name", "operator", "noise", "count"), list(cases()))
def test_against_dense(name, operator, noise, count):
    ensemble, observation, dense, tapers = problem(operator, noise, count)
    settings = {"synthetic": 4} if name in ("enkf-fs", "enkf-rs") else {}
    filter = make_filter(name, SIZE, radius=2.5, **settings)
    settings = {"tapers": tapers} if name in ("letkf", "enkf-ls", "ldenkf") else settings
    if (operator, noise) == ("repeats", "diagonal") and "synthetic" in settings:
        # These filters perturb the merged observation, so only their mean can be compared.
        analysis = filter.analyse(ensemble, observation, key=KEY)
        expected = getattr(dense, name.replace("-", "_"))(4)
        assert_close(analysis.ensemble.mean(0), expected[0].mean(0))
        assert_close(analysis.log_likelihood, expected[1])
        return
    expected = getattr(dense, name.replace("-", "_"))(**settings)
    tolerance = 1e-6 if name in ("enkf-n", "enkf-du") else 1e-9
    assert_matches(filter.analyse(ensemble, observation, key=KEY), expected, tolerance)


@pytest.mark.slow_except("enkf-diagonal", "denkf-block")
@pytest.mark.parametrize("noise", ["diagonal", "block"])
@pytest.mark.parametrize("name", ["enkf", "ensrf", "denkf", "enkf-fs", "enkf-rs"])
def test_sherman_morrison_equals_woodbury(name, noise):
    ensemble, observation, _, _ = problem(noise=noise)
    iterative, direct = (
        make_filter(name, SIZE, solver=solver).analyse(ensemble, observation, key=KEY)
        for solver in (da.ShermanMorrison(), da.Woodbury())
    )
    assert_matches(iterative, (direct.ensemble, direct.log_likelihood))


def test_ensrf_and_etkf_give_the_same_members():
    ensemble, observation, dense, _ = problem()
    assert_matches(da.EnSRF().analyse(ensemble, observation), dense.etkf())


def test_rotation_keeps_mean_and_covariance():
    ensemble, observation, dense, _ = problem()
    turned = da.ETKF(rotate=True).analyse(ensemble, observation, key=KEY).ensemble
    plain = dense.etkf()[0]
    assert_close(turned.mean(0), plain.mean(0))
    assert_close(np.cov(turned.T), np.cov(plain.T))
    assert abs(turned - plain).max() > 0.1


def test_a_stochastic_filter_asks_for_its_key():
    with pytest.raises(ValueError, match="key="):
        da.EnKF().analyse(*problem()[:2])


@pytest.mark.slow_except("*-4")
@pytest.mark.parametrize("synthetic", [0, 4, 9, 30])
@pytest.mark.parametrize("gamma", [0.0, 0.3])
def test_reduced_space_at_any_rank(synthetic, gamma):
    ensemble, observation, dense, _ = problem()
    filter = da.ReducedSpaceEnKF(da.FixedShrinkage(gamma), synthetic)
    analysis = filter.analyse(ensemble, observation, key=KEY)
    assert_matches(analysis, dense.enkf_rs(synthetic, gamma))
    if MEMBERS - 1 + synthetic >= SIZE:
        assert_matches(analysis, dense.enkf_fs(0, gamma))


def test_reduced_space_with_copied_members():
    ensemble, observation, dense, _ = problem()
    ensemble[1:3] = ensemble[0]
    dense.__post_init__()
    analysis = da.ReducedSpaceEnKF(synthetic=3).analyse(ensemble, observation, key=KEY)
    assert_matches(analysis, dense.enkf_rs(3))


@pytest.mark.parametrize("kind", ["diagonal", "low rank"])
def test_full_space_with_other_targets(kind):
    ensemble, observation, dense, _ = problem("repeats", "block")
    patterns = np.random.default_rng(0).normal(size=(3, SIZE))
    target, matrix = da.LowRankTarget(patterns), patterns.T @ patterns
    if kind == "diagonal":
        target, matrix = da.DiagonalTarget(), np.diag(np.diag(dense.P))
    phi, delta = dense.shrunk(matrix, 0.4)
    analysis = da.FullSpaceEnKF(da.FixedShrinkage(0.4, target=target)).analyse(
        ensemble, observation, key=KEY
    )
    assert_matches(
        analysis, dense.with_covariance(phi * matrix + delta * dense.P, dense.perturbed())
    )


@pytest.mark.slow_except("enkf-ls")
@pytest.mark.parametrize("name", ["enkf-fs", "enkf-rs", "enkf-ls"])
def test_a_diagonal_target_makes_units_irrelevant(name):
    ensemble, units = random_ensemble(MEMBERS, SIZE), np.repeat([1.0, 1e5], SIZE // 2)
    settings = {} if name == "enkf-ls" else {"synthetic": 3}
    estimator = da.RaoBlackwellLedoitWolf(target=da.DiagonalTarget(groups=units))
    filter = make_filter(name, SIZE, radius=3.0, estimator=estimator, **settings)

    def analyse(units):
        observation = da.Observation(
            units[::2], da.Select(range(0, SIZE, 2)), da.DiagonalNoise(std=units[::2])
        )
        return filter.analyse(ensemble * units, observation, key=KEY).ensemble / units

    assert_close(analyse(units), analyse(np.ones(SIZE)))


@pytest.mark.slow_except("function")
@pytest.mark.parametrize("operator", ["interpolate", "function"])
def test_full_space_without_a_matrix(operator, monkeypatch):
    monkeypatch.setattr(krylov, "DENSE_LIMIT", 8)
    ensemble, observation, dense, _ = problem(operator, count=150, size=200)
    analysis = da.FullSpaceEnKF().analyse(ensemble, observation, key=KEY)
    (members, log_likelihood) = dense.enkf_fs()
    assert_close(analysis.ensemble, members)
    assert_close(analysis.log_likelihood, log_likelihood, 0.02)


def test_a_large_analysis_needs_no_copy_of_the_ensemble():
    size = 10**7
    observation = da.Observation(
        np.ones(size // 10, "f4"), da.Select(np.arange(0, size, 10)), da.DiagonalNoise(std=1)
    )
    step = jax.jit(lambda x, o: da.FullSpaceEnKF().analyse(x, o, key=KEY, throw=False))
    memory = (
        step.lower(jax.ShapeDtypeStruct((40, size), "f4"), observation).compile().memory_analysis()
    )
    assert memory.temp_size_in_bytes < 0.8 * 40 * size * 4


def test_a_state_worked_through_in_blocks(monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_ENTRIES", 4 * MEMBERS)
    ensemble, observation, dense, _ = problem(size=17)
    assert_matches(da.FullSpaceEnKF().analyse(ensemble, observation, key=KEY), dense.enkf_fs())


@pytest.mark.slow_except("FullSpaceEnKF")
@pytest.mark.parametrize("kind", [da.FullSpaceEnKF, da.ReducedSpaceEnKF])
def test_kept_members_are_drawn_from_the_posterior(kind):
    ensemble, observation, dense, _ = problem(size=5, count=4)
    grown = kind(keep=20_000).analyse(ensemble, observation, key=KEY).ensemble
    assert_close(grown[:MEMBERS], dense.enkf_fs()[0])
    phi, delta = dense.shrunk()
    B, H = phi * np.eye(5) + delta * dense.P, dense.H
    gain = B @ H.T @ np.linalg.inv(dense.R + H @ B @ H.T)
    assert_close(grown[MEMBERS:].mean(0), dense.mean + gain @ dense.d, 0.02)
    assert_close(np.cov(grown[MEMBERS:].T), B - gain @ H @ B, 0.04)


def scalar_problem(spread, value, members=10):
    ensemble = np.linspace(-1, 1, members)[:, None]
    ensemble = ensemble * spread / ensemble.std(ddof=1)
    observation = da.Observation([value], da.Select([0]), da.DiagonalNoise(std=1.0))
    dense = Dense(ensemble, np.array([value]), lambda x: x, lambda x: np.eye(1), np.eye(1), KEY)
    return ensemble, observation, dense


@pytest.mark.parametrize(("value", "follows_observation"), [(7.0, False), (9.5, True)])
def test_both_forms_find_the_lower_of_two_minima(value, follows_observation):
    ensemble, observation, dense = scalar_problem(0.1, value)
    costs = np.array([dense.dual_cost(zeta) for zeta in np.geomspace(1e-6, 9.0909, 3000)])
    assert np.sum((costs[1:-1] < costs[:-2]) & (costs[1:-1] < costs[2:])) == 2
    primal, dual = (f.analyse(ensemble, observation) for f in (da.FiniteSizeEnKF(), da.DualEnKF()))
    mean = float(dual.ensemble.mean())
    assert (mean > value / 2) == follows_observation
    assert_close(primal.ensemble.mean(), mean)
    zeta = 9 / float(dual.implied_inflation) ** 2
    assert dense.dual_cost(zeta) <= costs.min() + 1e-9
    assert_close(dense.primal_cost(np.linalg.pinv(dense.U) @ [mean]), dense.dual_cost(zeta) / 2)


@pytest.mark.slow
def test_primal_finds_the_lower_minimum_of_a_nonlinear_operator():
    ensemble = 0.2 + np.linspace(-2, 2, 8)[:, None]
    observation = da.Observation([3.0], lambda x: x**2 - 0.3 * x**3, da.DiagonalNoise(std=0.2))
    x = np.linspace(-6, 6, 200_001)
    weights = (x - 0.2) ** 2 / np.sum((ensemble - 0.2) ** 2)
    costs = (3 - x**2 + 0.3 * x**3) ** 2 / 0.08 + 4 * np.log(1 + 1 / 8 + weights)
    assert_close(
        da.FiniteSizeEnKF().analyse(ensemble, observation).ensemble.mean(), x[costs.argmin()], 1e-4
    )


def test_primal_reports_that_it_did_not_converge():
    ensemble = random_ensemble(MEMBERS, 3)
    observation = da.Observation([9.0, 0.1, 4.0], jnp.exp, da.DiagonalNoise(std=0.1))
    hurried = da.FiniteSizeEnKF(optimizer=optax.sgd(1e-6), max_steps=2)
    assert hurried.analyse(ensemble, observation, throw=False).status.code == da.Cause.NOT_CONVERGED
    with pytest.raises(da.AssimilationError, match="did not converge"):
        hurried.analyse(ensemble, observation)


@pytest.mark.slow
def test_primal_in_float32_with_a_nonlinear_operator():
    ensemble, observation, dense, _ = problem("function")
    with jax.enable_x64(False):
        observation = jax.tree.map(lambda x: jnp.asarray(np.asarray(x, "f4")), observation)
        analysis = da.FiniteSizeEnKF().analyse(ensemble.astype("f4"), observation)
    assert_matches(analysis, dense.enkf_n(), 1e-3)
