"""Targets that need no free run of the model."""

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dense import gaspari_cohn
from support import assert_close, random_ensemble

import jaxda as da
from jaxda.files import budget
from jaxda.io import analyse_dataset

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
