"""Which grid points surround an observation, and their multilinear weights. NumPy, run once."""

from typing import NamedTuple

import numpy as np

# An observation midway between water and land is in the water, whatever the rounding.
_TIE = 1e-9


class Stencil(NamedTuple):
    indices: np.ndarray  # (observed, corners), into the flattened grid
    weights: np.ndarray  # (observed, corners)
    inside: np.ndarray  # (observed,)

    def times(self, inner: "Stencil", inner_size: int) -> "Stencil":
        """The stencil on the product of two grids; `inner` varies fastest."""
        shape = len(self.inside), self.indices.shape[1] * inner.indices.shape[1]
        indices = self.indices[:, :, None] * inner_size + inner.indices[:, None]
        weights = self.weights[:, :, None] * inner.weights[:, None]
        return Stencil(indices.reshape(shape), weights.reshape(shape), self.inside & inner.inside)

    def over_water(self, wet: np.ndarray) -> tuple["Stencil", np.ndarray]:
        """Weights on wet corners only, and which observations lie nearest to a dry one."""
        one_level = np.ones((*self.weights.shape, 1))
        weights, on_land = weights_on_water(self.weights, one_level, wet[self.indices][..., None])
        return self._replace(weights=weights[..., 0]), on_land


def weights_on_water(
    across: np.ndarray, within: np.ndarray, wet: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Weights on the wet cells alone, and which observations lie nearest to a dry one.

    Args:
        across: the weights of each observation's columns, (observed, columns).
        within: those of the levels in each column, (observed, columns, levels).
        wet: shaped as `within`.

    Returns:
        Weights shaped as `within`, which sum to 1, or to 0 on land; and which are on land.
    """
    reached = within * wet
    is_column_wet = reached.max(2) >= within.max(2) - _TIE
    on_land = (across * is_column_wet).max(1) < across.max(1) - _TIE
    weights = np.where(on_land[:, None, None], 0, across[..., None] * reached)
    total = weights.sum((1, 2), keepdims=True)
    return weights / np.where(total > 0, total, 1), on_land


def axis_stencil(axis: np.ndarray, positions: np.ndarray, period: float | None = None) -> Stencil:
    """Linear interpolation on an axis in any order. With a period, its ends may join."""
    # Coordinates stored as float32 must still match the table's decimals at the grid's edge.
    slack = 2e-7 * np.abs(axis).max() if np.asarray(axis).dtype == np.float32 else 0
    axis, positions = np.asarray(axis, float), np.asarray(positions, float)
    slack += 1e-12 * np.abs(axis).max()
    if not np.isfinite(axis).all() or len(np.unique(axis)) < len(axis):
        raise ValueError("The coordinates along an axis must be finite and distinct.")
    order = np.argsort(axis if period is None else axis % period)
    nodes = axis[order] if period is None else axis[order] % period
    if period is not None:
        gaps = np.diff(nodes, append=nodes[0] + period)
        widest = gaps.argmax()
        closed = len(nodes) > 2 and gaps[widest] <= 1.5 * np.delete(gaps, widest).max()
        order, start = np.roll(order, -widest - 1), nodes[(widest + 1) % len(nodes)]
        nodes = (axis[order] - start + slack) % period - slack
        positions = (positions - start + slack) % period - slack
        if closed:
            order, nodes = np.append(order, order[0]), np.append(nodes, period)
    inside = (positions >= nodes[0] - slack) & (positions <= nodes[-1] + slack)
    place = np.interp(np.where(inside, positions, nodes[0]), nodes, np.arange(len(nodes)))
    below = np.minimum(place.astype(int), max(len(nodes) - 2, 0))
    corners = np.stack([below, np.minimum(below + 1, len(nodes) - 1)], 1)
    return Stencil(order[corners], np.stack([1 - (place - below), place - below], 1), inside)
