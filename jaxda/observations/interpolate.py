"""Observing between grid points."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..foundation.arrays import Values, as_float
from ..grids.stencils import axis_stencil
from .operators import AbstractOperator, as_indices
from .series import Cycle, at_cycle, cycles_of, require_axes


@final
class Interpolate(AbstractOperator):
    """Observes Σ weights · state[indices] over each observation's corners.

    `Interpolate.on_grid` finds the corners and weights from coordinates.

    Attributes:
        indices: (observed, corners), or (cycles, observed, corners).
        weights: the same shape.
    """

    indices: Array = eqx.field(converter=as_indices)
    weights: Array = eqx.field(converter=as_float)
    linear: ClassVar[bool] = True

    def __check_init__(self) -> None:
        require_axes("Interpolate's indices", self.indices, 2, "observed, corners")
        if self.weights.shape != self.indices.shape:
            raise ValueError(
                f"Interpolate has indices of shape {self.indices.shape}, but weights of shape "
                f"{self.weights.shape}."
            )

    @classmethod
    def on_grid(
        cls,
        axes: Sequence[Any],
        locations: Values,
        *,
        periods: Sequence[float | None] | None = None,
        wet: Values | None = None,
    ) -> "Interpolate":
        """Multilinear interpolation on a rectilinear grid.

        Args:
            axes: the coordinates along each axis, in any order; the last axis varies fastest.
            locations: (observed, axes), or (cycles, observed, axes).
            periods: each axis's period, such as 360 for longitude, or None.
            wet: which grid points exist, shaped as the grid. The state then holds only those,
                as `field[wet]`, and an observation beside land uses its wet corners.
        """
        locations = np.asarray(locations, float)
        if len(axes) == 1 and locations.ndim == 1:
            locations = locations[:, None]
        if locations.ndim < 2 or locations.shape[-1] != len(axes):
            raise ValueError(
                f"Locations on {len(axes)} axes must have shape (observed, {len(axes)}), but have "
                f"shape {locations.shape}."
            )
        columns = locations.reshape(-1, len(axes)).T
        stencil, *others = (
            axis_stencil(np.asarray(axis), column, period)
            for axis, column, period in zip(
                axes, columns, periods or [None] * len(axes), strict=True
            )
        )
        for other, axis in zip(others, axes[1:], strict=True):
            stencil = stencil.times(other, len(axis))
        shape = tuple(len(axis) for axis in axes)
        wet = np.ones(shape, bool) if wet is None else np.asarray(wet, bool)
        if wet.shape != shape:
            raise ValueError(f"`wet` has shape {wet.shape}, but the grid has shape {shape}.")
        stencil, on_land = stencil.over_water(wet.ravel())
        for bad, reason in (~stencil.inside, "outside the grid"), (on_land, "on land"):
            if bad.any():
                first = bad.argmax()
                place = columns[:, first].tolist()
                raise ValueError(
                    f"Observation {first % locations.shape[-2]} at {place} is {reason}."
                )
        indices = np.maximum(np.cumsum(wet) - 1, 0)[stencil.indices]
        layout = (*locations.shape[:-1], indices.shape[1])
        return cls(indices.reshape(layout), stencil.weights.reshape(layout))

    def __call__(self, state: Array) -> Array:
        corners = jnp.asarray(state).at[self.indices].get(mode="fill", wrap_negative_indices=False)
        return (self.weights * corners).sum(-1)

    def at(self, cycle: Cycle) -> Self:
        parts = at_cycle(self.indices, 2, cycle), at_cycle(self.weights, 2, cycle)
        return eqx.tree_at(lambda op: (op.indices, op.weights), self, parts)

    def cycles(self) -> int | None:
        return cycles_of(self.indices, 2)

    def _outside(self, size: int) -> Array:
        return ((self.indices < 0) | (self.indices >= size)).any(-1)

    def locate(self, points: Array) -> Array:
        shares = abs(self.weights)[..., None]
        corners = points[self.indices.clip(0, len(points) - 1)]
        return (shares * corners).sum(-2) / shares.sum(-2).clip(1e-30)
