"""What a run on a `StateSpace` records of its fields."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from ..state.space import StateSpace


@dataclasses.dataclass(frozen=True, kw_only=True)
class FieldMap:
    """One level of a field: where its values are in the state, and on a map."""

    entries: np.ndarray
    x: np.ndarray
    y: np.ndarray
    title: str
    x_label: str
    y_label: str


@dataclasses.dataclass(frozen=True, kw_only=True)
class FieldScores:
    """Each field's scores, and enough of the space to report and draw them without it.

    Attributes:
        spans: where each field is in the flat state, by name.
        units: of each field, by name; empty if it has none.
        scored: the field that the run's own scores are of.
        error: root mean square of (analysis mean − truth), weighted by area, (cycles, fields).
        spread: likewise, of the analysis standard deviation.
        map: the middle level of the scored field.
    """

    spans: dict[str, slice]
    units: dict[str, str]
    scored: str
    error: np.ndarray
    spread: np.ndarray
    map: FieldMap

    @classmethod
    def blank(cls, space: StateSpace, scored: str | None, cycles: int) -> "FieldScores":
        """With NaN for every cycle. The first field is scored if none is named."""
        if scored is None:
            scored = next(iter(space.spans))
        shape = cycles, len(space.spans)
        return cls(
            spans=dict(space.spans),
            units=dict(space.units),
            scored=scored,
            error=np.full(shape, np.nan),
            spread=np.full(shape, np.nan),
            map=_middle_level(space, scored),
        )

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.spans)

    @property
    def scored_size(self) -> int:
        span = self.spans[self.scored]
        return span.stop - span.start

    def label(self, name: str) -> str:
        """A field's name with its units."""
        return f"{name} ({self.units[name]})" if self.units[name] else name

    def is_like(self, other: "FieldScores") -> bool:
        """Whether both are of the same fields, so that one run can go on from the other."""
        return (self.spans, self.units, self.scored) == (other.spans, other.units, other.scored)


def _middle_level(space: StateSpace, name: str) -> FieldMap:
    entries = _entries_of_middle_level(space, name)
    positions = np.asarray(space.coordinates)[entries]
    if space.vertical_units is not None:
        positions = positions[:, :-1]
    span = space.spans[name]
    has_levels = len(entries) < span.stop - span.start
    title = f"{name} on its middle level" if has_levels else name
    if space.on_earth:
        y, x = positions.T
        labels = {"x_label": "longitude (°)", "y_label": "latitude (°)"}
    else:
        # A grid of one axis, or of none, is drawn along a line.
        padded = np.pad(positions, ((0, 0), (2, 0)))
        y, x = padded[:, -2:].T
        labels = {"x_label": "x", "y_label": "y"}
    return FieldMap(entries=entries, x=x, y=y, title=title, **labels)


def _entries_of_middle_level(space: StateSpace, name: str) -> np.ndarray:
    """Where the values of a field's middle level are in the state, of the levels that have any."""
    cells = space.layout.fields[list(space.spans).index(name)]
    # Counted from 1, since land is 0 on the grid.
    numbers = np.asarray(cells.on_grid(jnp.arange(1, space.size + 1)))
    levels = [level[level > 0] - 1 for level in numbers if level.any()]
    return levels[len(levels) // 2]
