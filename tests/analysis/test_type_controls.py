"""What a type may change, what it contributes, and its bias, against dense algebra."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from jaxda.cli.summaries import print_analysis
from jaxda.io import analyse_dataset, analyse_files
from jaxda.io.dataset_problem import run_options

SIZE, MEMBERS, STD = 8, 12, 0.5
LON = np.arange(SIZE, dtype=float)
AXES = {
    "lat": ("lat", [0.0, 1.0], {"units": "degrees_north"}),
    "lon": ("lon", LON, {"units": "degrees_east"}),
}
BUOY, SHIP = [0, 2, 4, 6], [1, 2, 5]


def as_dataset(**fields):
    """Each field is (members, longitude), and is the same at both latitudes."""
    dims = "member", "lat", "lon"
    return xr.Dataset({name: (dims, np.stack([x, x], 1)) for name, x in fields.items()}, AXES)


def rows_of(kind, places, values):
    columns = {"variable": "a", "type": kind, "lat": 0.0, "lon": LON[places]}
    return pd.DataFrame(columns | {"value": values, "std": STD})


@pytest.fixture
def problem():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(2, MEMBERS, SIZE))
    table = pd.concat(
        [rows_of("buoy", BUOY, rng.normal(1, 1, 4)), rows_of("ship", SHIP, rng.normal(size=3))],
        ignore_index=True,
    )
    return a, b, table.assign(angle=rng.normal(30, 10, 7))


def etkf(members, places, values):
    mean = members.mean(0)
    anomalies = members - mean
    observed = anomalies[:, places] / STD
    eigenvalues, vectors = np.linalg.eigh((MEMBERS - 1) * np.eye(MEMBERS) + observed @ observed.T)
    weights = (vectors / eigenvalues) @ vectors.T @ observed @ (values - mean[places]) / STD
    transform = (vectors * np.sqrt((MEMBERS - 1) / eigenvalues)) @ vectors.T
    return mean + (weights + transform) @ anomalies


def test_a_limited_type_follows_the_others_and_keeps_other_variables(problem):
    a, b, table = problem
    values = table["value"].to_numpy()
    result = analyse_dataset(as_dataset(a=a, b=b), table, filter="etkf", updates="buoy=a")
    after_ship = etkf(np.hstack([a, b]), SHIP, values[4:])
    after_buoy = etkf(after_ship, BUOY, values[:4])
    np.testing.assert_allclose(result.ensemble.a[:, 0], after_buoy[:, :SIZE], atol=1e-10)
    np.testing.assert_allclose(result.ensemble.b[:, 0], after_ship[:, SIZE:], atol=1e-10)
    alone = analyse_dataset(as_dataset(a=a, b=b), table[:4], filter="etkf", updates={"buoy": "a"})
    np.testing.assert_array_equal(alone.ensemble.b[:, 0], b)


def test_a_type_has_its_own_vertical_radius(problem):
    a, b, table = problem
    depth = xr.DataArray([0.0, 100.0], dims="depth", attrs={"units": "m", "positive": "down"})
    members = xr.concat([as_dataset(a=a), as_dataset(a=b)], "depth").assign_coords(depth=depth)
    table = table[:4].assign(depth=0.0)
    options = {"filter": "letkf", "radius": 300}
    result = analyse_dataset(members, table, type_vertical_radius="buoy=60", **options)
    expected = analyse_dataset(members, table, vertical_radius=60, **options)
    untapered = analyse_dataset(members, table, vertical_radius=np.inf, **options)
    xr.testing.assert_allclose(result.ensemble, expected.ensemble)
    assert abs(result.ensemble.a - untapered.ensemble.a).max() > 0.01


def test_degrees_of_freedom_are_the_trace_of_the_gain(problem):
    a, b, table = problem
    result = analyse_dataset(as_dataset(a=a, b=b), table, filter="etkf", inflation=1.1)
    covariance = np.cov(a[:, BUOY + SHIP].T)
    gain = covariance @ np.linalg.inv(covariance + STD**2 * np.eye(7))
    posterior = (covariance - gain @ covariance).diagonal()
    for name, span in ("buoy", slice(4)), ("ship", slice(4, 7)):
        fit = result.summary["types"][name]
        assert fit["dfs"] == pytest.approx(gain.diagonal()[span].sum())
        ratio = np.sqrt(posterior[span].sum() / covariance.diagonal()[span].sum())
        assert fit["spread_reduction"] == pytest.approx(1 - 1.1 * ratio)


def test_bias_is_the_joint_estimate_and_is_carried(problem, tmp_path, capsys):
    a, b, table = problem
    as_dataset(a=a, b=b).to_netcdf(tmp_path / "members.nc")
    table.to_csv(tmp_path / "rows.csv", index=False)
    places = BUOY + SHIP
    predictors = np.c_[np.ones(7), table["angle"]] * (table["type"] == "buoy").to_numpy()[:, None]
    covariance = np.cov(a.T)
    of_departures = covariance[np.ix_(places, places)] + STD**2 * np.eye(7)
    first_precision = predictors.T @ predictors / 4 / (5 * STD) ** 2
    coefficients, information, earlier = np.zeros(2), np.zeros((2, 2)), True
    for cycle in range(2):
        out = tmp_path / str(cycle) / "analysis.nc"
        result = analyse_files(
            tmp_path / "members.nc",
            tmp_path / "rows.csv",
            out,
            filter="etkf",
            bias="all=angle",
            anchor="ship",
            earlier=earlier,
        )
        sigma = np.linalg.inv(first_precision + information)
        departures = table["value"].to_numpy() - a.mean(0)[places] - predictors @ coefficients
        weights = np.linalg.solve(of_departures + predictors @ sigma @ predictors.T, departures)
        coefficients = coefficients + sigma @ predictors.T @ weights
        (bias,) = result.summary["biases"].values()
        np.testing.assert_allclose([bias["constant"], bias["slopes"]["angle"]], coefficients, 1e-6)
        mean = a.mean(0) + covariance[:, places] @ weights
        np.testing.assert_allclose(result.ensemble.a[:, 0].mean("member"), mean, atol=1e-7)
        information = 0.9 * (
            information + predictors.T @ np.linalg.solve(of_departures, predictors)
        )
        earlier = out
    print_analysis(result.summary)
    assert "Bias taken from buoy/a" in capsys.readouterr().out

    members = as_dataset(a=a, b=b)
    with pytest.raises(ValueError, match="stored bias of buoy/a has the columns"):
        analyse_dataset(members, table, filter="etkf", bias="buoy", earlier=result)
    with pytest.warns(UserWarning, match="--bias names"):
        absent = analyse_dataset(members, table[4:], filter="etkf", bias="buoy", earlier=result)
    stored = json.loads(absent.memory.attrs["observation_bias"])
    np.testing.assert_allclose(stored["types"]["buoy/a"]["coefficients"], coefficients, 1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"updates": "buoy=c"}, "Unknown variable 'c'"),
        ({"updates": "buoy="}, "TYPE=VARIABLE"),
        ({"bias": "buoy=wind"}, "needs the column 'wind'"),
        ({"bias": "buoy=angle", "superob": True}, "--superob"),
        ({"anchor": "ship"}, "needs --bias"),
        ({"bias": "buoy", "filter": "letkf", "radius": 300, "patch": 2}, "filter that streams"),
    ],
)
def test_what_cannot_be_honoured_is_refused(problem, options, message):
    a, b, table = problem
    with pytest.raises(ValueError, match=message):
        analyse_dataset(as_dataset(a=a, b=b), table, **{"filter": "etkf"} | options)


@pytest.mark.parametrize("name", ["updates", "bias", "type_vertical_radius"])
def test_a_run_refuses_them(name):
    with pytest.raises(ValueError, match="not for a run"):
        run_options({name: "buoy=1"})


def twin(offset, cycles=100, **options):
    """A damped field that drifts round a ring, with noise. Gives the rmse, and the last result."""
    rng = np.random.default_rng(1)
    everywhere = list(range(SIZE))
    states = rng.normal(size=(31, SIZE))  # the truth, and then the members
    earlier, errors = True, []
    for _ in range(cycles):
        states = 0.9 * np.roll(states, 1, 1) + 0.3 * rng.normal(size=states.shape)
        truth = states[0]
        sensor = rows_of("sensor", everywhere, truth + offset + STD * rng.normal(size=SIZE))
        anchor = rows_of("anchor", BUOY, truth[BUOY] + STD * rng.normal(size=len(BUOY)))
        earlier = analyse_dataset(
            as_dataset(a=states[1:]), [sensor, anchor], filter="etkf", earlier=earlier, **options
        )
        states[1:] = earlier.ensemble.a[:, 0]
        errors.append(states[1:].mean(0) - truth)
    return np.sqrt(np.mean(np.square(errors))), earlier


@pytest.mark.slow
def test_twin_finds_a_bias_of_three_errors():
    unbiased, _ = twin(0)
    uncorrected, _ = twin(3 * STD)
    corrected, last = twin(3 * STD, bias="all", anchor="anchor")
    bias = last.summary["biases"]["sensor/a"]["constant"]
    print(f"rmse {unbiased:.3f}, {uncorrected:.3f}, {corrected:.3f}; bias {bias:.3f}")
    assert bias == pytest.approx(3 * STD, rel=0.1)
    assert corrected < 1.1 * unbiased < uncorrected
