"""Relaxed and adaptive inflation, and the memory that carries it."""

import json

import numpy as np
import pytest
from dense import gaspari_cohn
from support import KEY, assert_close, make_filter, random_ensemble

import jaxda as da
from jaxda.cli import main
from jaxda.io import load_filter, load_run, save_filter

SIZE, INDICES, VALUES = 6, np.array([0, 2, 3, 5]), np.array([4.5, 6.0, -4.0, 7.5])
ENSEMBLE = random_ensemble(5, SIZE)
ANOMALIES = ENSEMBLE - ENSEMBLE.mean(0)
OBSERVATION = da.Observation(VALUES, da.Select(INDICES), da.DiagonalNoise(std=np.full(4, 0.5)))


def analyse(name, ensemble=ENSEMBLE, memory=None, **arguments):
    filter = make_filter(name, SIZE, radius=2.0, **arguments)
    return filter.analyse(ensemble, OBSERVATION, key=KEY, memory=memory)


@pytest.mark.slow_except("letkf", "guide")
@pytest.mark.parametrize("name", ["enkf-fs", "letkf", "guide"])
def test_schemes_in_turn_follow_their_formulas(name):
    factor = np.linspace(1, 2, SIZE)
    prior = np.sqrt(factor) * ANOMALIES
    plain = np.asarray(analyse(name, ENSEMBLE.mean(0) + prior).ensemble)
    blended = 0.7 * (plain - plain.mean(0)) + 0.3 * prior
    relaxed = blended * (1 + 0.8 * (prior.std(0) / blended.std(0) - 1))
    schemes = da.AdaptiveInflation(), da.RTPP(0.3), da.RTPS(0.8), 1.1
    analysis = analyse(name, memory={"inflation": factor}, inflation=schemes)
    assert_close(analysis.ensemble, plain.mean(0) + 1.1 * relaxed)

    distances = abs(np.arange(SIZE)[:, None] - INDICES)
    rho = gaspari_cohn(distances / 2) if name == "letkf" else np.ones((SIZE, 4))
    a = rho @ (VALUES - ENSEMBLE.mean(0)[INDICES]) ** 2 / 0.25
    b, p = rho @ ENSEMBLE.var(0, ddof=1)[INDICES] / 0.25, rho.sum(1)
    v = 2 / p * ((factor * b + p) / b) ** 2
    expected = factor + ((a - p) / b - factor) * 0.04**2 / (0.04**2 + v)
    assert_close(analysis.memory["inflation"], expected)


def test_settings_that_cannot_work_are_refused():
    with pytest.raises(ValueError, match="rotation undoes"):
        da.ETKF(rotate=True, inflation=da.RTPP(0.5))
    with pytest.raises(ValueError, match="The memory holds"):
        analyse("etkf", memory={"inflation": np.ones(3)}, inflation=da.AdaptiveInflation())


@pytest.mark.slow
def test_a_stopped_run_resumes_with_its_inflation(tmp_path, capsys):
    command = "run lorenz96 --filter letkf --adaptive-inflation --rtps 0.1 --json --out"
    whole, halves = tmp_path / "whole.nc", tmp_path / "halves.nc"
    for path, more in (
        (whole, "--cycles 40"),
        (halves, "--cycles 22"),
        (halves, "--cycles 40 --resume"),
    ):
        assert main([*command.split(), str(path), *more.split()]) == 0
    assert "inflation" not in json.loads(capsys.readouterr().out.splitlines()[0])["settings"]
    expected, resumed = load_run(whole), load_run(halves)
    assert expected.memory["inflation"].max() > 1
    assert_close(resumed.memory["inflation"], expected.memory["inflation"], 1e-12)
    assert_close(resumed.ensemble, expected.ensemble, 1e-12)


def test_a_filter_is_stored_in_the_oldest_version_that_holds_it(tmp_path):
    for inflation, version in (1.1, 1), ((da.RTPS(0.5), da.AdaptiveInflation(), 1.1), 2):
        save_filter(path := tmp_path / f"{version}.json", da.ETKF(inflation=inflation))
        assert json.loads(path.read_text())["format_version"] == version
        assert load_filter(path).build() == da.ETKF(inflation=inflation)
    with pytest.raises(ValueError, match="cannot hold"):
        da.FilterSettings.of(da.ETKF(inflation=da.AdaptiveInflation(std=0.1)))
