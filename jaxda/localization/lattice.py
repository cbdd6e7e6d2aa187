"""The rows and columns of a regular geometry."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .geometry import AbstractGeometry, AbstractRegularGeometry


class Lattice(NamedTuple):
    shape: tuple[int, ...]
    periodic: tuple[bool, ...]

    def flat(self, positions: Int[Array, "... axes"]) -> Int[Array, "..."]:
        """The state's entry at each position; the index past the last outside the grid."""
        index, inside = 0, True
        for own, size, joins in zip(jnp.unstack(positions, axis=-1), *self, strict=True):
            inside &= joins | ((own >= 0) & (own < size))
            index = index * size + own % size
        return jnp.where(inside, index, math.prod(self.shape))


def lattice_of(geometry: AbstractGeometry | None, user: str) -> Lattice:
    if not isinstance(geometry, AbstractRegularGeometry):
        raise ValueError(f"{user} needs a regular geometry: a Line, Ring or Grid.")
    return Lattice(geometry._shape, tuple(bool(period) for period in geometry.periods))


def nearest_positions(
    geometry: AbstractGeometry, places: Float[Array, "m columns"]
) -> Int[Array, "m axes"]:
    """The grid's row and column at each embedded place."""
    lattice, column, positions = lattice_of(geometry, "This"), 0, []
    for size, period, last in zip(
        lattice.shape, geometry.periods, geometry.coordinates[-1], strict=True
    ):
        if period:
            own = jnp.arctan2(places[:, column + 1], places[:, column]) * (size / (2 * math.pi))
        else:
            own = (places[:, column] * (size - 1) / jnp.where(last, last, 1)).clip(0, size - 1)
        # Halves round one way on both sides of a ring's seam.
        positions.append(jnp.floor(own + 0.501).astype(jnp.int32))
        column += 2 if period else 1
    return jnp.stack(positions, 1)
