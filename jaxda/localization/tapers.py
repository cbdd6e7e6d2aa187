"""Tapers, as functions of the squared distance in radii, so that they are smooth at distance 0."""

import abc
from typing import ClassVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

_HALF_WIDTH = 1.82


class AbstractTaper(eqx.Module):
    """A weight that falls with distance. A subclass defines `reach` and `__call__`.

    The filters that taper a covariance need a positive definite function; the local ones take any.

    Attributes:
        reach: the distance in radii beyond which the weight is 0, or rounds to it.
    """

    reach: eqx.AbstractClassVar[float]

    @abc.abstractmethod
    def __call__(self, squared: Array) -> Array:
        """Give the weight of each pair of points, from the distance between them.

        Localization multiplies a covariance, or an observation's precision, by this weight. The
        distance comes squared because its square root has no derivative at 0.

        Args:
            squared: (distance / radius)², as an array of any shape.

        Returns:
            Weights of the same shape and dtype. They are 1 at distance 0, and 0 beyond `reach`,
            where neighbours are no longer sought.

        Example:
            ```python
            class Quartic(da.AbstractTaper):
                reach = 2.0

                def __call__(self, squared):
                    return jnp.maximum(0, 1 - squared / self.reach**2) ** 2
            ```
        """


@final
class Gaussian(AbstractTaper):
    """ρ = exp(−d² / 2L²) for the radius L. Neighbours are sought out to 7 L, where ρ is 2e-11."""

    reach: ClassVar[float] = 7.0

    def __call__(self, squared: Array) -> Array:
        return jnp.exp(-squared / 2)


@final
class GaspariCohn(AbstractTaper):
    """The fifth-order taper of Gaspari and Cohn (1999), with half-width 1.82 L for the radius L.

    It curves as the Gaussian does at distance 0, is 0.63 at L, and is 0 from 3.64 L on.
    """

    reach: ClassVar[float] = 2 * _HALF_WIDTH

    def __call__(self, squared: Array) -> Array:
        return _gaspari_cohn(squared / _HALF_WIDTH**2)


@jax.custom_jvp
def _gaspari_cohn(squared: Array) -> Array:
    r = jnp.sqrt(jnp.clip(squared, 1e-20, 4))
    inner = 1 + r**2 * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    # Factored, so that rounding cannot take it below 0 near its end.
    outer = (2 - r) ** 4 * (r**2 + 2 * r - 1 / 2) / (12 * jnp.maximum(r, 0.5))
    return jnp.where(r < 1, inner, outer)


@_gaspari_cohn.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # In closed form, since the tapers are much of the cost of a localized gradient.
    r = jnp.sqrt(jnp.clip(*primals, 1e-20, 4))
    inner = -5 / 3 + r * (15 / 16 + r * (1 - 5 / 8 * r))
    outer = (2 - r) ** 3 * (1 + r * (3 / 2 - r * (6 + 5 * r))) / (24 * jnp.maximum(r, 0.5) ** 3)
    return _gaspari_cohn(*primals), jnp.where(r < 1, inner, outer) * tangents[0]
