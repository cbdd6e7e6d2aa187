"""Inputs and comparisons that several test files share."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from snippets import guide_filter

import jaxda as da
from jaxda.settings.filter_settings import needs_radius

KEY = jax.random.key(7)
KINDS = da.FILTERS | {"guide": guide_filter()}


STATIC = "enoi", "var3d", "var4d"
# The filters that `dense.py` has formulas for: those without localization, and those with it.
GLOBAL = "enkf", "ensrf", "etkf", "denkf", "enkf-n", "enkf-du", "enkf-fs", "enkf-rs"
DENSE = *GLOBAL, "letkf", "enkf-ls", "ldenkf"
NETWORK = da.CovarianceNetwork(1, reach=2, key=KEY)


def make_filter(name, size, radius=np.inf, **arguments):
    kind = KINDS[name]
    if name in STATIC:
        return kind(da.IdentityTarget(), **arguments)
    if name in da.FILTERS and needs_radius(name):
        parts = da.Localization(da.Line(size), radius), *[NETWORK] * (name == "learned")
        return kind(*parts, **arguments)
    return kind(**arguments)


def assert_close(actual, expected, tolerance=1e-9):
    expected = np.asarray(expected, float)
    scale = max(1.0, np.abs(expected).max(initial=0))
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * scale, equal_nan=False)


def random_ensemble(members, size, seed=0):
    """Members with unequal variances and correlated neighbours, so that γ is inside (0, 1)."""
    rng = np.random.default_rng(seed)
    return 1 + np.cumsum(rng.normal(size=(members, size)), 1) * np.linspace(0.3, 0.8, size)


def make_operator(kind, size, count, rng):
    """The operator, the same in NumPy, and its Jacobian."""
    if kind == "function":
        matrix = rng.normal(size=(count, size)) / size

        def slope(x):
            return (1 + 0.3 * np.cos(matrix @ x))[:, None] * matrix

        return (
            jax.tree_util.Partial(_wavy, jnp.asarray(matrix)),
            lambda x: matrix @ x + 0.3 * np.sin(matrix @ x),
            slope,
        )
    if kind == "linear":
        matrix = rng.normal(size=(count, size)) / 3
        operator = da.Linear(matrix)
    elif kind == "interpolate":
        places = rng.uniform(0, size - 1, count)
        matrix = np.maximum(0, 1 - abs(places[:, None] - np.arange(size)))
        operator = da.Interpolate.on_grid([np.arange(size)], places)
    else:
        indices = rng.permutation(size)[:count]
        if kind == "repeats":
            indices[[1, -1]] = indices[0]
        matrix, operator = np.eye(size)[indices], da.Select(indices)
    return operator, lambda x: matrix @ x, lambda x: matrix


def _wavy(matrix, state):
    return matrix @ state + 0.3 * jnp.sin(matrix @ state)


def make_noise(kind, count, rng):
    """The noise and its covariance."""

    def covariance(size):
        root = rng.normal(size=(size, size))
        return root @ root.T / size + 0.4 * np.eye(size)

    if kind == "diagonal":
        std = rng.uniform(0.4, 1.5, count)
        return da.DiagonalNoise(std=std), np.diag(std**2)
    if kind == "block":
        blocks = [covariance(len(part)) for part in np.array_split(np.arange(count), 3)]
        return da.BlockNoise(blocks), scipy.linalg.block_diag(*blocks)
    matrix = covariance(count)
    return da.DenseNoise(matrix), matrix


def central_difference(function, point, direction, step=1e-5):
    def moved(sign):
        return function(jax.tree.map(lambda x, d: x + sign * step * d, point, direction))

    return np.asarray((moved(1) - moved(-1)) / (2 * step))[()]
