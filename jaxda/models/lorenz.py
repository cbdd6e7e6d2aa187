"""Lorenz's two chaotic toy models."""

from typing import ClassVar, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..foundation.arrays import as_float, require_count
from .stepping import AbstractStepper


@final
class Lorenz96(AbstractStepper):
    """xᵢ′ = (xᵢ₊₁ − xᵢ₋₂) xᵢ₋₁ − xᵢ + forcing, on a ring. The state has shape (size,)."""

    size: int = eqx.field(default=40, static=True)
    forcing: Array = eqx.field(default=8.0, converter=as_float)
    dt: float = eqx.field(default=0.05, static=True, converter=float)

    def __check_init__(self) -> None:
        require_count("size", self.size, 4)

    def tendency(self, state: Array) -> Array:
        ring = jnp.concatenate([state[-2:], state, state[:1]])
        return (ring[3:] - ring[:-3]) * ring[1:-2] - state + self.forcing


@final
class Lorenz63(AbstractStepper):
    """x′ = σ(y − x), y′ = x(ρ − z) − y, z′ = xy − βz. The state has shape (3,)."""

    sigma: Array = eqx.field(default=10.0, converter=as_float)
    rho: Array = eqx.field(default=28.0, converter=as_float)
    beta: Array = eqx.field(default=8 / 3, converter=as_float)
    dt: float = eqx.field(default=0.01, static=True, converter=float)
    size: ClassVar[int] = 3

    def tendency(self, state: Array) -> Array:
        x, y, z = state
        return jnp.stack([self.sigma * (y - x), x * (self.rho - z) - y, x * y - self.beta * z])
