"""A covariance as a sum of terms, against dense algebra, on arrays and on streamed files."""

import globe
import jax
import numpy as np
import pytest
from commands import jaxda
from dense import gaspari_cohn
from support import assert_close

import jaxda as da
from jaxda.io import analyse_dataset, analyse_files, as_observation, load_filter, save_filter
from jaxda.localization.layout import FieldWindow
from jaxda.settings.target_names import TARGETS

ENSEMBLE, ROWS = globe.members(), globe.rows().drop(columns="time")
SPACE = da.StateSpace.from_dataset(ENSEMBLE)
MEMBERS = np.asarray(SPACE.flatten(ENSEMBLE))
SEEN, VALUES = np.array([3, 40, 110, 150, 260]), np.array([100200, 99900, 285.5, 284, 286])
STD = np.array([100, 100, 0.3, 0.3, 0.3])


def taper(radius, vertical_radius):
    places = np.asarray(SPACE.embed(SPACE.coordinates)) / [radius, radius, radius, vertical_radius]
    return gaspari_cohn(np.linalg.norm(places[:, None] - places, axis=2))


def assert_gain_of(filter, covariance):
    observation = da.Observation(VALUES, da.Select(SEEN), da.DiagonalNoise(std=STD))
    system = covariance[np.ix_(SEEN, SEEN)] + np.diag(STD**2)
    increment = covariance[:, SEEN] @ np.linalg.solve(system, VALUES - MEMBERS.mean(0)[SEEN])
    analysis = filter.analyse(MEMBERS, observation).ensemble
    assert_close((analysis - MEMBERS).mean(0), increment)


SAMPLE, SPREAD = np.cov(MEMBERS.T), MEMBERS.std(0, ddof=1)
SHIFTED = np.asarray(
    da.ShiftedTarget(SPACE, 1.5).factors(da.CentredEnsemble(jax.numpy.array(MEMBERS)))
)
IS_PRESSURE = np.arange(SPACE.size) < 104
CORRELATED = np.outer(SPREAD, SPREAD) * (IS_PRESSURE[:, None] == IS_PRESSURE)
NEAR = da.Localization(SPACE, 2000.0, vertical_radius=40.0)


def test_each_term_has_its_own_amplitude_and_radii():
    terms = [
        da.Term(da.EnsemblePatterns(), 0.5),
        da.Term(da.CorrelationTarget(900.0), 0.3, vertical_radius=20.0),
        da.Term(da.DiagonalTarget(), 0.2),
        da.Term(da.ShiftedTarget(SPACE, 1.5), 0.8, radius=3000.0),
    ]
    covariance = 0.25 * taper(2000, 40) * SAMPLE + 0.09 * taper(900, 20) * CORRELATED
    covariance += 0.04 * np.diag(SPREAD**2) + 0.64 * taper(3000, 40) * (SHIFTED.T @ SHIFTED)
    assert_gain_of(da.HybridEnKF(NEAR, terms), covariance)


def test_shrinkage_is_such_a_sum_with_each_variable_scaled_by_itself():
    target = da.SumTarget([da.CorrelationTarget(900.0), da.ShiftedTarget(SPACE, 1.5)], [1, 3])
    filter = da.LocalShrinkageEnKF(
        NEAR, estimator=da.FixedShrinkage(0.8, target=target), target_radius=3000.0
    )
    scaled = SHIFTED.copy()
    for span in SPACE.spans.values():
        scaled[:, span] *= np.sqrt(np.sum(SPREAD[span] ** 2) / np.sum(SHIFTED[:, span] ** 2))
    covariance = 0.2 * taper(2000, 40) * SAMPLE + 0.2 * taper(900, 40) * CORRELATED
    assert_gain_of(filter, covariance + 0.6 * taper(3000, 40) * (scaled.T @ scaled))


class Slopes(da.AbstractPatterns):
    """A new term: the mean's slopes after a move, and a running mean of the spread."""

    def halo(self):
        return 2

    def start(self, shape, dtype):
        return {"spread": jax.numpy.zeros(shape[1], dtype)}

    def remember(self, forecast, memory):
        return {"spread": (memory["spread"] + forecast.variance() ** 0.5) / 2}

    def patterns(self, window):
        axes = range(window.axis_count)
        # A second move reads what the first left past the field's edge, and on land.
        behind = window.moved(window.mean, 0, -1)
        slopes = [window.moved(behind, k, 1) - window.moved(behind, k, -1) for k in axes]
        return jax.numpy.stack([*slopes, window.memory["spread"]])


