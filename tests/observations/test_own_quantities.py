"""Quantities of several variables, against the same analysis of a state that holds them."""

from pathlib import Path

import globe
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from commands import jaxda

import jaxda as da
from jaxda.io import (
    analyse_dataset,
    analyse_files,
    as_observation,
    assimilate_dataset,
    dataset_problem,
)

pytestmark = pytest.mark.usefixtures("in_a_folder")
PLAIN = globe.rows().drop(columns="units")
# Every other row of temp becomes one of a quantity.
IS_COMPUTED = (PLAIN.variable == "temp") & (PLAIN.index % 2 == 0)
ROWS = PLAIN.assign(variable=PLAIN.variable.mask(IS_COMPUTED, "mixed"))
PRODUCT = {"mixed": "temp * (ps / 1e5) ** 2"}


def at_surface(rows):
    return rows.assign(depth=rows.depth * 0 + 5)


def observed(ensemble, variable, rows):
    """(members, rows), by plain interpolation."""
    space = da.StateSpace.from_dataset(ensemble)
    operator = as_observation(space, rows.assign(variable=variable)).operator
    return np.array(jax.vmap(operator)(space.flatten(ensemble)))


def product(ensemble, rows):
    return observed(ensemble, "temp", rows) * (observed(ensemble, "ps", rows) / 1e5) ** 2


@pytest.mark.parametrize("options", [{"filter": "etkf"}, {"radius": 4000.0, "shrinkage": 0.5}])
def test_a_linear_quantity_is_as_good_as_the_variable(options):
    ensemble = globe.members()
    rows = ROWS.assign(
        value=ROWS.value.mask(IS_COMPUTED, 3 - 2 * ROWS.value),
        std=ROWS["std"].mask(IS_COMPUTED, 2 * ROWS["std"]),
    )
    derived = analyse_dataset(ensemble, rows, derive={"mixed": "3 - 2*temp"}, **options)
    plain = analyse_dataset(ensemble, PLAIN, **options)
    np.testing.assert_allclose(derived.ensemble.temp, plain.ensemble.temp, rtol=1e-11)


def test_a_nonlinear_quantity_is_computed_for_each_member_before_and_after(small_windows):
    ensemble, rows = globe.members(), at_surface(ROWS)
    ensemble.to_netcdf("all.nc")
    for variables in None, ["temp"]:
        result = analyse_files(
            "all.nc",
            rows,
            "out.nc",
            filter="etkf",
            derive=PRODUCT,
            variables=variables,
            overwrite=True,
        )
        table = result.diagnostics[IS_COMPUTED]
        before, after = (product(x, rows[IS_COMPUTED]) for x in (ensemble, result.ensemble))
        np.testing.assert_allclose(table.prior_mean, before.mean(0), rtol=1e-12)
        np.testing.assert_allclose(table.posterior_mean, after.mean(0), rtol=1e-12)
        np.testing.assert_allclose(table.posterior_spread, after.std(0, ddof=1), rtol=1e-8)


@pytest.mark.slow
def test_a_run_equals_a_loop_and_has_gradients():
    ensemble, rows = globe.members(), at_surface(ROWS)
    options = {"filter": "letkf", "radius": 4000.0, "derive": PRODUCT, "window": "6h"}
    dates = {"start": globe.START, "times": globe.TIMES}
    run = assimilate_dataset(globe.model, ensemble, rows, **dates, **options)
    looped = ensemble
    for time in globe.TIMES:
        looped = analyse_dataset(globe.advanced(looped), rows, time=time, **options).ensemble
    np.testing.assert_allclose(run.ensemble.temp, looped.temp, rtol=1e-10)
    problem = dataset_problem(globe.model, ensemble, rows, **dates, **options)
    operator, state = problem.observations.at(0).operator, problem.ensemble[0]
    gradient = jax.grad(lambda x: operator(x).sum())(state)
    step = 1e-3 * np.random.default_rng(0).normal(size=state.shape)
    difference = (operator(state + step) - operator(state - step)).sum() / 2
    np.testing.assert_allclose(gradient @ step, difference, rtol=1e-6)


def test_a_run_warns_of_an_input_that_it_cannot_follow():
    options = {"derive": PRODUCT, "variables": ["temp"], "start": globe.START, "times": globe.TIMES}
    with pytest.warns(UserWarning, match="keep the first ensemble's mean"):
        dataset_problem(globe.model, globe.members(), at_surface(ROWS), **options)


class Warmest(da.AbstractQuantity):
    name, units, profiles = "warmest", "K", ("temp",)

    def parameters(self, rows, model):
        return {"gain": rows["gain"].to_numpy()}

    def compute(self, state, parameters):
        return parameters["gain"] * jnp.max(state["temp"], 1)


def test_a_class_reads_profiles_and_columns_in_its_own_units():
    ensemble = globe.members()
    rows = PLAIN[:3].assign(variable="warmest", value=12.0, std=1.0, units="degC", gain=1.0)
    rows = rows.assign(lat=[-10, -10, 10], lon=[40, 40, 20], gain=[1, np.nan, 1])
    table = analyse_dataset(ensemble, rows, filter="etkf", quantity=Warmest()).diagnostics
    assert table.reason.tolist() == ["", "no gain given", "on land"]
    expected = ensemble.temp.sel(lat=-10, lon=40).max("depth").mean()
    np.testing.assert_allclose([table.value[0], table.prior_mean[0]], [285.15, expected])


def test_the_command_loads_a_class_and_shows_how_rows_are_computed():
    globe.members().to_netcdf("all.nc")
    ROWS.drop(columns="time").to_csv("rows.csv", index=False)
    Path("mine.py").write_text(
        "import jaxda as da\n"
        "class Mixed(da.AbstractQuantity):\n"
        "    name, variables = 'mixed', ('temp',)\n"
        "    def compute(self, state, parameters):\n"
        "        return state['temp']\n"
    )
    ended = jaxda("inspect", "all.nc", "--observations", "rows.csv", "--quantity", "mine.py")
    assert "mixed is compared with: Mixed of temp" in ended.out, ended


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("temp + salt", "names 'salt'"),
        ("open('made', 'w')", "calls a function"),
        ("temp.real", "holds 'temp.real'"),
        ("'a' * temp", "holds"),
        ("-" * 100 + "temp", "nested"),
        ("(" * 500 + "temp" + ")" * 500, "nested"),
        ("temp+" * 1000 + "temp", "longer than"),
        ("2", "names no variable"),
    ],
    ids=lambda text: text[:12],
)
def test_anything_but_arithmetic_is_refused(text, cause):
    with pytest.raises(ValueError, match=cause):
        analyse_dataset(globe.members(), ROWS, derive={"mixed": text})
    assert not Path("made").exists()
