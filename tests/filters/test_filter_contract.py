"""What must hold for every filter. A name in `jaxda.FILTERS` joins these tests by itself."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import (
    KEY,
    KINDS,
    STATIC,
    assert_close,
    central_difference,
    make_filter,
    random_ensemble,
)

import jaxda as da

BASE = np.array([[-1.0], [0.0], [1.0]])
# The EnKF-N rescales its prior, so the Kalman filter's numbers are not its own.
RESCALING = ("enkf-n", "enkf-du")
STOCHASTIC = ("enkf", "enkf-fs", "enkf-rs")
HALF_GAIN = ("denkf", "enkf-ls", "ldenkf", "learned", "hybrid")
# These assume no Gaussian, so a few members do not give the Kalman filter's numbers.
NON_GAUSSIAN = ("rhf", "pf")
MEMBERS, SIZE, INDICES = 5, 6, np.array([0, 2, 3, 5])
ENSEMBLE, VALUES = random_ensemble(MEMBERS, SIZE), np.array([0.5, 2.0, -1.0, 1.5])


@pytest.fixture(params=list(KINDS))
def name(request):
    return request.param


def observe(values=VALUES, indices=INDICES, std=1.0, **more):
    std = np.broadcast_to(std, np.shape(values))
    return da.Observation(values, da.Select(indices), da.DiagonalNoise(std=std), **more)


def analyse(name, ensemble=ENSEMBLE, observation=None, **arguments):
    filter = make_filter(name, np.shape(ensemble)[1], radius=2.0, **arguments)
    return filter.analyse(ensemble, observation or observe(), key=KEY)


GAUSSIAN = pytest.mark.parametrize("name", [name for name in KINDS if name not in NON_GAUSSIAN])
# For the tests that compile anew for each filter: one stochastic, one global and two local filters.
QUICK_FILTERS = pytest.mark.slow_except("enkf", "etkf", "letkf", "enkf-ls")


@GAUSSIAN
def test_base_case(name):
    for std, gain in (1.0, 0.5), (2.0, 0.2):
        analysis = analyse(name, BASE, observe([2.0, np.nan], [0, 0], std))
        prior = float(analysis.implied_inflation) ** 2
        assert name in RESCALING or prior == 1
        gain = prior / (prior + std**2) if name in RESCALING else gain
        assert_close(analysis.ensemble.mean(), 2 * gain)
        total = prior + std**2
        assert_close(analysis.log_likelihood, -(4 / total + np.log(2 * np.pi * total)) / 2)
        if name not in RESCALING + STOCHASTIC:
            variance = (1 - gain / 2) ** 2 if name in HALF_GAIN else 1 - gain
            assert_close(analysis.ensemble.var(ddof=1), 1 if name in STATIC else variance)
        assert str(analysis.status) == "ok"


@QUICK_FILTERS
def test_missing_value_with_correlated_noise_leaves_the_marginal(name):
    alone = analyse(name, BASE, observe([2.0, np.nan], [0, 0]))

    def run(covariance):
        observation = da.Observation([2.0, np.nan], da.Select([0, 0]), da.DenseNoise(covariance))
        analysis = analyse(name, BASE, observation)
        return analysis.log_likelihood + analysis.ensemble[0, 0], analysis

    gradient, analysis = jax.grad(run, has_aux=True)(jnp.array([[1.0, 0.8], [0.8, 1.0]]))
    assert_close(analysis.ensemble, alone.ensemble)
    assert_close(analysis.log_likelihood, alone.log_likelihood)
    assert np.isfinite(gradient).all() and gradient[0, 0] != 0 and gradient[1, 1] == 0


@pytest.mark.slow_except("etkf-*", "enkf-ls-*", "enkf-0", "enkf-4")
@pytest.mark.parametrize("count", [0, 4])
def test_nothing_observed_changes_nothing(name, count):
    analysis = analyse(name, observation=observe([np.nan] * count, INDICES[:count]), inflation=1.5)
    np.testing.assert_array_equal(analysis.ensemble, ENSEMBLE)
    assert analysis.log_likelihood == 0


@QUICK_FILTERS
@GAUSSIAN
def test_derivative_in_the_variance_though_eigenvalues_repeat(name):
    @jax.jit
    def moments(variance):
        observation = da.Observation([2.0], da.Select([0]), da.DiagonalNoise(variance=variance))
        members = analyse(name, BASE, observation).ensemble
        return jnp.array([members.mean(), members.var(ddof=1)])

    slopes = jax.jacrev(moments)(1.0)
    assert_close(slopes, central_difference(moments, 1.0, 1.0), 1e-7)
    if name not in RESCALING:
        assert_close(slopes[0], -0.5)
    if name not in RESCALING + STOCHASTIC + HALF_GAIN + STATIC:
        assert_close(slopes[1], 0.25)


@GAUSSIAN
def test_a_point_observed_twice_is_one_observation_of_the_mean(name):
    twice = analyse(name, observation=observe([1.0, 3.0, 0.5, 1.0], [2, 2, 4, 0]))
    once = analyse(
        name, observation=observe([2.0, np.nan, 0.5, 1.0], [2, 2, 4, 0], [0.5**0.5, 1, 1, 1])
    )
    assert_close(twice.ensemble.mean(0), once.ensemble.mean(0))
    if name in ("eakf", "guide"):
        assert_close(np.cov(twice.ensemble.T), np.cov(once.ensemble.T))
    elif name != "enkf":
        assert_close(twice.ensemble, once.ensemble)


@QUICK_FILTERS
def test_units_of_an_observation_do_not_matter(name):
    def in_units(factor):
        units = np.array([1, factor, 1, 1])
        operator = da.Linear(units[:, None] * np.eye(SIZE)[INDICES])
        noise = da.DiagonalNoise(std=units)
        return analyse(
            name, observation=da.Observation(VALUES * units, operator, noise, locations=INDICES)
        )

    assert_close(in_units(1e6).ensemble, in_units(1).ensemble)
    assert_close(in_units(1).ensemble, analyse(name).ensemble)


@QUICK_FILTERS
def test_large_offset_in_float32(name):
    ensemble, values = (ENSEMBLE + 1e5).astype("f4"), (VALUES + 1e5).astype("f4")
    single = analyse(name, ensemble, observe(values))
    double = analyse(name, ensemble.astype(float), observe(values.astype(float)))
    assert single.ensemble.dtype == single.log_likelihood.dtype == np.float32
    # Neighbouring float32 numbers are 0.008 apart there.
    assert abs(single.ensemble - double.ensemble).max() < 0.03


@pytest.mark.parametrize("name", [name for name in KINDS if name not in STATIC])
def test_no_spread(name):
    flat = np.tile(ENSEMBLE[0] / 3, (MEMBERS, 1))
    np.testing.assert_array_equal(analyse(name, flat, inflation=1.1).ensemble, flat)
    partly = np.where(np.arange(SIZE) < 3, flat, ENSEMBLE)
    assert np.isfinite(analyse(name, partly).ensemble).all()


def test_inflation_scales_the_analysis_anomalies(name):
    plain, inflated = analyse(name), analyse(name, inflation=1.3)
    mean = plain.ensemble.mean(0)
    assert_close(inflated.ensemble, mean + 1.3 * (plain.ensemble - mean))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"std": [1, 0, 1, 1]}, "error of observation 1"),
        ({"std": [1, 1, -1, 1]}, "error of observation 2"),
        ({"std": [1, 1, 1, np.nan]}, "error of observation 3"),
        ({"values": [0, np.inf, 0, 0]}, "bservation 1 is infinite"),
        ({"indices": [0, 1, SIZE, 3]}, "bservation 2 has an index outside"),
        ({"indices": [0, -1, 2, 3]}, "bservation 1 has an index outside"),
        ({"indices": [2**32 + 1, 1, 2, 3]}, "bservation 0 has an index outside"),
    ],
)
def test_bad_observations_are_named(name, change, message):
    with pytest.raises(ValueError, match=message):
        analyse(name, observation=observe(**change))


def test_bad_ensembles_are_refused(name):
    filter = make_filter(name, SIZE)
    for ensemble in ENSEMBLE.T, ENSEMBLE[: 0 if name in STATIC else 1], ENSEMBLE[0]:
        with pytest.raises(ValueError, match=r"\(members, state\)"):
            filter.analyse(ensemble, observe(), key=KEY)
    with pytest.raises(ValueError, match="Member 3 of the ensemble holds NaN"):
        analyse(name, np.where(np.arange(MEMBERS)[:, None] == 3, np.nan, ENSEMBLE))


def test_integers_and_lists(name):
    integers = np.round(3 * ENSEMBLE).astype(int)
    expected = analyse(name, integers.astype(float), observe([1.0, 2.0, 3.0, 4.0])).ensemble
    for ensemble in integers, integers.tolist(), jnp.asarray(integers):
        observation = observe([1, 2, 3, 4], INDICES.tolist(), 1)
        assert_close(analyse(name, ensemble, observation).ensemble, expected)


@QUICK_FILTERS
def test_a_batch_equals_its_analyses(name):
    ensembles = np.stack([ENSEMBLE, ENSEMBLE[::-1] / 2])
    batched = jax.vmap(lambda ensemble: analyse(name, ensemble).ensemble)(ensembles)
    assert_close(batched, [analyse(name, ensemble).ensemble for ensemble in ensembles], 1e-7)


@QUICK_FILTERS
def test_memory_is_linear_in_the_observations(name):
    def working_bytes(count):
        filter = make_filter(name, count, radius=2.0)
        observation = filter.prepare(observe(np.zeros(count), np.arange(count)))
        step = eqx.filter_jit(lambda x, o: filter.analyse(x, o, key=KEY, throw=False))
        compiled = step.lower(jnp.zeros((MEMBERS, count)), observation).compile().compiled
        return compiled.memory_analysis().temp_size_in_bytes

    # One m×m matrix would be 100,000 numbers for each observation.
    assert working_bytes(100_000) < 100_000 * 8 * 1500


def test_other_values_compile_nothing(name, compilations):
    other_key = jax.random.key(1)
    analyse(name)
    compilations.clear()
    filter = make_filter(name, SIZE, radius=3.0, inflation=1.2)
    filter.analyse(2 * ENSEMBLE, observe(VALUES + 1, INDICES[::-1], 0.3), key=other_key)
    assert not compilations


def test_shifting_and_scaling_the_problem_does_the_same_to_the_analysis(name):
    @given(st.integers(0, 1000), st.floats(-50, 50), st.floats(0.01, 100))
    def check(seed, shift, scale):
        ensemble = random_ensemble(MEMBERS, SIZE, seed)
        own = {"scale": scale**2} if name in STATIC else {}
        moved = analyse(
            name, shift + scale * ensemble, observe(shift + scale * VALUES, std=scale), **own
        )
        assert_close((moved.ensemble - shift) / scale, analyse(name, ensemble).ensemble, 1e-7)

    check()
