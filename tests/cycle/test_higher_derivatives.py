"""Forward-mode and second derivatives, against central differences."""

import jax
import numpy as np
import pytest
from support import assert_close, central_difference, random_ensemble

import jaxda as da

SIZE, TIMES = 8, 0.05 * np.arange(1, 5)
ENSEMBLE = random_ensemble(5, SIZE)
SERIES = da.Observation(
    random_ensemble(4, SIZE, 1), da.Select(np.arange(SIZE)), da.DiagonalNoise(std=1.0)
)


def run(model, filter=None, **options):
    return da.assimilate(model, filter or da.ETKF(), ENSEMBLE, SERIES, times=TIMES, **options)


@pytest.mark.slow
def test_forward_and_second_derivatives_through_a_run():
    @jax.jit
    def score(forcing):
        return run(da.Lorenz96(SIZE, forcing, 0.02), throw=False).log_likelihood.sum()

    slope = jax.jit(jax.jacfwd(score))
    assert_close(slope(8.0), central_difference(score, 8.0, 1.0), 1e-7)

    def end(forcing):
        return da.Lorenz96(SIZE, forcing, 0.02)(ENSEMBLE[0], 0.0, 0.3)[0]

    expected = central_difference(jax.grad(end), 8.0, 1.0)
    assert_close(jax.hessian(end)(8.0), expected, 1e-7)
    assert_close(jax.jacfwd(jax.jacfwd(end))(8.0), expected, 1e-7)
