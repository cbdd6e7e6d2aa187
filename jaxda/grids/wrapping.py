"""Distances in a domain that closes on itself: a periodic box, or a channel in longitude."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Array

from .sphere import EARTH_RADIUS_KM

Points = TypeVar("Points", np.ndarray, Array)
FULL_TURN = 360  # degrees
# Gauss-Legendre nodes, enough to give a channel's height to a hundred-thousandth.
_QUADRATURE_NODES = 12


def nearest_repeat(values: Points, middle: float, period: float) -> Points:
    """Add whole periods to each value, to bring it within half a period of `middle`."""
    return (values - middle + period / 2) % period + (middle - period / 2)


def on_circles(points: Points, periods: Sequence[float | None]) -> Points:
    """Bend each periodic coordinate of (..., axes) into a circle, which takes two columns."""
    xp: Any = points.__array_namespace__()
    columns = []
    for position, period in zip(xp.moveaxis(points, -1, 0), periods, strict=True):
        if period:
            angle = position * (2 * math.pi / period)
            radius = period / (2 * math.pi)
            columns += [radius * xp.cos(angle), radius * xp.sin(angle)]
        else:
            columns.append(position)
    return xp.stack(columns, -1)


@dataclasses.dataclass(frozen=True)
class Box:
    """Axes of which some are periodic.

    Attributes:
        periods: for each horizontal coordinate, its period or None.
        middles: for each, the middle of the domain.
    """

    periods: tuple[float | None, ...]
    middles: tuple[float, ...]

    def embed(self, points: Points) -> Points:
        """From (..., axes) to places, between which a straight line is the distance to taper by."""
        return on_circles(points, self.periods)

    def points_at(self, places: np.ndarray) -> np.ndarray:
        """The inverse of `embed`, for (places, columns)."""
        columns = iter(places.T)
        points = []
        for period, middle in zip(self.periods, self.middles, strict=True):
            position = next(columns)
            if period:
                turns = np.arctan2(next(columns), position) / (2 * math.pi)
                position = nearest_repeat(turns * period, middle, period)
            points.append(position)
        return np.stack(points, 1)


@dataclasses.dataclass(frozen=True)
class Channel:
    """A sector of the sphere whose eastern edge is joined to its western one.

    The sector is rolled, without stretching, into a spindle: each parallel becomes a circle of its
    own length. Short distances on the spindle are therefore those on the Earth, at any latitude.

    Attributes:
        width: in degrees of longitude.
        middle: the longitude of its middle.
    """

    width: float
    middle: float

    @property
    def periods(self) -> tuple[None, float]:
        """Those of latitude and longitude."""
        return None, self.width

    def embed(self, points: Points) -> Points:
        """From latitude and longitude, (..., 2), to places in km, (..., 3)."""
        xp: Any = points.__array_namespace__()
        latitude = xp.radians(points[..., 0])
        eastward = nearest_repeat(points[..., 1] - self.middle, 0, FULL_TURN)
        angle = eastward * (2 * math.pi / self.width)
        radius = EARTH_RADIUS_KM * self.width / FULL_TURN * xp.cos(latitude)
        return xp.stack(
            [radius * xp.cos(angle), radius * xp.sin(angle), self._height(latitude)], -1
        )

    def points_at(self, places: np.ndarray) -> np.ndarray:
        """The inverse of `embed`, for (places, columns)."""
        latitudes = np.arange(-90.0, 91)
        latitude = np.interp(places[:, 2], self._height(np.radians(latitudes)), latitudes)
        turns = np.arctan2(places[:, 1], places[:, 0]) / (2 * math.pi)
        return np.stack([latitude, self.middle + turns * self.width], 1)

    def _height(self, latitude: Points) -> Points:
        """The height along the spindle's axis that keeps a meridian's length, from radians.

        It is R ∫ √(1 − k² sin² φ) dφ from the equator, where k is the sector's share of the globe.
        """
        xp: Any = latitude.__array_namespace__()
        share = self.width / FULL_TURN
        nodes, weights = np.polynomial.legendre.leggauss(_QUADRATURE_NODES)
        mean_slope = sum(
            weight / 2 * xp.sqrt(1 - (share * xp.sin(latitude * (node + 1) / 2)) ** 2)
            for node, weight in zip(nodes.tolist(), weights.tolist(), strict=True)
        )
        return EARTH_RADIUS_KM * latitude * mean_slope


Wrapping = Box | Channel
