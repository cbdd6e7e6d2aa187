"""Our random draws against SciPy's distributions and JAX's generator."""

import jax.numpy as jnp
import numpy as np
import scipy.stats
from jax.extend.random import threefry2x32_p
from support import KEY, assert_close

from jaxda.foundation.random import normal, threefry


def test_draws_are_independent_and_normal():
    draws = np.asarray(normal(KEY, (7, 100_000), float))
    assert scipy.stats.kstest(draws.ravel(), "norm").pvalue > 0.01
    assert_close(np.cov(np.vstack([draws[:, 1:], draws[:, :-1]])), np.eye(14), 0.015)
    assert_close(scipy.stats.kurtosis(draws.ravel()), 0, 0.03)
    np.testing.assert_array_equal(normal(KEY, (3, 100_000), "float32"), draws[:3])


def test_threefry_is_the_one_of_jax():
    seed, first, second = np.random.default_rng(0).integers(0, 2**32, (3, 50), np.uint32)
    expected = threefry2x32_p.bind(np.full(50, seed[0]), np.full(50, seed[1]), first, second)
    np.testing.assert_array_equal(threefry(jnp.asarray(seed), first, second), expected)
