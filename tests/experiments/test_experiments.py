"""The named experiments against published scores."""

import dataclasses

import numpy as np
import pytest
import short_ocean  # noqa: F401
from support import KEY

import jaxda as da
from jaxda import experiments
from jaxda.experiments import spinup


def summary(name, filter, **changes):
    experiment = experiments.named(name)
    return experiments.run(
        experiment, experiment.settings(filter, **changes), keep_fields=False
    ).summary()


@pytest.mark.slow_except("etkf-*")
@pytest.mark.parametrize(
    ("filter", "published"), [("enkf", 0.22), ("denkf", 0.18), ("etkf", 0.18), ("letkf", 0.22)]
)
def test_lorenz96_scores_as_published(filter, published):
    assert summary("lorenz96", filter)["rmse"] == pytest.approx(published, abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("filter", ["enkf-n", "enkf-du"])
def test_the_finite_size_filters_need_no_inflation(filter):
    scores = summary("lorenz96", filter)
    assert scores["rmse"] <= 0.25 and "inflation" not in scores["settings"]


@pytest.mark.slow
def test_shrinkage_halves_the_error_on_the_papers_flow():
    shrunk, plain = (summary("qg33", filter)["error_norm"] for filter in ("enkf-fs", "enkf"))
    assert shrunk / plain <= 0.55


@pytest.mark.parametrize("name", experiments.NAMES)
def test_every_filter_has_settings(name):
    experiment = experiments.named(name)
    for filter, kind in da.FILTERS.items():
        if name not in ("lorenz63", "lorenz96", "ocean") and filter not in experiment.filters:
            continue
        settings = experiment.settings(filter).filter
        assert type(settings.build(experiment.geometry, np.eye(3))) is kind


@pytest.mark.slow
def test_every_filter_sees_the_same_data():
    experiment = experiments.named("qg33")
    first, second = (
        experiment.build_problem(experiment.settings(filter, members=members, cycles=cycles))
        for filter, members, cycles in (("enkf", 4, 2), ("enkf-rs", 6, 3))
    )
    np.testing.assert_array_equal(first.ensemble, second.ensemble[:4])
    np.testing.assert_array_equal(first.observations.values, second.observations.values[:2])
    errors = second.observations.values - second.truth[:, second.observations.operator.indices]
    assert errors.shape == (3, 673) and errors.std() == pytest.approx(0.01, rel=0.05)


def test_a_twin_draws_correlated_errors():
    covariance = np.array([[1.0, 0.6], [0.6, 0.5]])
    arguments = lambda x, t0, t1: x, np.zeros(2), np.eye(2), lambda x: x, da.DenseNoise(covariance)
    problem = experiments.twin(*arguments, times=np.arange(20_000), key=KEY)
    np.testing.assert_allclose(np.cov(problem.observations.values.T), covariance, atol=0.03)


def test_the_spin_up_is_kept_by_its_settings(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("JAXDA_CACHE", str(tmp_path))
    model, steps = da.QG(grid=7), np.array([3, 5])

    def computes(model):
        np.testing.assert_allclose(
            spinup.free_run(model, steps)[1], model(np.zeros(49), 0, 6.25), atol=1e-12
        )
        return "Spinning up" in capsys.readouterr().err

    assert computes(model) and not computes(model)
    (stored,) = tmp_path.iterdir()
    stored.write_bytes(stored.read_bytes()[:300])
    assert computes(model) and not computes(model)
    assert computes(dataclasses.replace(model, wind=-1.0))


@pytest.mark.slow
def test_the_online_target_helps_five_members_on_an_ocean_whose_truth_is_unseen():
    """The scores on the developed flow are in `benchmarks.headline`."""
    experiment, short = experiments.named("ocean"), {"cycles": 30, "precision": "float32"}
    run, alone = (
        experiments.run(experiment, experiment.settings("enkf-ls", target="online", **short, **own))
        for own in ({}, {"shrinkage": 0.0})
    )
    assert run.summary()["rmse"] < 0.9 * alone.summary()["rmse"]
    nearest = da.scores.rmse(experiment.snapshots(), run.truth[0]).min()
    assert nearest > 3 * run.summary()["rmse"]
