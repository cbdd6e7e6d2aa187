"""ES-MDA, in Python and a step at a time on tables."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from commands import jaxda, refusal
from support import KEY, assert_close, central_difference

import jaxda as da

MATRIX = np.array([[1.0, 0.5], [0, 2], [1, -1]])
VALUES = np.array([1.0, 2.5, 0.2])
OBSERVATION = da.Observation(VALUES, da.Select([0, 1, 2]), da.DiagonalNoise(std=0.5))
PRIOR = 1 + 0.3 * np.random.default_rng(0).normal(size=(12, 2))


def forward(parameters):
    return MATRIX @ parameters


def test_a_linear_problem_reaches_the_exact_posterior():
    prior = np.random.default_rng(0).normal(size=(2000, 2))
    fit = da.calibrate(forward, prior, OBSERVATION, key=KEY)
    covariance = np.linalg.inv(np.eye(2) + 4 * MATRIX.T @ MATRIX)
    assert_close(fit.ensemble.mean(0), covariance @ MATRIX.T @ VALUES * 4, 0.02)
    assert_close(np.cov(fit.ensemble.T), covariance, 0.012)
    assert (np.diff(fit.misfit) < 0).all()


def test_a_function_outside_jax_may_fail_for_some_members():
    def fragile(parameters):
        if float(parameters[0]) == PRIOR[3, 0]:
            raise RuntimeError("diverged")
        return MATRIX @ parameters + (np.nan if parameters[0] == PRIOR[5, 0] else 0)

    with pytest.warns(UserWarning, match="diverged"):
        fit = da.calibrate(fragile, PRIOR, OBSERVATION, key=KEY)
    assert np.argwhere(fit.failed).tolist() == [[0, 3], [0, 5]]
    plain = da.calibrate(forward, PRIOR, OBSERVATION, key=KEY).ensemble
    assert_close(fit.ensemble.mean(0), plain.mean(0), 0.15)
    assert_close(da.calibrate(forward, PRIOR, OBSERVATION, key=KEY, host=True).ensemble, plain)
    with pytest.raises(da.AssimilationError, match="Fewer than two"):
        da.calibrate(lambda _: np.full(3, np.nan), PRIOR, OBSERVATION, key=KEY, host=True)


def test_bounds_and_localization():
    prior = np.random.default_rng(0).uniform(0.1, 0.9, (10, 20))
    observation = da.Observation([5.0], da.Select([0]), da.DiagonalNoise(std=0.1))
    near = da.Localization(da.Line(20), 2.0)
    after = da.calibrate(
        lambda x: x[:1], prior, observation, key=KEY, bounds=(0, 1), localization=near
    ).ensemble
    assert (after[:, 0] > 0.9).all() and after.max() <= 1
    assert_close(after[:, 8:], prior[:, 8:])


@pytest.mark.slow
def test_its_gradient():
    def result(std):
        observation = da.Observation(VALUES, da.Select([0, 1, 2]), da.DiagonalNoise(std=std))
        return jnp.sum(da.calibrate(forward, PRIOR, observation, steps=2, key=KEY).ensemble ** 2)

    assert_close(jax.grad(result)(0.5), central_difference(result, 0.5, 1.0), 1e-6)


@pytest.fixture
def tables(in_a_folder):
    labels = pd.Index([f"run{i}" for i in range(12)], name="member")
    pd.DataFrame(PRIOR, labels, ["bottom drag", "=k"]).to_csv("p0.csv")
    pd.DataFrame({"name": list("abc"), "value": VALUES, "std": 0.5}).to_csv("y.csv", index=False)


def simulate(step, **options):
    runs = pd.read_csv(f"p{step}.csv", index_col=0)
    simulated = pd.DataFrame(runs.to_numpy() @ MATRIX.T, runs.index, list("abc"))
    simulated.iloc[::-1, ::-1].to_csv("g.csv", **options)


def calibrate(step, *flags):
    files = (
        f"p{step - 1}.csv",
        "--simulated",
        "g.csv",
        "--observations",
        "y.csv",
        "--out",
        f"p{step}.csv",
    )
    return jaxda("calibrate", *files, "--step", step, "--steps", 2, "--overwrite", *flags)


def test_steps_on_tables_equal_the_function(tables):
    for step, options in (1, {}), (2, {"sep": ";", "decimal": ","}):
        simulate(step - 1, **options)
        assert calibrate(step, "--bounds", "=k=0:").code == 0
    expected = da.calibrate(
        forward, PRIOR, OBSERVATION, steps=2, key=jax.random.key(0), bounds=([-np.inf, 0], None)
    )
    assert_close(pd.read_csv("p2.csv", index_col=0), expected.ensemble)
    assert Path("p2.csv").read_text().startswith("member,bottom drag,'=k\nrun0,")


def test_runs_that_failed_and_tables_that_do_not_fit(tables):
    simulate(0)
    simulated = pd.read_csv("g.csv", index_col=0)
    simulated.loc["run2", "a"], simulated.loc["run7", "c"] = np.nan, -9999
    simulated.drop("run4").to_csv("g.csv")
    assert calibrate(1, "--json").json["failed"] == ["run2", "run4", "run7"]
    assert "strictly between 1 and" in refusal(calibrate(1, "--bounds", "bottom drag=1:"))
    for broken, words in [
        (simulated.drop(columns="b"), "no column 'b'"),
        (simulated.rename({"run1": "run99"}), "'run99'"),
        (simulated.rename({"run1": "Mean"}), "not a run"),
        (simulated.rename({"run1": "run3"}), "two rows"),
    ]:
        broken.to_csv("g.csv")
        assert words in refusal(calibrate(1))


def test_tables_as_people_keep_them(tables):
    simulate(0)
    assert calibrate(1).code == 0
    expected = pd.read_csv("p1.csv", index_col=0)
    parameters = pd.read_csv("p0.csv", index_col=0).reset_index(drop=True)
    parameters.assign(why="as in run 3").to_csv("p0.csv", index_label="Run")
    simulated = pd.read_csv("g.csv", index_col=0).rename(columns=str.upper)
    simulated.index = simulated.index.str.removeprefix("run").astype(float)
    simulated["Notes"] = ["2 restarts"] + [""] * (len(simulated) - 1)
    simulated[::-1].to_csv("g.csv", index_label="RUN")
    assert calibrate(1).code == 0
    assert_close(pd.read_csv("p1.csv", index_col=0), expected.to_numpy())
    parameters.assign(depth="5 m").to_csv("p0.csv", index_label="Run")
    assert "'5 m' is not a number" in refusal(calibrate(1))
