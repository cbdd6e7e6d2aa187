import types

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import assert_close

from jaxda import plots, scores


@given(st.integers(0, 1000))
def test_crps_is_the_integral_of_the_squared_difference_of_distributions(seed):
    rng = np.random.default_rng(seed)
    ensemble, truth = rng.normal(size=(5, 1)), rng.normal(size=1)
    x = np.linspace(-7, 7, 140_001)
    assert_close(
        scores.crps(ensemble, truth),
        np.trapezoid(((ensemble <= x).mean(0) - (truth <= x)) ** 2, x),
        3e-4,
    )


def test_known_values():
    means = np.array([[3.0, 4.0], [0.0, 0.0]])
    assert_close(scores.rmse(means, np.zeros(2)), [12.5**0.5, 0])
    assert_close(scores.error_norm(means, np.zeros((2, 2))), 12.5**0.5)
    assert_close(scores.spread([[-1, 0], [0, 0], [1, 0]]), 0.5**0.5)
    assert scores.rank_histogram([[0, 0, 0], [1, 1, 1]], [-1, 2, 3]).tolist() == [1, 0, 2]
    with pytest.raises(ValueError, match="members, state"):
        scores.crps(np.zeros((4, 3)), np.zeros(4))


def test_a_reliable_ensemble_scores_as_one():
    draws = np.random.default_rng(0).normal(size=(2, 5, 20_000))
    ensemble, truth = draws[:, :4], draws[:, 4]
    assert_close(scores.spread_over_error(ensemble, truth), [1, 1], 0.02)
    bars = plots.rank_histogram(scores.rank_histogram(ensemble, truth)).axes[0].patches
    assert_close([bar.get_height() for bar in bars], [0.2] * 5, 0.01)


def test_the_fair_crps_does_not_depend_on_the_number_of_members():
    rng = np.random.default_rng(0)
    truth = rng.normal(size=40_000)
    for members in 2, 20:
        ensemble = rng.normal(size=(members, truth.size))
        # The expected score of a standard normal forecast for a standard normal truth.
        assert float(scores.crps(ensemble, truth, fair=True)) == pytest.approx(
            np.pi**-0.5, abs=0.01
        )
    with pytest.raises(ValueError, match="at least 2 members"):
        scores.crps(truth[None], truth, fair=True)


def test_scores_by_field_are_weighted_by_area():
    areas = np.array([1.0, 3.0, 2.0, 2.0, 4.0])
    space = types.SimpleNamespace(spans={"ps": slice(0, 2), "u": slice(2, 5)}, areas=areas)
    rng = np.random.default_rng(0)
    ensemble = rng.normal(size=(3, 4, 5))
    truth = rng.normal(size=(3, 5))
    pairs = abs(ensemble[:, :, None] - ensemble[:, None]).sum((1, 2)) / (4 * 3)
    fair = abs(ensemble - truth[:, None]).mean(1) - pairs / 2
    for name, span in space.spans.items():

        def area_mean(values, span=span):
            return np.average(values[:, span], 1, areas[span])

        assert_close(
            scores.rmse_by_field(ensemble.mean(1), truth, space)[name],
            area_mean((ensemble.mean(1) - truth) ** 2) ** 0.5,
        )
        assert_close(
            scores.spread_by_field(ensemble, space)[name], area_mean(ensemble.var(1, ddof=1)) ** 0.5
        )
        assert_close(scores.crps_by_field(ensemble, truth, space, fair=True)[name], area_mean(fair))
    assert np.isnan(scores.rmse_by_field(truth * np.nan, truth, space)["u"]).all()


def test_the_rank_histogram_leaves_out_missing_points_and_spreads_ties():
    members = np.array([[0, 0, np.nan], [1, 1, 1]])
    assert scores.rank_histogram(members, [2, np.nan, 2]).tolist() == [0, 0, 1]
    # The truth equals three of five members, and so has any rank from 1 to 4.
    members = np.tile([[-1.0], [0], [0], [0], [1]], 400)
    counts = scores.rank_histogram(members, np.zeros(400))
    np.testing.assert_allclose(counts, [0, 100, 100, 100, 100, 0], atol=2)
