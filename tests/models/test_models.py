import dataclasses
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import assert_close, central_difference

import jaxda as da
from jaxda.models.finite_difference import FiniteDifference
from jaxda.models.spectral import Spectral

UNFORCED = {"hyperviscosity": 0, "wind": 0}


def smooth_flow(grid):
    x = np.pi * np.arange(1, grid + 1) / (grid + 1)
    return (
        20 * np.outer(np.sin(x), np.sin(2 * x)) + 12 * np.outer(np.sin(3 * x), np.sin(x))
    ).ravel()


def test_qg_matches_the_fortran_model():
    reference = np.load(Path(__file__).parents[1] / "data" / "qg129_reference.npz")
    end = da.QG(variable="streamfunction")(reference["psi_start"].astype(float).ravel(), 0, 5)
    expected = reference["psi_after_4_steps"].ravel()
    assert np.linalg.norm(end - expected) < 1e-5 * np.linalg.norm(expected)


@pytest.mark.parametrize("froude", [0.0, 1600.0])
@pytest.mark.parametrize("grid", [1, 6, 19, 31])
@pytest.mark.slow_except("1-*", "6-*")
def test_inversion_is_exact_on_any_grid(grid, froude):
    second = (np.eye(grid, k=1) + np.eye(grid, k=-1) - 2 * np.eye(grid)) * (grid + 1) ** 2
    operator = (
        np.kron(second, np.eye(grid)) + np.kron(np.eye(grid), second) - froude * np.eye(grid**2)
    )
    psi, space = np.random.default_rng(0).normal(size=grid**2), FiniteDifference(grid)
    assert_close(space.decode(space.invert(space.encode(jnp.asarray(operator @ psi)), froude)), psi)


@pytest.mark.parametrize("space", [FiniteDifference(18), Spectral(18)])
def test_jacobian_conserves_energy_and_enstrophy(space):
    psi, q = map(space.encode, jnp.asarray(np.random.default_rng(0).normal(size=(2, 18**2))))
    jacobian = space.jacobian(psi, q)
    for field in psi, q:
        assert abs(jnp.sum(field * jacobian)) < 1e-14 * jnp.sum(abs(field * jacobian))


@pytest.mark.slow_except("spectral")
@pytest.mark.parametrize("stepper", ["finite-difference", "spectral"])
def test_fourth_order_in_time(stepper):
    def run(dt):
        model = da.QG(grid=15, dt=dt, variable="streamfunction", stepper=stepper, **UNFORCED)
        return model(smooth_flow(15), 0, 40)

    coarse, fine = (np.linalg.norm(run(dt) - run(0.125)) for dt in (2, 1))
    assert 3.8 < np.log2(coarse / fine) < 4.2


@pytest.mark.slow
def test_the_two_steppers_converge_to_each_other_at_second_order():
    def gap(grid):
        # At rest beside the walls, and with no wind: both would force a thin layer there.
        once, twice = np.sin(np.outer([1, 2], np.pi * np.arange(1, grid + 1) / (grid + 1))) ** 3
        flow = (20 * np.outer(once, twice) + 12 * np.outer(twice, once)).ravel()
        model = da.QG(grid, 0.25, drag=1e-3, viscosity=1e-6, wind=0, variable="streamfunction")
        ends = [m(flow, 0, 1) for m in (model, dataclasses.replace(model, stepper="spectral"))]
        return np.sqrt(np.mean((ends[0] - ends[1]) ** 2))

    orders = -np.diff(np.log2([gap(grid) for grid in (31, 63, 127)]))
    assert (abs(orders - 2) < 0.2).all(), orders


@pytest.mark.parametrize("stepper", ["finite-difference", "spectral"])
def test_friction_damps_a_sine_mode_at_its_rate(stepper):
    x = np.pi * np.arange(1, 16) / 16
    mode = np.outer(np.sin(2 * x), np.sin(3 * x)).ravel()
    k2 = (
        13 * np.pi**2
        if stepper == "spectral"
        else 1024 * np.sum(np.sin(np.pi * np.array([2, 3]) / 32) ** 2)
    )
    model = da.QG(
        15, 0.1, 50, beta=0, drag=0.02, viscosity=1e-4, hyperviscosity=1e-6, wind=0, stepper=stepper
    )
    rate = (0.02 * k2 + 1e-4 * k2**2 + 1e-6 * k2**3) / (k2 + 50)
    assert_close(model(mode, 0, 3), mode * np.exp(-3 * rate))


