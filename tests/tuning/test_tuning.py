import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import KEY, random_ensemble

import jaxda as da
from jaxda import plots
from jaxda.experiments import twin

MODEL = da.Lorenz96(size=10)


@pytest.fixture(scope="module")
def problem():
    start = MODEL(np.linspace(0, 9, 10), 0, 10)
    ensemble, times = start + 0.3 * (random_ensemble(14, 10) - 1), 0.05 * np.arange(1, 1201)
    return twin(
        MODEL,
        start,
        ensemble,
        da.Select(range(10)),
        da.DiagonalNoise(std=0.5),
        times=times,
        key=KEY,
    )


def tune(problem, filter, model=MODEL, observations=None, **options):
    observations = observations or problem.observations
    return da.tune(
        model, filter, problem.ensemble, observations, times=problem.times, key=KEY, **options
    )


@pytest.mark.slow
def test_the_model_and_the_noise_are_recovered_from_observations_alone(problem):
    wrong = da.Observation(
        problem.observations.values, da.Select(range(10)), da.DiagonalNoise(std=1.5)
    )
    tuning = tune(
        problem,
        da.ETKF(inflation=1.08),
        da.Lorenz96(10, 6.5),
        wrong,
        leaves=["forcing", "noise.std"],
        steps=150,
    )
    assert float(tuning.model.forcing) == pytest.approx(8, abs=0.15)
    assert float(tuning.noise.std) == pytest.approx(0.5, abs=0.04)
    assert tuning.filter.inflation == 1.08


@pytest.mark.slow
def test_a_truth_any_optimiser_and_bounds(problem):
    options = {
        "truth": problem.truth,
        "optimizer": optax.sgd(30.0),
        "bounds": {"inflation": (1.1, 2)},
    }
    tuning = tune(problem, da.DEnKF(inflation=1.5), steps=12, **options)
    assert tuning.history["inflation"][0] == pytest.approx(1.5)
    assert tuning.history["inflation"].min() >= 1.1
    assert float(tuning.filter.inflation) == pytest.approx(1.1)
    assert tuning.loss[-1] < 0.6 * tuning.loss[0]
    path = plots.tuning_path(tuning, "inflation", "inflation", surface=([1, 2], [1, 2], np.eye(2)))
    assert path.axes[0].lines[0].get_xdata()[-1] == pytest.approx(1.1)


def fragile(state, t0, t1):
    return jnp.where(abs(t1 - 1.75) < 1e-6, jnp.nan, MODEL(state, t0, t1))


@pytest.mark.slow
def test_a_window_that_blows_up_is_survived(problem):
    tuning = tune(problem, da.DEnKF(inflation=1.4), fragile, steps=20, window=10)
    assert np.isnan(tuning.loss).tolist() == [False, False, False, True, True] * 4
    assert 1 < tuning.filter.inflation < 1.3
    with pytest.raises(da.AssimilationError, match="Every window"):
        tune(problem, da.DEnKF(), fragile, steps=3, window=40)


@pytest.mark.slow
def test_the_radius_stays_within_the_largest(problem):
    filter = da.DEnKF(da.Localization(da.Ring(10), 0.3, max_radius=0.5), inflation=1.05)
    assert float(
        tune(problem, filter, leaves=["radius"], steps=20).filter.localization.radius
    ) == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"leaves": ["shrinkage"]}, "FixedShrinkage"),
        ({"leaves": ["colour"]}, "choose from filter.inflation, model.forcing, noise.std"),
        ({"bounds": {"inflation": (2, 1)}}, r"\(low, high\)"),
        ({"window": 0}, "at least 1"),
        ({"truth": np.zeros((3, 10))}, "truth must have shape"),
    ],
)
def test_bad_input(problem, options, message):
    with pytest.raises(ValueError, match=message):
        tune(problem, da.FullSpaceEnKF(), **options)
