"""Experiments on a `StateSpace`, whose fields are scored one by one."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest
import two_fields
from two_fields import LATITUDES, SHAPE, experiment, space

from jaxda import experiments, plots
from jaxda.cli import main
from jaxda.io import load_run, save_run

DATA = Path(__file__).parents[1] / "data"


def area_weighted_rms(states, name):
    """For each cycle, by the cosine of the latitude."""
    squares = states[:, space.spans[name]].reshape(-1, *SHAPE) ** 2
    return np.sqrt(np.average(squares.mean(2), 1, np.cos(np.radians(LATITUDES))))


def test_fields_are_scored_by_area_and_a_stored_run_goes_on(tmp_path):
    whole = experiments.run(experiment, experiment.settings())
    summary = whole.summary()
    for name in "p", "T":
        expected = area_weighted_rms(whole.mean - whole.truth, name)[1:].mean()
        assert summary["rmse_by_field"][name] == pytest.approx(expected, rel=1e-6)
    assert summary["rmse"] == summary["rmse_by_field"]["T"]
    assert summary["spread"] == summary["spread_by_field"]["T"]
    last_spread = area_weighted_rms(whole.ensemble.std(0, ddof=1)[None], "T")
    assert whole.spread[-1] == pytest.approx(last_spread[0], rel=1e-6)

    stored = load_run(DATA / "run-v3.nc")
    assert (stored.cycles_done, stored.fields.units) == (2, {"p": "Pa", "T": "K"})
    save_run(tmp_path / "again.nc", stored)
    stored = load_run(tmp_path / "again.nc")
    resumed = experiments.run(experiment, experiment.settings(), resume=stored)
    np.testing.assert_allclose(resumed.fields.error, whole.fields.error, rtol=1e-9)
    with pytest.raises(ValueError, match="fields have changed"):
        other = dataclasses.replace(experiment, scored_field="p")
        experiments.run(other, other.settings(), resume=stored)
    with pytest.raises(ValueError, match="scored field"):
        dataclasses.replace(experiment, scored_field="u")


@pytest.mark.slow
def test_a_stored_run_is_drawn_as_maps():
    stored = load_run(DATA / "run-v3.nc")
    truth_map = next(axes for axes in plots.run(stored).axes if axes.get_title() == "truth")
    expected = stored.truth[-1, space.spans["T"]].reshape(SHAPE)
    np.testing.assert_array_equal(truth_map.collections[0].get_array(), expected)
    assert "longitude" in truth_map.get_xlabel()


@pytest.mark.slow
@pytest.mark.usefixtures("in_a_folder")
def test_compare_takes_the_experiments_sizes_and_seeds(capsys):
    def compared(*flags):
        assert main(["compare", two_fields.__file__, "--json", *flags]) == 0
        return json.loads(capsys.readouterr().out)

    result = compared()
    assert result["seeds"] == 2
    larger = result["filters"]["denkf:6"]
    assert larger["settings"]["members"] == 6
    runs = experiments.run_seeds(experiment, experiment.settings(members=6), [0, 1])
    expected = np.mean([run.summary()["rmse_by_field"]["p"] for run in runs])
    assert larger["rmse_by_field"]["p"] == pytest.approx(expected)
    assert list(compared("--members", "6")["filters"]) == ["denkf"]
