import numpy as np
import optax
import pytest
import xarray as xr
from support import KEY, assert_close

import jaxda as da
from jaxda.tuning.leaves import find_leaves

SHAPE = (2, 3, 4)
TIMES = np.arange(1.0, 3.0)


def persistence(state, t0, t1):
    return state


def space_and_states(pressure_unit=1.0):
    """A space, and seven states: five members, then two cycles of truth."""
    rng = np.random.default_rng(0)
    dataset = xr.Dataset(
        {
            "ps": (("member", "lat", "lon"), pressure_unit * rng.normal(size=(7, *SHAPE[1:]))),
            "temp": (("member", "depth", "lat", "lon"), rng.normal(size=(7, *SHAPE))),
        },
        coords={
            "depth": ("depth", [0.0, 10.0], {"units": "m", "positive": "down"}),
            "lat": ("lat", [0.0, 30.0, 60.0], {"units": "degrees_north"}),
            "lon": ("lon", [0.0, 10.0, 20.0, 30.0], {"units": "degrees_east"}),
        },
    )
    space = da.StateSpace.from_dataset(dataset)
    return space, np.asarray(space.flatten(dataset))


def tune(model, filter, states, **options):
    observed = np.array([14, 20, 30])
    series = da.Observation(states[5:, observed], da.Select(observed), da.DiagonalNoise(std=0.5))
    options = {"steps": 3, "truth": states[5:]} | options
    return da.tune(model, filter, states[:5], series, times=TIMES, key=KEY, **options), series


def test_tuning_on_named_fields_does_not_depend_on_units():
    tunings = []
    for unit in 1.0, 1e4:
        space, states = space_and_states(unit)
        filter = da.DEnKF(inflation=1.2)
        tuning, series = tune(da.FieldModel(persistence, space), filter, states)
        tunings.append(tuning)
    assert_close(tunings[0].loss, tunings[1].loss)
    assert_close(tunings[0].history["inflation"], tunings[1].history["inflation"])

    mean = da.assimilate(persistence, filter, states[:5], series, times=TIMES).mean
    logarithms = []
    for span in space.spans.values():
        truth = states[5:, span]
        error = np.average((mean[:, span] - truth) ** 2, 1, space.areas[span]) ** 0.5
        logarithms.append(
            np.log(error.mean() / (truth.var() + states[:5, span].var(0).mean()) ** 0.5)
        )
    assert float(tuning.loss[0]) == pytest.approx(np.mean(logarithms), abs=1e-5)


def hybrid(space):
    localization = da.Localization(space, 900.0, vertical_radius=8.0, max_radius=(1000.0, 9.0))
    terms = (
        da.Term(da.EnsemblePatterns(), 0.8, vertical_radius=7.0),
        da.Term(da.ShiftedTarget(space, 1.0), 0.5, radius=700.0),
    )
    return da.HybridEnKF(localization, terms=terms)


def test_each_radius_and_amplitude_is_a_leaf_with_its_own_limit():
    parts = {"filter": hybrid(space_and_states()[0])}
    limit = np.array([1000.0, 9.0])
    leaves = find_leaves(parts, None, {"amplitude": (0.1, 2)}, limit)
    assert {name: float(leaf.high) for name, leaf in leaves.items()} == {
        "inflation": 3,
        "radius": 1000,
        "terms.1.radius": 1000,
        "vertical_radius": 9,
        "terms.0.vertical_radius": 9,
        "terms.0.amplitude": 2,
        "terms.1.amplitude": 2,
        "terms.1.patterns.shift": np.inf,
    }
    named = find_leaves(parts, ["radius", "amplitude"], {}, limit)
    assert list(named) == ["radius", "terms.0.amplitude", "terms.1.amplitude"]
    assert named["radius"].position == leaves["radius"].position


@pytest.mark.slow
def test_a_sum_of_terms_is_tuned_within_its_limits():
    space, states = space_and_states()
    tuning, _ = tune(persistence, hybrid(space), states, steps=6, optimizer=optax.adam(0.1))
    assert tuning.loss[-1] < tuning.loss[0]
    assert 9 < tuning.values["radius"] <= 1000
    assert tuning.values["vertical_radius"] <= 9
    assert tuning.filter.terms[1].amplitude == tuning.values["terms.1.amplitude"] != 0.5
