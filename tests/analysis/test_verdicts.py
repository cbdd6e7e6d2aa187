"""What an analysis says about its own settings, where the truth is known."""

import numpy as np
import pytest
from commands import jaxda
from windowed import twin

from jaxda.io import analyse_dataset

pytestmark = pytest.mark.usefixtures("in_a_folder", "small_windows")


def test_errors_that_are_stated_too_small_are_found():
    dataset, rows, *_ = twin(900, error=0.6)
    summary = analyse_dataset(dataset, rows, radius=300.0).summary
    assert 0.38 < summary["types"]["t"]["desroziers_error"] < 0.6
    assert "too small" in summary["verdicts"][0]


def narrowed(dataset, factor):
    return dataset.mean("member") + (dataset - dataset.mean("member")) / factor


def test_a_narrow_ensemble_is_not_blamed_on_the_errors():
    dataset, rows, *_ = twin(900)
    [sentence] = analyse_dataset(narrowed(dataset, 20), rows, radius=300.0).summary["verdicts"]
    assert sentence.startswith("The ensemble is overconfident")


def test_rows_that_share_no_error_blame_neither():
    dataset, rows, *_ = twin(900)
    dataset["t"] = 0 * dataset.t + np.random.default_rng(0).normal(0, 0.05, dataset.t.shape)
    [sentence] = analyse_dataset(dataset, rows, radius=300.0).summary["verdicts"]
    assert "cannot tell" in sentence


def test_a_bias_is_called_a_bias():
    dataset, rows, *_ = twin(900)
    assert not analyse_dataset(dataset, rows, radius=300.0).summary["verdicts"]
    rows["value"] -= 3
    [sentence] = analyse_dataset(dataset, rows, radius=300.0).summary["verdicts"]
    assert "a bias in t" in sentence and "below" in sentence


def test_cross_validation_finds_the_radius_that_the_truth_prefers():
    dataset, rows, _, truth = twin(900)
    dataset.to_netcdf("all.nc"), rows.to_csv("rows.csv", index=False)
    radii = [40.0, 500.0, 9000.0]
    errors = [
        (analyse_dataset(dataset, rows, radius=r).ensemble.t.mean("member") - truth).std()
        for r in radii
    ]
    found = jaxda(
        "analyse",
        "all.nc",
        "--observations",
        "rows.csv",
        "--cross-validate",
        "--radii",
        "40,500,9000",
        "--json",
    ).json
    assert found["cross_validation"]["best_radius"] == radii[np.argmin(errors)] == 500
