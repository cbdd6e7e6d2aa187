import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from support import KEY, assert_close, make_noise, random_ensemble

import jaxda as da

UNIT = da.DiagonalNoise(std=1.0)
MODEL, ENSEMBLE = da.Lorenz96(size=8), random_ensemble(6, 8)
TIMES = 0.05 * np.arange(1, 11)
VALUES = np.random.default_rng(0).normal(size=(10, 4)) + 2
SERIES = da.Observation(VALUES, da.Select([0, 2, 4, 6]), UNIT)


def run(filter=None, model=MODEL, ensemble=ENSEMBLE, series=SERIES, **more):
    return da.assimilate(
        model, filter or da.EnKF(), ensemble, series, **{"times": TIMES, "key": KEY} | more
    )


def drift(state, t0, t1):
    return state + (t1 - t0)


def test_etkf_on_a_linear_model_is_the_kalman_filter():
    rng = np.random.default_rng(0)
    M, H = np.linalg.qr(rng.normal(size=(4, 4)))[0] * 1.05, rng.normal(size=(10, 3, 4))
    (noise, R) = make_noise("dense", 3, rng)
    values = VALUES[:, :3].copy()
    ensemble = random_ensemble(7, 4)
    values[3, 1] = np.nan
    series = da.Observation(values, da.Linear(H), noise)
    save = da.Save(spread=True, forecast_mean=True)
    solution = run(da.ETKF(rotate=True), lambda x, t0, t1: M @ x, ensemble, series, save=save)
    mean, P = ensemble.mean(0), np.cov(ensemble.T)
    for cycle, y in enumerate(values):
        mean, P, seen = M @ mean, M @ P @ M.T, ~np.isnan(y)
        assert_close(solution.forecast_mean[cycle], mean)
        h = H[cycle, seen]
        d, S = y[seen] - h @ mean, h @ P @ h.T + R[np.ix_(seen, seen)]
        gain = P @ h.T @ np.linalg.inv(S)
        mean, P = mean + gain @ d, P - gain @ h @ P
        assert_close(solution.mean[cycle], mean)
        assert_close(solution.spread[cycle], np.sqrt(np.diag(P)))
        assert_close(
            solution.log_likelihood[cycle], scipy.stats.multivariate_normal(cov=S).logpdf(d)
        )
    assert_close(np.cov(solution.ensemble.T), P)


def test_a_run_is_a_loop_of_analyses_with_folded_keys():
    filter, ensemble = da.FullSpaceEnKF(synthetic=3, inflation=1.1), ENSEMBLE
    solution = run(
        filter, save=da.Save(mean=False, ensembles=True, function=lambda k, f, a: k + a[0, 0])
    )
    for cycle in range(10):
        forecast = jax.vmap(MODEL, (0, None, None))(ensemble, 0, 0.05)
        ensemble = filter.analyse(
            forecast, SERIES.at(cycle), key=jax.random.fold_in(KEY, cycle)
        ).ensemble
        assert_close(solution.ensembles[cycle], ensemble)
        assert_close(solution.saved[cycle], cycle + ensemble[0, 0])
    assert solution.mean is None


class Decay(da.AbstractStepper):
    dt: float = eqx.field(default=0.01, static=True)
    size: int = eqx.field(default=8, static=True)

    def tendency(self, state):
        return -state


def test_the_model_lands_on_irregular_times():
    times = np.array([0, 0.013, 0.013, 0.1, 0.777, 0.78, 1, 1.5, 1.501, 2])
    unobserved = da.Observation(VALUES * np.nan, da.Select([0, 2, 4, 6]), UNIT)
    solution = run(model=Decay(), series=unobserved, times=times)
    assert_close(solution.mean, np.exp(-times)[:, None] * ENSEMBLE.mean(0))


@pytest.mark.parametrize(("cycle", "time"), [(4, 0.1), (0, -1), (9, np.nan)])
def test_times_out_of_order(cycle, time):
    with pytest.raises(ValueError, match=f"cycle {cycle}, times are out of order"):
        run(times=np.where(np.arange(10) == cycle, time, TIMES))


