"""Targets with no free run, and learned covariances."""

import json

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from commands import jaxda
from dense import gaspari_cohn
from support import KEY, assert_close, random_ensemble

import jaxda as da
from jaxda.files import budget
from jaxda.io import analyse_dataset, load_filter

SIZE, SEEN = 16, np.array([1, 4, 9, 10])
ENSEMBLE, VALUES = random_ensemble(4, SIZE), np.array([2.0, -1, 0.5, 3])
OBSERVATION = da.Observation(VALUES, da.Select(SEEN), da.DiagonalNoise(std=1.0))
APART = abs(np.arange(SIZE)[:, None] - np.arange(SIZE))


def shrunk_mean(ensemble, target):
    """For a radius of 2 and γ = 0.6. The target is already tapered."""
    sample = np.cov(ensemble.T)
    b = 0.4 * gaspari_cohn(APART / 2) * sample + 0.6 * target * np.trace(sample) / np.trace(target)
    weights = np.linalg.solve(b[np.ix_(SEEN, SEEN)] + np.eye(4), VALUES - ensemble.mean(0)[SEEN])
    return ensemble.mean(0) + b[:, SEEN] @ weights


def filter_with(target):
    return da.LocalShrinkageEnKF(
        da.Localization(da.Line(SIZE), 2.0), estimator=da.FixedShrinkage(0.6, target=target)
    )


def test_a_sum_of_shifted_copies_and_a_correlation():
    x, spread = np.arange(SIZE), ENSEMBLE.std(0, ddof=1)
    copies = [np.array([np.interp(x + s, x, row) for row in ENSEMBLE]) for s in (1.5, -1.5, 3, -3)]
    shifted = gaspari_cohn(APART / 2) * sum(np.cov(copy.T) for copy in copies)
    correlated = gaspari_cohn(APART / 0.8) * np.outer(spread, spread)
    dense = 3 * shifted / np.trace(shifted) + correlated / np.trace(correlated)
    parts = da.ShiftedTarget(da.Line(SIZE), [1.5, 3]), da.CorrelationTarget(0.8)
    analysis = filter_with(da.SumTarget(parts, [3, 1])).analyse(ENSEMBLE, OBSERVATION)
    assert_close(analysis.ensemble.mean(0), shrunk_mean(ENSEMBLE, dense))


def test_recent_anomalies():
    filter, memory = filter_with(da.RecentTarget(2, 0.5, every=1)), None
    ensembles = [random_ensemble(4, SIZE, seed) for seed in range(3)]
    for ensemble in ensembles:
        analysis = filter.analyse(ensemble, OBSERVATION, memory=memory)
        memory = analysis.memory
    dense = gaspari_cohn(APART / 2) * (np.cov(ensembles[2].T) + 0.5 * np.cov(ensembles[1].T))
    assert_close(analysis.ensemble.mean(0), shrunk_mean(ensembles[2], dense))


@pytest.mark.parametrize("patch", ["windows", "whole"])
def test_targets_with_no_memory_work_on_files(patch, monkeypatch):
    windows = budget._windows
    monkeypatch.setattr(budget, "_windows", lambda shape, _, __, step: windows(shape, 1, 1, step))
    shape, rng = (20, 18), np.random.default_rng(0)
    members, (y, x) = rng.normal(size=(4, *shape)), rng.integers(18, size=(2, 12))
    dataset = xr.Dataset(
        {"t": (("member", "a", "b"), members)}, {"a": np.arange(20.0), "b": np.arange(18.0)}
    )
    rows = pd.DataFrame({"variable": "t", "a": y, "b": x, "value": rng.normal(size=12), "std": 1.0})
    settings = da.FilterSettings(
        "enkf-ls",
        radius=2.0,
        shrinkage=0.6,
        target="shifted+correlation",
        mixture=(2, 1),
        correlation_radius=3.0,
    )
    observation = da.Observation(rows.value.values, da.Select(18 * y + x), OBSERVATION.noise)
    expected = settings.build(da.Grid(shape)).analyse(members.reshape(4, -1), observation).ensemble
    devices = jax.devices()[:1] if patch == "whole" else None
    assert_close(
        analyse_dataset(dataset, rows, filter=settings, devices=devices).ensemble.t.values.reshape(
            4, -1
        ),
        expected,
    )
    for refused in da.FilterSettings("enkf-ls", target="recent"), da.FilterSettings("learned"):
        with pytest.raises(ValueError, match="files"):
            analyse_dataset(dataset, rows, filter=refused, radius=2.0)


def woken(network, size=0.3):
    last = network.layers[-1].weight
    return eqx.tree_at(
        lambda n: n.layers[-1].weight,
        network,
        size * jax.random.normal(KEY, last.shape, last.dtype),
    )


@pytest.mark.parametrize("shape", [(16,), (4, 4)])
def test_an_untrained_network_changes_nothing(shape):
    near, network = (
        da.Localization(da.Grid(shape), 2.0),
        da.CovarianceNetwork(len(shape), reach=2, key=KEY),
    )
    plain = da.DEnKF(near).analyse(ENSEMBLE, OBSERVATION).ensemble
    assert_close(da.LearnedEnKF(near, network).analyse(ENSEMBLE, OBSERVATION).ensemble, plain)
    wild = da.LearnedEnKF(near, woken(network, 1e4)).analyse(ENSEMBLE, OBSERVATION).ensemble
    assert 0.1 < abs(wild - plain).max() < 30 * ENSEMBLE.std(0).max()


def test_a_network_is_the_same_at_every_place_and_in_any_units():
    shape = (8, 9)
    near = da.Localization(da.Grid(shape, periodic=True), 1.5)
    filter = da.LearnedEnKF(near, woken(da.CovarianceNetwork(2, reach=1, spacing=2, key=KEY)))
    members, cells = random_ensemble(4, 72), np.array([0, 11, 30, 71])

    def analyse(roll, unit, values):
        order = np.roll(np.arange(72).reshape(shape), roll, (0, 1)).ravel()
        observation = da.Observation(
            unit * values + 5, da.Select(np.argsort(order)[cells]), da.DiagonalNoise(std=unit)
        )
        return (
            filter.analyse(unit * members[:, order] + 5, observation).ensemble[:, np.argsort(order)]
            - 5
        ) / unit

    gaps = np.where([0, 1, 0, 0], np.nan, VALUES)
    assert_close(analyse((3, 4), 100.0, gaps), analyse((0, 0), 1.0, gaps), 1e-7)
    assert abs(analyse((0, 0), 1.0, gaps) - analyse((0, 0), 1.0, VALUES)).max() > 0.1


def test_training_helps_and_the_file_holds_the_network(in_a_folder):
    flags = "--members", 5, "--cycles", 800
    found = jaxda(
        "tune",
        "lorenz96-sparse",
        "--filter",
        "learned",
        *flags,
        "--steps",
        120,
        "--batch",
        4,
        "--out",
        "f.json",
        "--json",
    ).json
    assert found["rmse"] < 0.85 * found["rmse_before"]
    again = jaxda(
        "run", "lorenz96-sparse", "--filter", "f.json", *flags, "--seed", 1, "--json"
    ).json
    assert again["rmse"] == found["rmse"] and len(json.dumps(again)) < 2000
    stored = load_filter("f.json")
    assert da.FilterSettings.of(stored.build(da.Ring(400))).network == stored.network
    with pytest.raises(ValueError, match="network"):
        stored.changed(network=stored.network[:-40]).build(da.Ring(40))
