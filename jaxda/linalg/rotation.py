"""Random rotations."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, DTypeLike, Float, PRNGKeyArray

from ..foundation.random import normal
from .factorize import orthogonalize


def rotation(key: PRNGKeyArray | None, size: int, dtype: DTypeLike) -> Float[Array, "size size"]:
    """A uniformly random orthogonal Φ with Φ1 = 1, so that it keeps an ensemble's mean."""
    turn = orthogonalize(normal(key, (size - 1, size - 1), dtype))
    complement = jnp.asarray(np.linalg.qr(np.ones((size, 1)), mode="complete")[0][:, 1:], dtype)
    return 1 / size + complement @ turn @ complement.T