def test_a_move_ignores_what_is_on_land():
    wet = jax.numpy.array([[True, False, True, True]])
    values = jax.numpy.array([[1.0, 99, 3, 4]])
    window = FieldWindow("a", 0, 1, values, values[None], 2, wet, {}, (None,))
    np.testing.assert_array_equal(window.moved(values, 0, 1)[wet], [1, 4, 4])


@pytest.mark.usefixtures("in_a_folder", "small_windows", "no_room_to_hold")
def test_a_new_term_works_on_arrays_on_streamed_files_and_by_name(monkeypatch):
    filter = da.HybridEnKF(NEAR, [da.Term(da.EnsemblePatterns()), da.Term(Slopes(), 0.5)])
    observation = as_observation(SPACE, ROWS)
    first = filter.analyse(MEMBERS, observation)
    second = filter.analyse(first.ensemble, observation, memory=first.memory)
    ENSEMBLE.to_netcdf("in.nc")
    ROWS.to_csv("rows.csv", index=False)
    analyse_files("in.nc", "rows.csv", "first.nc", filter=filter, earlier=True)

    monkeypatch.setitem(TARGETS, "slopes", Slopes)
    flags = (
        "--radius 2000 --vertical-radius 40 --term ensemble --term slopes:0.5 --earlier first.nc"
    )
    ended = jaxda(
        "analyse", "first.nc", "--observations", "rows.csv", "--out", "second.nc", *flags.split()
    )
    assert ended.code == 0, ended.err
    globe.assert_same(globe.xr.load_dataset("second.nc"), SPACE.to_dataset(second.ensemble))


@pytest.mark.parametrize(
    "options",
    [
        {"target": "online+correlation", "correlation_radius": 900.0, "earlier": True},
        pytest.param({"target": "snapshots+shifted", "rank": 3}, marks=pytest.mark.slow),
        pytest.param({"filter": "enoi", "rank": 3}, marks=pytest.mark.slow),
    ],
    ids=["online", "snapshots", "enoi"],
)
def test_turning_the_grid_and_changing_units_changes_nothing(options):
    def changed(dataset):
        turned = dataset.roll(lon=5, roll_coords=True).rename(ps="weight")
        return turned.assign(weight=(turned.weight / 100).assign_attrs(units="hPa"))

    def analysis(change, **more):
        snapshots = change(globe.members(7, 3, "time")) if "rank" in options else None
        more |= {"radius": 2000.0, "vertical_radius": 40.0, "snapshots": snapshots}
        return analyse_dataset(change(ENSEMBLE), ROWS, **options, **more).ensemble

    other = analysis(changed, map={"ps": "weight"})
    globe.assert_same(other.assign(ps=100 * other.weight), analysis(lambda dataset: dataset))


def test_terms_are_stored_and_come_back(tmp_path):
    terms = "ensemble:0.5", "correlation:0.3:900:20", "shifted:0.8::30"
    settings = da.FilterSettings("hybrid", radius=2000.0, vertical_radius=40.0, terms=terms)
    save_filter(tmp_path / "f.json", settings.build(SPACE))
    assert load_filter(tmp_path / "f.json").terms == settings.terms
    assert '"format_version": 3' in (tmp_path / "f.json").read_text()


@pytest.mark.parametrize("term", ["shifted:much", "identity:1", "shifted:1:2:3:4", "shiftd:1"])
def test_a_bad_term_is_refused(term):
    with pytest.raises(ValueError, match="term"):
        da.FilterSettings("hybrid", terms=[term])


def test_shifted_copies_are_refused_on_a_mesh():
    mesh = ENSEMBLE[["ps"]].stack(node=["lat", "lon"]).reset_index("node")
    with pytest.raises(ValueError, match="rows and columns"):
        analyse_dataset(mesh, ROWS, radius=2000.0, target="shifted")
