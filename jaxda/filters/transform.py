"""Analyses that recombine the members: xᵢ = x̄ + Sw + (U T)ᵢ."""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..covariance.points import Transform
from ..inflation.base import Chain
from ..inflation.relaxation import RTPP
from ..linalg.rotation import rotation
from .streaming import AbstractStreamingFilter


class AbstractTransformFilter(AbstractStreamingFilter):
    """A deterministic filter with a symmetric transform.

    Attributes:
        rotate: also turn the analysis anomalies by a random rotation that keeps their mean and
            covariance. It stops outlying members from building up in long nonlinear runs.
    """

    rotate: bool = eqx.field(default=False, static=True, kw_only=True)

    def __check_init__(self) -> None:
        if self.rotate and any(isinstance(part, RTPP) for part in Chain(self.inflation).parts):
            raise ValueError(
                "RTPP blends each member with its own forecast, which a rotation undoes: use RTPS, "
                "or do not rotate (--no-rotate)."
            )

    def _moves_unobserved_points(self) -> bool:
        return self.rotate

    def _rotation(
        self, like: Float[Array, "members ..."], key: PRNGKeyArray | None
    ) -> Array | None:
        return rotation(key, len(like), like.dtype) if self.rotate else None

    def _recombine(self, weights: Array, transform: Array, key: PRNGKeyArray | None) -> Transform:
        return Transform(increment_weights(weights, transform, self._rotation(weights, key)))


def increment_weights(
    weights: Float[Array, "... members"],
    transform: Float[Array, "... members members"],
    turn: Float[Array, "members members"] | None = None,
) -> Float[Array, "... members members"]:
    """The combinations of the anomalies that take each forecast member to its analysis."""
    members = weights.shape[-1]
    transform = transform if turn is None else turn @ transform
    identity = jnp.eye(members, dtype=weights.dtype)
    return weights[..., None, :] / math.sqrt(members - 1) + transform - identity
