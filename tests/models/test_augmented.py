"""Estimating a model's parameters together with its state."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import KEY, assert_close

import jaxda as da


@pytest.mark.slow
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
