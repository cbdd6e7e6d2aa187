"""Interpolation between a global grid's last latitude and the pole."""

import dataclasses

import numpy as np

from .plane import Rectilinear
from .stencils import Stencil

# A grid reaches the pole if the gap is at most so many of its last steps: one, and some rounding.
_WIDEST_GAP_IN_STEPS = 1.05
# The pole's value is the mean of at most so many points of the last ring. Every row's stencil is
# as wide as the widest, so a whole ring would multiply the memory of a large table.
_MOST_RING_POINTS = 8
_FEWEST_RING_POINTS = 3


@dataclasses.dataclass(frozen=True)
class PolarCaps:
    """Finds positions on a regular grid that goes round the globe, up to the poles.

    Attributes:
        grid: finds those between the first and the last latitude.
        blends: whether values tend to the ring's mean at the pole. A vector's components do not,
            since east and north turn about the pole: they keep the ring's value at their longitude.
    """

    grid: Rectilinear
    blends: bool = True

    def __call__(self, latitude: np.ndarray, longitude: np.ndarray) -> Stencil:
        latitudes = np.sort(self.grid.axes[int(self.grid.east_first)].values.astype(float))
        stencil = self.grid(latitude, longitude)
        if len(latitudes) < 2:
            return stencil
        for pole, ring, next_ring in (-90, *latitudes[:2]), (90, *latitudes[:-3:-1]):
            gap = abs(pole - ring)
            if not 0 < gap <= _WIDEST_GAP_IN_STEPS * abs(ring - next_ring):
                continue
            poleward = (latitude - ring) * np.sign(pole) / gap
            rows = np.flatnonzero(~stencil.inside & (poleward > 0))
            if len(rows):
                in_cap = self._in_cap(ring, longitude[rows], poleward[rows].clip(max=1))
                stencil = _with_rows(stencil, rows, in_cap)
        return stencil

    def _in_cap(self, ring: float, longitude: np.ndarray, poleward: np.ndarray) -> Stencil:
        """Interpolate from the ring, where `poleward` is 0, to the pole, where it is 1."""
        on_ring = self.grid(np.full(len(longitude), ring), longitude)
        if not self.blends:
            return on_ring
        around = self._points_around(ring)
        shape = len(longitude), len(around)
        share = poleward[:, None]
        return Stencil(
            np.hstack([on_ring.indices, np.broadcast_to(around, shape)]),
            np.hstack([on_ring.weights * (1 - share), np.broadcast_to(share / len(around), shape)]),
            on_ring.inside,
        )

    def _points_around(self, ring: float) -> np.ndarray:
        """Index points of a ring that are spread evenly about the pole."""
        longitudes = self.grid.axes[int(not self.grid.east_first)].values.astype(float)
        meridians = np.unique(longitudes.round(4) % 360)
        counts = range(_MOST_RING_POINTS, _FEWEST_RING_POINTS - 1, -1)
        count = next((n for n in counts if len(meridians) % n == 0), _MOST_RING_POINTS)
        nearby = self.grid(np.full(count, ring), meridians[0] + np.arange(count) * 360 / count)
        return nearby.indices[np.arange(count), nearby.weights.argmax(1)]


def _with_rows(stencil: Stencil, rows: np.ndarray, replacement: Stencil) -> Stencil:
    """Replace some rows of a stencil, widening it with corners of no weight if need be."""
    padding = (0, 0), (0, replacement.indices.shape[1] - stencil.indices.shape[1])
    widened = Stencil(
        np.pad(stencil.indices, padding, "edge"), np.pad(stencil.weights, padding), stencil.inside
    )
    for part, new_part in zip(widened, replacement, strict=True):
        part[rows] = new_part
    return widened
