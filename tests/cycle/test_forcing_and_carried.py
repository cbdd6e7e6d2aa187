import datetime

import cftime
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from support import KEY, assert_close, random_ensemble

import jaxda as da
from jaxda.cycle.times import model_times
from jaxda.experiments import Experiment, run, twin

ENSEMBLE = random_ensemble(5, 4)
TIMES = np.arange(1.0, 5.0)
WIND = np.random.default_rng(1).normal(size=(4, 4))
VALUES = np.random.default_rng(2).normal(size=(4, 2))
OPERATOR = da.Select([0, 2])
NOISE = da.DiagonalNoise(std=1.0)
SERIES = da.Observation(VALUES, OPERATOR, NOISE)


def forced(state, t0, t1, forcing):
    return 0.9 * state + (t1 - t0) * forcing["wind"]


def two_levels(state, t0, t1, forcing, carried):
    advanced = 0.5 * state + 0.4 * carried["previous"] + forcing["wind"]
    return advanced, {
        "previous": state,
        "steps": carried["steps"] + 1,
        "phase": carried["phase"] * 1j,
    }


def first_carried():
    return {"previous": ENSEMBLE[::-1], "steps": np.arange(5), "phase": np.ones(5, complex)}


def kalman_means(ensemble):
    mean = ensemble.mean(0)
    covariance = np.cov(ensemble.T)
    operator = np.eye(4)[[0, 2]]
    means = []
    for wind, values in zip(WIND, VALUES, strict=True):
        mean = 0.9 * mean + wind
        covariance = 0.81 * covariance
        total = operator @ covariance @ operator.T + np.eye(2)
        gain = covariance @ operator.T @ np.linalg.inv(total)
        mean = mean + gain @ (values - operator @ mean)
        covariance = covariance - gain @ operator @ covariance
        means.append(mean)
    return np.array(means)


@pytest.mark.parametrize("filter", [da.ETKF(), da.IterativeEnKS(lag=2)], ids=["etkf", "window"])
def test_a_forced_run_resumed_by_date_is_the_kalman_filter(filter):
    dates = np.datetime64("2025-01-01") + np.arange(5) * np.timedelta64(1, "s")
    ensemble = ENSEMBLE
    memory = None
    for start in 0, 2:
        cycles = slice(start, start + 2)
        solution = da.assimilate(
            forced,
            filter,
            ensemble,
            SERIES.at(cycles),
            times=dates[1:][cycles],
            t0=dates[start],
            forcing={"wind": WIND[cycles]},
            memory=memory,
        )
        assert_close(solution.mean, kalman_means(ENSEMBLE)[cycles])
        ensemble = solution.ensemble
        memory = solution.memory


@pytest.mark.parametrize(
    "model", [two_levels, da.HostModel(two_levels), da.FlatModel(two_levels, np.zeros(4))]
)
def test_carried_parts_are_advanced_and_never_analysed(model):
    solution = da.assimilate(
        model,
        da.ETKF(),
        ENSEMBLE,
        SERIES,
        times=TIMES,
        forcing={"wind": WIND},
        carried=first_carried(),
    )
    ensemble = ENSEMBLE
    carried = first_carried()
    for cycle in range(4):
        ensemble, carried = two_levels(ensemble, 0, 1, {"wind": WIND[cycle]}, carried)
        ensemble = da.ETKF().analyse(ensemble, SERIES.at(cycle)).ensemble
    assert_close(solution.ensemble, ensemble)
    assert_close(solution.carried["previous"], carried["previous"])
    np.testing.assert_array_equal(solution.carried["steps"], np.arange(4, 9), strict=True)
    np.testing.assert_array_equal(solution.carried["phase"], np.ones(5, complex), strict=True)


def test_a_replaced_member_gets_a_survivors_arrays_and_keeps_its_key():
    def model(state, t0, t1, carried, key):
        number, previous, member_key = carried
        state = jnp.where((number == 3) & (t1 == 2), jnp.nan, state + 0 * jax.random.normal(key))
        return state + 0 * previous, (number, state, jax.random.fold_in(member_key, 1))

    keys = jax.random.split(KEY, 5)
    solution = da.assimilate(
        model,
        da.ETKF(),
        ENSEMBLE,
        SERIES,
        times=TIMES,
        key=KEY,
        carried=(np.arange(5), ENSEMBLE, keys),
        replace_failed=True,
        devices=True,
    )
    assert solution.replaced.tolist() == [0, 1, 0, 0]
    assert solution.carried[0].tolist() == [0, 1, 2, 3, 4]
    for _ in TIMES:
        keys = jax.vmap(jax.random.fold_in, (0, None))(keys, 1)
    assert (solution.carried[2] == keys).all()


