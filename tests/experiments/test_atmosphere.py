"""The global atmosphere. Its scores over whole runs are in `benchmarks.atmosphere`."""

import sys

import numpy as np
import pytest

from jaxda import experiments
from jaxda.cli import main


def test_a_missing_dinosaur_is_named(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "dinosaur", None)
    assert main(["run", "atmosphere"]) == 2
    assert "jaxda[atmosphere]" in capsys.readouterr().err


@pytest.mark.slow
def test_the_stations_observe_a_developed_flow_with_their_stated_errors():
    experiment = experiments.named("atmosphere")
    problem = experiment.build_problem(experiment.settings(cycles=2))
    assert problem.ensemble.shape == (5, 32_768)
    operator = problem.observations.operator
    errors = problem.observations.values - np.stack([operator(state) for state in problem.truth])
    winds_and_temperature, pressure = np.split(errors, [3000], 1)
    assert pressure.shape == (2, 200)
    assert winds_and_temperature.std() == pytest.approx(1, rel=0.05)
    assert pressure.std() == pytest.approx(100, rel=0.15)
    # Held and Suarez's climate has westerly jets of about 30 m/s, in the middle latitudes.
    zonal_wind = experiment.space.to_dataset(problem.ensemble).u.mean(["member", "lon"])
    assert 20 < zonal_wind.max() < 45
    assert 25 < abs(zonal_wind.max("sigma").idxmax("lat")) < 60


@pytest.mark.slow
def test_shrinkage_finds_the_atmosphere_sooner_than_a_taper_alone():
    experiment = experiments.named("atmosphere")

    def errors(**changes):
        settings = experiment.settings("enkf-ls", cycles=24, **changes)
        (run,) = experiments.run_seeds(experiment, settings, [0], likelihood=False)
        return run.summary()["rmse_by_field"]

    shrunk, alone = errors(), errors(shrinkage=0.0)
    assert shrunk["u"] < 1.5
    for name in "u", "v", "T", "ps":
        assert shrunk[name] < 0.7 * alone[name]
