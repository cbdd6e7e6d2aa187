"""A network's weights as text, for stored settings: little-endian float32, in base64."""

import base64
import binascii
import hashlib

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from ..covariance.learned import CovarianceNetwork
from ..foundation.arrays import as_array, cast


def as_text(network: CovarianceNetwork) -> str:
    return base64.b64encode(np.asarray(ravel_pytree(network)[0], "<f4").tobytes()).decode()


def build_network(
    text: str | None, axes: int, reach: int | None, spacing: int | None
) -> CovarianceNetwork:
    """With no text, an untrained one."""
    network = CovarianceNetwork(axes, reach=reach, spacing=spacing, key=jax.random.key(0))
    if text is None:
        return network
    blank, rebuild = ravel_pytree(cast(network, np.float32))
    try:
        weights = np.frombuffer(base64.b64decode(text, validate=True), "<f4")
    except (binascii.Error, ValueError):
        raise ValueError("The network's weights are damaged: they are not base64.") from None
    if weights.size != blank.size or not np.isfinite(weights).all():
        raise ValueError(
            f"The network has {np.isfinite(weights).sum():,} finite weights, but this reach on a "
            f"grid of {axes} axes needs {blank.size:,}."
        )
    return rebuild(as_array(weights))


def digest(text: str) -> str:
    """What stands for the weights where people read the settings."""
    return (
        f"{len(text) * 3 // 16:,} weights, sha256 {hashlib.sha256(text.encode()).hexdigest()[:12]}"
    )