@pytest.mark.slow
def test_a_twin_an_experiment_and_tuning_take_forcing_and_carried():
    def counting(state, t0, t1, forcing, carried):
        steps, key = carried
        return 0.9 * state + steps * forcing, (steps + 1, key)

    dates = pd.date_range("2025-01-01", periods=5, freq="6h")
    carried = np.ones(5, int), jax.random.split(KEY, 5)
    problem = twin(
        counting,
        np.zeros(4),
        ENSEMBLE,
        OPERATOR,
        NOISE,
        times=dates[1:],
        t0=dates[0],
        key=KEY,
        forcing=WIND,
        carried=carried,
        start_carried=(1, KEY),
    )
    assert_close(problem.times, 21600 * TIMES)
    assert_close(problem.truth[1], 0.9 * WIND[0] + 2 * WIND[1])
    arguments = counting, da.ETKF(inflation=1.1), ENSEMBLE, problem.observations
    keywords = {"times": dates[1:], "t0": dates[0], "forcing": WIND, "carried": carried}
    whole = da.assimilate(*arguments, **keywords)

    experiment = Experiment(model=counting, problem=problem, geometry=da.Ring(4))
    in_stretches = run(experiment, experiment.settings("etkf", inflation=1.1))
    assert_close(in_stretches.mean, whole.mean)

    import optax

    tuning = da.tune(*arguments, **keywords, key=KEY, steps=3, window=2, optimizer=optax.sgd(0.0))
    window_losses = -whole.log_likelihood.reshape(2, 2).sum(1) / 4
    assert_close(tuning.loss, window_losses[np.array([0, 1, 0])])


@pytest.mark.parametrize(
    ("model", "keywords", "message"),
    [
        (forced, {"key": KEY}, "pass `forcing=`"),
        (da.FlatModel(forced, np.zeros(4)), {"key": KEY}, "pass `forcing=`"),
        (forced, {"forcing": {"wind": WIND[:3]}}, r"forcing\['wind'\].*each of the 4 cycles"),
        (forced, {"forcing": np.zeros(6), "first_cycle": 2}, "only the rows of its own"),
        (lambda x, t0, t1, wind: x, {"forcing": WIND, "key": KEY}, "no argument of that name"),
        (lambda x, t0, t1, carried: x, {"carried": np.zeros(5)}, "must return the pair"),
        (lambda x, t0, t1, carried: (x, carried), {"carried": np.zeros(4)}, "of the 5 members"),
        (lambda x, t0, t1, carried: (x, carried / 2), {"carried": [0] * 5}, "int64.*float64"),
        (lambda x, t0, t1: x, {"t0": np.datetime64("2025-01-01")}, "both be dates"),
    ],
)
def test_mistakes_are_explained(model, keywords, message):
    with pytest.raises(ValueError, match=message):
        da.assimilate(model, da.ETKF(), ENSEMBLE, SERIES, times=TIMES, **keywords)


def test_what_cannot_be_analysed_points_to_carried():
    for leaf in 0, np.zeros(3, int), KEY, jax.random.PRNGKey(0):
        with pytest.raises(ValueError, match=r"like\['extra'\].*integers.*carried"):
            da.FlatModel(forced, {"field": np.zeros(3), "extra": leaf})
    with pytest.raises(ValueError, match=r"complex.*carried"):
        da.FlatModel(forced, np.zeros(3, complex))
    with pytest.raises(ValueError, match=r"complex.*carried"):
        da.assimilate(forced, da.ETKF(), ENSEMBLE + 0j, SERIES, times=TIMES)


@pytest.mark.parametrize(
    ("times", "t0", "days"),
    [
        (np.array(["2024-03-01"], "datetime64[ns]"), datetime.date(2024, 2, 28), 2),
        ([datetime.datetime(2024, 3, 1)], np.datetime64("2024-02-28"), 2),
        (pd.DatetimeIndex(["2024-03-01 01:00+01:00"]), pd.Timestamp("2024-02-28", tz="UTC"), 2),
        ([cftime.DatetimeNoLeap(2024, 3, 1)], cftime.DatetimeNoLeap(2024, 2, 28), 1),
        ([cftime.Datetime360Day(1, 3, 1)], cftime.Datetime360Day(1, 2, 28), 3),
        (pd.to_timedelta(["36h"]), 0.0, 1.5),
    ],
)
def test_dates_become_seconds_in_their_own_calendar(times, t0, days):
    seconds, start = model_times(times, t0)
    assert seconds.tolist() == [86400 * days]
    assert start == 0


def test_times_that_would_be_wrong_are_refused():
    with pytest.raises(ValueError, match="one calendar"):
        model_times([cftime.Datetime360Day(2024, 3, 1)], datetime.datetime(2024, 2, 28))
    with jax.enable_x64(False):
        with pytest.raises(ValueError, match=r"float32.*not 3600"):
            model_times(1.7e9 + 3600 * TIMES, 1.7e9)
        assert len(model_times(0.05 * np.arange(1, 50_000), 0.0)[0]) == 49_999
