"""Bounded values keep their digits, however far away a bound is."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxda.foundation.bounds import bounded, unbounded

# A low bound, a high bound and a value between them.
CASES = np.array(
    [
        (0, 1, 0.3),
        (0, 1e9, 8),
        (0, 1e38, 1e-3),
        (-1e9, 10, 8),
        (-1e9, 2e9, 8),
        (-1e9, np.inf, -8),
        (-np.inf, 1e15, 0.01),
        (-1e3, 1e3, 990),
        (-np.inf, np.inf, 8),
    ],
    "f4",
)
LOW, HIGH, VALUES = map(jnp.asarray, CASES.T)


@jax.jit
def there_and_back(values):
    return bounded(unbounded(values, (LOW, HIGH)), (LOW, HIGH))


def test_values_and_their_derivatives_survive_in_single_precision():
    values, slopes = jax.jvp(there_and_back, (VALUES,), (jnp.ones_like(VALUES),))
    np.testing.assert_allclose(values, VALUES, rtol=2e-5)
    np.testing.assert_allclose(slopes, 1, rtol=1e-3)


def test_any_step_stays_inside():
    values = jax.jit(bounded)(jnp.array([[-1e12], [1e12]], "f4") + 0 * VALUES, (LOW, HIGH))
    assert ((values >= LOW) & (values <= HIGH)).all()
