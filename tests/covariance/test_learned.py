"""Covariances that a network has learned."""

import json

import equinox as eqx
import jax
import numpy as np
import pytest
from commands import jaxda
from support import KEY, assert_close, random_ensemble

import jaxda as da
from jaxda.io import load_filter

SIZE, SEEN = 16, np.array([1, 4, 9, 10])
ENSEMBLE, VALUES = random_ensemble(4, SIZE), np.array([2.0, -1, 0.5, 3])
OBSERVATION = da.Observation(VALUES, da.Select(SEEN), da.DiagonalNoise(std=1.0))


def woken(network, size=0.3):
    last = network.layers[-1].weight
    return eqx.tree_at(
        lambda n: n.layers[-1].weight,
        network,
        size * jax.random.normal(KEY, last.shape, last.dtype),
    )


@pytest.mark.slow_except("shape0")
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


@pytest.mark.slow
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
