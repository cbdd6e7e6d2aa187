"""A network's weights as text, for stored settings: little-endian float32, in base64."""

import base64
import binascii
import hashlib

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from ..covariance.learned import CovarianceNetwork
from ..foundation.arrays import as_array, cast

_STORED_DTYPE = np.dtype("<f4")
# Enough to tell one trained network from another, and short enough to read.
_DIGEST_LENGTH = 12


def as_text(network: CovarianceNetwork) -> str:
    """Encode all of a network's weights as one string."""
    weights, _ = ravel_pytree(network)
    return base64.b64encode(np.asarray(weights, _STORED_DTYPE).tobytes()).decode()


def build_network(
    text: str | None, axes: int, reach: int | None, spacing: int | None
) -> CovarianceNetwork:
    """Build a network with the weights that `as_text` encoded, or an untrained one for None."""
    network = CovarianceNetwork(axes, reach=reach, spacing=spacing, key=jax.random.key(0))
    if text is None:
        return network
    untrained_weights, rebuild = ravel_pytree(cast(network, np.float32))
    try:
        weights = np.frombuffer(base64.b64decode(text, validate=True), _STORED_DTYPE)
    except (binascii.Error, ValueError):
        raise ValueError("The network's weights are damaged: they are not base64.") from None
    if weights.size != untrained_weights.size or not np.isfinite(weights).all():
        raise ValueError(
            f"The network has {np.isfinite(weights).sum():,} finite weights, but this reach on a "
            f"grid of {axes} axes needs {untrained_weights.size:,}."
        )
    return rebuild(as_array(weights))


def digest(text: str) -> str:
    """Summarise encoded weights by their count and a hash, for settings that people read."""
    byte_count = len(text) * 3 // 4  # base64 writes three bytes as four characters
    weight_count = byte_count // _STORED_DTYPE.itemsize
    checksum = hashlib.sha256(text.encode()).hexdigest()[:_DIGEST_LENGTH]
    return f"{weight_count:,} weights, sha256 {checksum}"
