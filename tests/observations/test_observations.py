import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator
from support import KEY, assert_close, random_ensemble

import jaxda as da
from jaxda.grids.curvilinear import Curvilinear

UNIT = da.DiagonalNoise(std=1.0)


@given(st.integers(0, 1000))
def test_interpolation_equals_scipy(seed):
    rng = np.random.default_rng(seed)
    axes = [np.cumsum(rng.uniform(0.5, 2, size))[:: rng.choice([1, -1])] for size in (4, 3, 5)]
    field = rng.normal(size=(4, 3, 5))
    places = np.stack([rng.uniform(axis.min(), axis.max(), 6) for axis in axes], 1)
    assert_close(
        da.Interpolate.on_grid(axes, places)(field.ravel()),
        RegularGridInterpolator(axes, field)(places),
    )


def test_interpolation_across_the_seam():
    around = da.Interpolate.on_grid([[0, 90, 180, 270]], [-45, 315, 360], periods=[360])
    assert_close(around(jnp.array([4.0, 0, 0, 2])), [3, 3, 4])
    regional = [[350, 0, 10]]
    assert_close(da.Interpolate.on_grid(regional, [-5], periods=[360])(jnp.array([2.0, 4, 9])), [3])
    with pytest.raises(ValueError, match="outside the grid"):
        da.Interpolate.on_grid(regional, [180], periods=[360])


def test_interpolation_beside_land():
    axes, wet = [[0, 1], [0, 1]], [[False, True], [True, True]]
    beside = da.Interpolate.on_grid(axes, [[0.5, 0.75]], wet=wet)
    assert_close(beside(jnp.array([1.0, 2, 4])), [(3 * 1 + 1 * 2 + 3 * 4) / 7])
    with pytest.raises(ValueError, match=r"Observation 1 at .* is on land"):
        da.Interpolate.on_grid(axes, [[1, 1], [0.2, 0.2]], wet=wet)


def test_curvilinear_interpolation_recovers_the_position():
    row, column = np.meshgrid(np.arange(12.0), np.arange(15.0), indexing="ij")
    latitude, longitude = 40 + 0.2 * row + 0.05 * column, 178.5 + 0.25 * column - 0.004 * row**2
    lat, lon = np.array([41.0, 42.1, 10.0]), np.array([179.4, -178.9, 179.0])
    stencil = Curvilinear(latitude, (longitude + 180) % 360 - 180)(lat, lon)
    assert stencil.inside.tolist() == [True, True, False]
    for field, expected in (latitude, lat), (longitude, lon % 360):
        assert (
            abs((field.ravel()[stencil.indices] * stencil.weights).sum(1) - expected)[:2].max()
            < 1e-3
        )


def test_masked_values_are_missing():
    values = np.ma.masked_equal([1.0, -999.0], -999)
    assert np.isnan(da.Observation(values, da.Select([0, 1]), UNIT).values[1])


def test_a_missing_observation_may_have_no_error_or_index():
    ensemble = random_ensemble(4, 3)
    ragged = da.Observation([1, np.nan], da.Select([0, 99]), da.DiagonalNoise(std=[1, np.nan]))
    expected = da.ETKF().analyse(ensemble, da.Observation([1], da.Select([0]), UNIT))
    assert_close(da.ETKF().analyse(ensemble, ragged).ensemble, expected.ensemble)


@pytest.mark.parametrize(
    ("covariance", "culprit"),
    [
        ([[1, 0], [0, 0]], 1),
        ([[1, 2], [2, 1]], 0),
        ([[1, 0], [0.5, 1]], 0),
        ([[1, 0], [0, np.nan]], 1),
    ],
)
def test_bad_covariances_are_named(covariance, culprit):
    observation = da.Observation([0, 0], da.Select([0, 1]), da.DenseNoise(covariance))
    with pytest.raises(ValueError, match=f"error of observation {culprit}"):
        da.ETKF().analyse(random_ensemble(4, 3), observation)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: da.DiagonalNoise(), "exactly one"),
        (lambda: da.DiagonalNoise(std=1, variance=1), "exactly one"),
        (lambda: da.DenseNoise(np.ones((2, 3))), "square"),
        (lambda: da.Select([0.5]), "integers"),
        (lambda: da.Select([True, False]), "mask"),
        (lambda: da.Observation(["a"], da.Select([0]), UNIT), "real numbers"),
        (lambda: da.Observation([1], [0], UNIT), "Select"),
        (lambda: da.Observation([1], da.Select([0]), 1.0), "DiagonalNoise"),
        (
            lambda: da.Observation([1, 2], da.Select([0, 1]), da.DenseNoise(np.eye(3))),
            "3 observations",
        ),
        (lambda: da.Observation(np.ones((4, 1)), da.Select([[0], [1]]), UNIT), "2 cycles"),
        (
            lambda: da.EnKF().analyse(np.eye(3), da.Observation([1], lambda x: x, UNIT), key=KEY),
            "1 observed",
        ),
        (
            lambda: da.ETKF().analyse(np.eye(3), da.Observation([[1]], da.Select([0]), UNIT)),
            "one analysis",
        ),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_noise_takes_no_positional_argument():
    with pytest.raises(TypeError):
        da.DiagonalNoise(0.5)
