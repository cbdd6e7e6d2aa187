"""Members that are drawn from the others' shrunk covariance, in place of ones that failed.

A draw is the healthy members' mean plus a weighted sum of their anomalies. Weights that are the
same everywhere have the sample covariance P. Weights that vary smoothly in space have P tapered
with distance, which serves as the target T: it has P's variances, and adds no noise from cell to
cell. A draw has the covariance (1 − γ) P + γ T, whichever window it is read in.
"""

import dataclasses

import numpy as np

from ..grids.field import Field
from ..grids.plane import Window

# A smooth random field is a sum of so many waves, enough for its values to be close to Gaussian.
_WAVES = 16
# A place has three columns on the Earth, and two for each periodic axis of a box.
_MOST_COLUMNS = 6


@dataclasses.dataclass(frozen=True)
class Draw:
    """The weights of one replaced member, with a row for each healthy member."""

    uniform: np.ndarray  # (healthy,)
    wave_vectors: np.ndarray  # (healthy, waves, columns of a place)
    phases: np.ndarray  # (healthy, waves)

    @classmethod
    def random(cls, generator: np.random.Generator, healthy: int, length: float) -> "Draw":
        return cls(
            generator.normal(size=healthy),
            generator.normal(size=(healthy, _WAVES, _MOST_COLUMNS)) / length,
            generator.uniform(0, 2 * np.pi, (healthy, _WAVES)),
        )

    def weights(self, places: np.ndarray, shrinkage: float) -> np.ndarray:
        """(healthy, columns), each with mean 0 and variance 1."""
        places = np.nan_to_num(places[:, :_MOST_COLUMNS])
        varying = np.empty((len(self.uniform), len(places)))
        for row, (vectors, phases) in enumerate(zip(self.wave_vectors, self.phases, strict=True)):
            angles = places @ vectors[:, : places.shape[1]].T + phases
            varying[row] = np.sqrt(2 / _WAVES) * np.cos(angles).sum(1)
        return np.sqrt(1 - shrinkage) * self.uniform[:, None] + np.sqrt(shrinkage) * varying


@dataclasses.dataclass(frozen=True)
class Replacement:
    healthy: list[int]
    draws: dict[int, Draw]  # for each failed member
    shrinkage: float
    # The healthy members' least and greatest value on each level, which keep a draw physical.
    ranges: dict[str, tuple[np.ndarray, np.ndarray]]

    def fill_in(self, values: np.ndarray, field: Field, window: Window) -> None:
        """In (members, levels, columns), put the draws in place of the failed members."""
        plane = field.plane
        places = plane.embedded(plane.points(plane.columns(window)))
        least, most = self.ranges[field.name]
        for member, draw in self.draws.items():
            weights = draw.weights(places, self.shrinkage) / np.sqrt(len(self.healthy) - 1)
            for level in range(field.levels):
                healthy = values[self.healthy, level].astype(float)
                with np.errstate(all="ignore"):
                    mean = healthy.mean(0)
                    drawn = mean + (weights * (healthy - mean)).sum(0)
                drawn = np.fmin(np.fmax(drawn, least[level]), most[level])
                # Where the healthy members agree, as on land, or one has no value, keep theirs.
                varies = np.isfinite(mean) & (healthy != healthy[0]).any(0)
                values[member, level] = np.where(varies, drawn, healthy[0])