def test_lorenz_models_against_scipy():
    def lorenz96(_, x):
        return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8

    def lorenz63(_, x):
        return 10 * (x[1] - x[0]), 28 * x[0] - x[1] - x[0] * x[2], x[0] * x[1] - 8 / 3 * x[2]

    for model, equations in (da.Lorenz96(dt=0.001), lorenz96), (da.Lorenz63(dt=0.001), lorenz63):
        start = np.random.default_rng(0).normal(size=model.size)
        expected = solve_ivp(equations, (0, 0.4567), start, rtol=1e-12, atol=1e-12).y[:, -1]
        assert_close(model(start, 0, 0.4567), expected, 1e-7)


def test_rounding_in_the_times_adds_no_step():
    model, start = da.Lorenz96(), np.linspace(-3, 8, 40)
    assert_close(model(start, 0.05 * 2, 0.05 * 3), model(start, 0, 0.05), 1e-12)
    np.testing.assert_array_equal(model(start, 1.0, 1.0), start)


@pytest.mark.slow_except("model0-*", "model1-*")
@pytest.mark.parametrize(
    ("model", "span"),
    [
        (da.Lorenz96(size=6), 0.05),
        (da.Lorenz96(size=6, dt=0.01), 0.93),
        (da.Lorenz63(dt=1e-4), 0.9),
        (da.QG(grid=19, drag=1e-3, viscosity=1e-6, variable="streamfunction"), 5),
        (da.QG(grid=7, stepper="spectral"), 5),
    ],
)
def test_gradient_to_state_and_coefficients(model, span):
    rng = np.random.default_rng(0)
    point = model, jnp.asarray(rng.normal(size=(2, model.size)))
    direction = jax.tree.map(lambda x: x * rng.normal(size=x.shape), point)

    @jax.jit
    def loss(point):
        return jnp.sum(jnp.sin(jax.vmap(point[0], (0, None, None))(point[1], 0, span)))

    pairs = zip(jax.tree.leaves(jax.grad(loss)(point)), jax.tree.leaves(direction), strict=True)
    slope = sum(jnp.vdot(*pair) for pair in pairs)
    assert float(slope) == pytest.approx(central_difference(loss, point, direction, 1e-6), rel=1e-6)


@pytest.mark.slow
def test_gradient_memory_does_not_grow_with_the_steps():
    def working_bytes(steps):
        gradient = eqx.filter_jit(jax.grad(lambda x: da.QG(grid=15)(x, 0, 1.25 * steps).sum()))
        return gradient.lower(jnp.ones(225)).compile().compiled.memory_analysis().temp_size_in_bytes

    assert working_bytes(100_000) <= 1.1 * working_bytes(20)


def test_flat_model():
    like = {"h": np.zeros((2, 3)), "u": np.zeros(4)}
    model = da.FlatModel(lambda s, t0, t1: {"h": s["h"] + s["u"][0] * (t1 - t0), "u": s["u"]}, like)
    members = {"h": np.arange(30.0).reshape(5, 2, 3), "u": np.ones((5, 4))}
    after = model.unflatten(jax.vmap(model, (0, None, None))(model.flatten(members), 0, 2))
    np.testing.assert_array_equal(after["h"], members["h"] + 2)
    assert model.groups.tolist() == [0] * 6 + [1] * 4


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: da.QG(variable="psi"), "Unknown variable 'psi'"),
        (lambda: da.QG(stepper="fft"), "Unknown stepper"),
        (lambda: da.Lorenz96(dt=0), "above 0"),
        (lambda: da.QG(grid=7)(np.zeros((7, 7)), 0, 1), "one flat state of 49"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()