@pytest.mark.slow_except("diagonal")
@pytest.mark.parametrize("noise", ["diagonal", "block"])
def test_a_different_number_of_observations_each_cycle(noise):
    rng = np.random.default_rng(0)
    each = [
        da.Observation(
            rng.normal(size=m),
            da.Select(rng.integers(8, size=m)),
            make_noise(noise, m, rng)[0] if m else UNIT,
        )
        for m in (3, 0, 7, 4)
    ]
    solution = run(da.ETKF(), drift, series=da.stack_observations(each), times=[1, 2, 3, 4])
    ensemble = ENSEMBLE
    for cycle, observation in enumerate(each):
        analysis = da.ETKF().analyse(ensemble + 1, observation)
        ensemble = analysis.ensemble
        assert_close(solution.log_likelihood[cycle], analysis.log_likelihood)
    assert_close(solution.ensemble, ensemble)


def test_a_function_that_changes_from_cycle_to_cycle():
    matrices = np.random.default_rng(0).normal(size=(10, 4, 8))
    changing = da.Observation(VALUES, da.PerCycle(lambda x, h: h @ x, matrices), UNIT)
    assert_close(
        run(series=changing).mean,
        run(series=da.Observation(VALUES, da.Linear(matrices), UNIT)).mean,
    )


def failing(state, t0, t1):
    """Loses the member whose last entry is far above the others', in cycle 3."""
    return jnp.where((state[-1] > 500) & (abs(t1 - 0.2) < 1e-9), jnp.nan, state)


MARKED = ENSEMBLE + 1000 * np.outer(np.arange(6) == 4, np.arange(8) == 7)
VAGUE = da.Observation(VALUES, da.Select([0, 2, 4, 6]), da.DiagonalNoise(std=100.0))


def test_a_failed_member_is_named():
    with pytest.raises(da.AssimilationError, match="cycle 3, the forecast of member 4"):
        run(model=failing, ensemble=MARKED, series=VAGUE)
    solution = run(model=failing, ensemble=MARKED, series=VAGUE, throw=False)
    assert_close(solution.ensemble.mean(0), solution.mean[2])
    assert np.isnan(solution.mean[3:]).all() and np.isnan(solution.log_likelihood[3:]).all()


def test_a_failed_member_is_replaced_on_request():
    solution = run(model=failing, ensemble=MARKED, series=VAGUE, replace_failed=True)
    assert solution.replaced.tolist() == [0, 0, 0, 1, 0, 0, 0, 0, 0, 0]
    assert abs(solution.ensemble).max() < 100


def test_a_failure_raises_under_jit_and_grad():
    def loss(inflation):
        return run(da.EnKF(inflation=inflation), failing, MARKED, VAGUE).log_likelihood.sum()

    with pytest.raises(Exception, match="cycle 3, the forecast of member 4"):
        jax.block_until_ready(jax.jit(jax.grad(loss))(1.0))


@pytest.mark.slow
def test_one_bad_run_spoils_no_other():
    def loss(inflation, throw=False):
        solution = run(da.ETKF(inflation=inflation), throw=throw)
        return solution.log_likelihood.sum(), solution.status

    gradient = jax.value_and_grad(loss, has_aux=True)
    (losses, status), slopes = jax.vmap(gradient)(jnp.array([1.02, 1e30, 1.1]))
    assert status.ok.tolist() == [True, False, True]
    assert "run 1 of the batch" in str(status)
    (alone, _), slope = gradient(1.1)
    assert_close([losses[2], slopes[2]], [alone, slope])
    with pytest.raises(Exception, match="Run 1 of the batch"):
        jax.block_until_ready(jax.vmap(lambda x: loss(x, True))(jnp.array([1.02, 1e30])))


@pytest.mark.slow
def test_a_batch_over_keys():
    keys = jax.random.split(KEY, 3)
    means = jax.vmap(lambda key: run(key=key).mean)(keys)
    assert_close(means[2], run(key=keys[2]).mean)
    assert abs(means[0] - means[1]).max() > 0.01


