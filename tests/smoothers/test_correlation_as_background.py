import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from support import assert_close, random_ensemble

import jaxda as da
from jaxda.covariance.correlation_product import CorrelationProduct

SIZE = 12
ENSEMBLE = random_ensemble(5, SIZE)
OBSERVED = np.array([0, 3, 4, 9])
VALUES = np.array([1.0, -0.5, 0.3, 2.0])
NOISE = da.DiagonalNoise(std=0.5)
SERIES = da.Observation(VALUES[None], da.Select(OBSERVED), NOISE)


def dense_covariance(radius, scale):
    distances = abs(np.arange(SIZE)[:, None] - np.arange(SIZE))
    spread = ENSEMBLE.std(0, ddof=1)
    return scale * np.outer(spread, spread) * np.exp(-(distances**2) / (2 * radius**2))


def method(kind, radius=1.5, scale=0.7):
    target = da.CorrelationTarget(radius)
    return kind(target, scale=scale, geometry=da.Line(SIZE), taper=da.Gaussian())


def test_var4d_on_a_linear_model_is_the_kalman_analysis():
    step = np.linalg.qr(np.random.default_rng(0).normal(size=(SIZE, SIZE)))[0]
    solution = da.assimilate(
        lambda x, t0, t1: step @ x, method(da.Var4D), ENSEMBLE, SERIES, times=[1.0]
    )
    covariance = step @ dense_covariance(1.5, 0.7) @ step.T
    mean = step @ ENSEMBLE.mean(0)
    total = covariance[np.ix_(OBSERVED, OBSERVED)] + 0.25 * np.eye(4)
    departure = VALUES - mean[OBSERVED]
    assert_close(
        solution.mean[0], mean + covariance[:, OBSERVED] @ np.linalg.solve(total, departure)
    )
    assert_close(
        solution.log_likelihood[0], scipy.stats.multivariate_normal(cov=total).logpdf(departure)
    )


def test_var3d_with_a_nonlinear_operator_finds_the_minimum():
    def operator(state):
        return state[OBSERVED] + 0.1 * state[OBSERVED] ** 3

    analysis = method(da.Var3D).analyse(ENSEMBLE, da.Observation(VALUES, operator, NOISE))
    root = np.linalg.cholesky(dense_covariance(1.5, 0.7))

    def misses(control):
        return np.append(control, (VALUES - operator(ENSEMBLE.mean(0) + root @ control)) / 0.5)

    control = scipy.optimize.least_squares(misses, np.zeros(SIZE), ftol=1e-15, xtol=1e-15).x
    np.testing.assert_allclose(
        analysis.ensemble.mean(0), ENSEMBLE.mean(0) + root @ control, atol=1e-5
    )


@pytest.mark.slow
def test_gradients_in_both_modes_match_finite_differences():
    @jax.jit
    def score(settings):
        radius, scale, forcing = settings
        model = da.Lorenz96(size=SIZE, forcing=forcing)
        filter = method(da.Var4D, radius, scale)
        solution = da.assimilate(model, filter, ENSEMBLE, SERIES, times=[0.1], throw=False)
        return (solution.mean**2).sum() + solution.log_likelihood.sum()

    settings = jnp.array([1.5, 0.7, 8.0])
    differences = [(score(settings + h) - score(settings - h)) / 2e-3 for h in 1e-3 * np.eye(3)]
    np.testing.assert_allclose(jax.grad(score)(settings), differences, rtol=1e-3)
    np.testing.assert_allclose(jax.jacfwd(score)(settings), differences, rtol=1e-3)


def test_blocks_out_of_reach_are_skipped_without_changing_the_product():
    rng = np.random.default_rng(0)
    points = rng.uniform(0, [100, 3], (700, 2))
    rows = rng.normal(size=(2, 700))
    localization = da.Localization(da.Points(points), [1.0, 0.5], taper=da.Gaussian())
    squares = (((points[:, None] - points) / [1.0, 0.5]) ** 2).sum(-1)
    product = jax.jit(lambda rows: CorrelationProduct(localization)(rows))(rows)
    np.testing.assert_allclose(product, rows @ np.exp(-squares / 2), atol=1e-9)


def test_a_geometry_and_a_correlation_need_each_other():
    with pytest.raises(ValueError, match="pass `geometry=`"):
        da.Var4D(da.CorrelationTarget(2.0))
    with pytest.raises(ValueError, match="does not localize"):
        da.Var3D(da.IdentityTarget(), geometry=da.Line(SIZE))
