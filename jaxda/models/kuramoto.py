"""The Kuramoto–Sivashinsky equation."""

import math
from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..foundation.arrays import as_float, require_count, require_range
from .stepping import AbstractStepper


@final
class KuramotoSivashinsky(AbstractStepper):
    """u_t = −u uₓ − uₓₓ − uₓₓₓₓ on a ring of this length. The state has shape (size,).

    It is spectral with no dealiasing, and advanced by ETDRK4 (Cox and Matthews 2002).
    """

    size: int = eqx.field(default=128, static=True)
    length: Array = eqx.field(default=32 * math.pi, converter=as_float)
    dt: float = eqx.field(default=0.5, static=True, converter=float)

    def __check_init__(self) -> None:
        require_count("size", self.size, 4)
        require_range("length", self.length, 0)

    def tendency(self, state: Array) -> Array:
        modes = jnp.fft.rfft(state)
        return jnp.fft.irfft(self._growth() * modes + self._advection(modes), self.size)

    def _step(self, length: Array, state: Array) -> Array:
        z = length * self._growth()
        (half, *_), (phi1, phi2, phi3) = _phi(z / 2), _phi(z)
        decay, gain = jnp.exp(z / 2), length / 2 * half
        modes = jnp.fft.rfft(state)
        k1 = self._advection(modes)
        k2 = self._advection(middle := decay * modes + gain * k1)
        k3 = self._advection(decay * modes + gain * k2)
        k4 = self._advection(decay * middle + gain * (2 * k3 - k1))
        change = phi1 * k1 + phi2 * (2 * (k2 + k3) - 3 * k1 - k4) + 4 * phi3 * (k1 - k2 - k3 + k4)
        return jnp.fft.irfft(decay**2 * modes + length * change, self.size)

    def _wavenumbers(self) -> Array:
        return 2 * math.pi / self.length * np.arange(self.size // 2 + 1, dtype=np.float32)

    def _growth(self) -> Array:
        return self._wavenumbers() ** 2 - self._wavenumbers() ** 4

    def _advection(self, modes: Array) -> Array:
        return -0.5j * self._wavenumbers() * jnp.fft.rfft(jnp.fft.irfft(modes, self.size) ** 2)


def _phi(z: Array) -> tuple[Array, Array, Array]:
    """φₖ(z) = Σⱼ zʲ/(j + k)! for k = 1, 2, 3: by the series where the closed forms cancel."""
    is_near = abs(z) < 1
    near, far = jnp.where(is_near, z, 0), jnp.where(is_near, 1, z)
    third = jnp.polyval(jnp.array([1 / math.factorial(j) for j in range(19, 2, -1)], z.dtype), near)
    first = jnp.expm1(far) / far
    second = (first - 1) / far
    return (
        jnp.where(is_near, 1 + near * (0.5 + near * third), first),
        jnp.where(is_near, 0.5 + near * third, second),
        jnp.where(is_near, third, (second - 0.5) / far),
    )