def test_an_outlier_is_left_out_and_flagged():
    spoiled, missing = VALUES.copy(), VALUES.copy()
    spoiled[5, 1], missing[5, 1] = 1e9 * VALUES[5, 1], np.nan
    solution = run(series=da.Observation(spoiled, SERIES.operator, UNIT, outlier_threshold=20))
    assert np.argwhere(solution.rejected).tolist() == [[5, 1]]
    assert_close(solution.mean, run(series=da.Observation(missing, SERIES.operator, UNIT)).mean)


def test_a_bad_observation_names_its_cycle():
    std = np.where(np.arange(40).reshape(10, 4) == 30, 0, 1)
    with pytest.raises(ValueError, match="cycle 7, the error of observation 2"):
        run(series=da.Observation(VALUES, SERIES.operator, da.DiagonalNoise(std=std)))


def test_other_keys_values_and_tunables_compile_nothing(compilations):
    def once(key, number):
        localization = da.Localization(da.Ring(8), 2 * number)
        filter = da.LocalShrinkageEnKF(localization, estimator=da.FixedShrinkage(number / 9))
        filter = eqx.tree_at(lambda f: f.inflation, filter, number)
        series = da.Observation(VALUES * number, SERIES.operator, da.DiagonalNoise(std=number))
        return run(
            filter,
            da.Lorenz96(8, 8 * number),
            ENSEMBLE * number,
            series,
            times=TIMES * number,
            key=key,
        )

    other_key = jax.random.key(1)
    first = once(KEY, 1.01)
    assert compilations
    compilations.clear()
    second = once(other_key, 1.3)
    assert not compilations
    assert abs(first.mean - second.mean).max() > 0.1


def test_a_resumed_run_equals_the_whole_one():
    head = run(series=SERIES.at(slice(5)), times=TIMES[:5])
    tail = run(
        ensemble=head.ensemble,
        series=SERIES.at(slice(5, 10)),
        times=TIMES[5:],
        t0=TIMES[4],
        first_cycle=5,
    )
    np.testing.assert_array_equal(np.vstack([head.mean, tail.mean]), run().mean)


def test_kept_members_refresh_the_directions_and_keep_the_mean():
    arguments = {"model": drift, "series": SERIES.at(slice(1)), "times": [0.0]}
    plain, refreshed = (run(da.FullSpaceEnKF(keep=keep), **arguments) for keep in (0, 2))
    assert_close(refreshed.mean, plain.mean)
    assert_close(np.diff(refreshed.ensemble[:4], axis=0), np.diff(plain.ensemble[2:], axis=0))
    assert (
        np.linalg.matrix_rank(np.vstack([plain.ensemble, refreshed.ensemble[4:]]) - plain.mean) == 7
    )


def test_progress(capfd):
    run(progress=True)
    jax.effects_barrier()
    assert "10 of 10\n" in capfd.readouterr().err


def test_float32_stays_float32_and_narrowing_warns():
    assert run(ensemble=ENSEMBLE.astype("f4")).mean.dtype == np.float32
    with jax.enable_x64(False):
        series = da.Observation(
            VALUES.astype("f4"), da.Select([0, 2, 4, 6]), da.DiagonalNoise(std=1)
        )
        with pytest.warns(UserWarning, match="narrowed to float32"):
            run(model=drift, series=series)
        with pytest.raises(ValueError, match="too close"):
            run(model=drift, ensemble=ENSEMBLE.astype("f4"), series=series, times=1e9 + TIMES)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"ensemble": ENSEMBLE.T}, r"\(members, state\)"),
        ({"model": lambda x, t0, t1: x[:3]}, "must return a flat state"),
        ({"times": TIMES[:4]}, "one time for each cycle"),
        ({"series": SERIES.at(0)}, r"\(cycles, observed\)"),
        ({"filter": MODEL}, "filter such as"),
        ({"save": "mean"}, "Save"),
        ({"devices": 2}, "list of JAX devices"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        run(**change)
