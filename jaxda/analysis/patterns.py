"""A target's patterns, made a window at a time."""

import dataclasses

import numpy as np

from ..covariance.online import SHIFTS, mixed
from ..files.scratch import staged, unstaged
from ..files.workers import Workers
from ..grids.catalog import Catalog
from ..grids.field import Field
from ..grids.plane import Window
from ..grids.times import is_time
from ..localization.lattice import Lattice
from ..settings.filter_settings import FilterSettings
from ..settings.options import Place
from ..settings.target_names import OF_SNAPSHOTS, weighted_parts
from ..state.members import Members, opened, require_same_grid
from ..state.reader import Patterns, State

# A shift goes both ways along two axes, and so many copies of each are alive at once.
_DIRECTIONS, _COPIES = 4, 4


@dataclasses.dataclass(frozen=True)
class Snapshots:
    members: Members
    projection: np.ndarray  # (patterns, snapshots)
    rank: int | None

    @classmethod
    def open(
        cls, place: Place, catalog: Catalog, state: State, differences: bool, rank: int | None
    ) -> "Snapshots":
        source, fields = opened(place), state.fields
        own = Catalog(source)
        held = [set(source.variables[name].dims) if name in own else set() for name in fields]
        dims = [
            d
            for d, size in source.sizes.items()
            if size > 1 and all(d in x for x in held) and d not in catalog.axes(next(iter(fields)))
        ]
        dims = [dim for dim in dims if is_time(own, dim)] or dims
        if len(dims) != 1:
            raise ValueError(
                f"The snapshots must hold {', '.join(fields)} along one time dimension."
            )
        members = Members([source], dims[0], [{}])
        require_same_grid(catalog, fields.values(), members)
        each = np.eye(members.count)
        rows = np.diff(each, axis=0) if differences else each - 1 / len(each)
        return cls(members, rows / np.sqrt(len(each) - 1), rank)

    def rows(self, state: State) -> int:
        return 3 * self.members.count

    def read(self, state: State, field: Field, window: Window, wet: np.ndarray) -> np.ndarray:
        values = np.where(wet, state.values(field, window, self.members), 0)
        if not np.isfinite(values).all():
            raise ValueError(
                f"The snapshots hold NaN or infinity where the members have {field.name}."
            )
        return np.tensordot(self.projection.astype(values.dtype), values - values[0], 1)

    def prepared(self, state: State, workers: Workers) -> "Snapshots":
        whole = dataclasses.replace(
            self, members=staged(self.members, state.fields, workers, "snapshot")
        )
        if self.rank is None:
            return whole
        leading = np.linalg.eigh(_summed(whole, state, workers, True))[1][:, -self.rank :]
        return dataclasses.replace(whole, projection=leading.T @ self.projection)

    def closed(self) -> "Snapshots":
        self.members.close()
        return dataclasses.replace(self, members=unstaged(self.members))


@dataclasses.dataclass(frozen=True)
class Shifted:
    """As `ShiftedTarget`. Where a copy would come from land, the cell keeps its own anomaly."""

    shifts: np.ndarray

    def rows(self, state: State) -> int:
        return _COPIES * _DIRECTIONS * len(self.shifts) * state.members.count

    def read(self, state: State, field: Field, window: Window, wet: np.ndarray) -> np.ndarray:
        halo = int(self.shifts.max()) + 1
        wider = tuple(
            slice(max(part.start - halo, 0), min(part.stop + halo, size))
            for part, size in zip(window, field.plane.shape, strict=True)
        )
        values = state.values(field, wider)
        known = field.wet(values, state.members.read, wider)
        anomalies = _anomalies(values, known).reshape(-1, known.shape[1])
        lattice = Lattice(tuple(part.stop - part.start for part in wider), (False,) * len(wider))
        inner = np.isin(field.plane.columns(wider), field.plane.columns(window))
        own, copies = anomalies[:, inner].reshape(len(values), *wet.shape), []
        for shift in self.shifts.astype(values.dtype):
            moved = (lattice.around(x, shift) for x in (anomalies, (~known).astype(values.dtype)))
            for copy, land in zip(*moved, strict=True):
                copies.append(copy[:, inner].reshape(own.shape) + land[:, inner] * own)
        return np.concatenate(copies) * wet * len(copies) ** -0.5

    def prepared(self, state: State, workers: Workers) -> "Shifted":
        return self

    def closed(self) -> "Shifted":
        return self


@dataclasses.dataclass(frozen=True)
class Spreads:
    """As `CorrelationTarget`, with a group for each variable."""

    def rows(self, state: State) -> int:
        return 2 * len(state.fields)

    def read(self, state: State, field: Field, window: Window, wet: np.ndarray) -> np.ndarray:
        spread = np.sqrt((_anomalies(state.values(field, window), wet) ** 2).sum(0))
        return np.stack([spread * (name == field.name) for name in state.fields])

    def prepared(self, state: State, workers: Workers) -> "Spreads":
        return self

    def closed(self) -> "Spreads":
        return self


@dataclasses.dataclass(frozen=True)
class Mixture:
    """As `SumTarget`."""

    parts: list[Patterns]
    weights: np.ndarray
    scales: tuple[float, ...] = ()  # of each part's patterns, known once it is prepared

    def rows(self, state: State) -> int:
        return sum(part.rows(state) for part in self.parts)

    def read(self, state: State, field: Field, window: Window, wet: np.ndarray) -> np.ndarray:
        each = zip(self.scales, self.parts, strict=True)
        return np.concatenate([x * part.read(state, field, window, wet) for x, part in each])

    def prepared(self, state: State, workers: Workers) -> "Mixture":
        parts = [part.prepared(state, workers) for part in self.parts]
        traces = np.array([_summed(part, state, workers, False) for part in parts])
        with workers.stage("survey"):
            return Mixture(parts, self.weights, tuple(mixed(self.weights, traces).tolist()))

    def closed(self) -> "Mixture":
        return dataclasses.replace(self, parts=[part.closed() for part in self.parts])


def open_patterns(
    settings: FilterSettings, snapshots: "Place | None", catalog: Catalog, state: State
) -> Patterns | None:
    weights, parts = weighted_parts(settings.target), []
    for name in weights:
        if name in OF_SNAPSHOTS and snapshots is not None:
            parts.append(
                Snapshots.open(snapshots, catalog, state, name == "snapshots", settings.rank)
            )
        elif name == "shifted":
            if any(
                g.plane.kind in ("unstructured", "triangles", "faces", "one column")
                for g in state.groups
            ):
                raise ValueError('The target "shifted" needs a grid of rows and columns.')
            parts.append(
                Shifted(np.atleast_1d(SHIFTS if settings.shift is None else settings.shift))
            )
        elif name == "correlation":
            parts.append(Spreads())
    if len(parts) < 2:
        return next(iter(parts), None)
    return Mixture(parts, np.array(settings.mixture or [*weights.values()], float))


def _anomalies(values: np.ndarray, wet: np.ndarray) -> np.ndarray:
    values = np.where(wet, values, 0)
    values = values - values[0]
    return (values - values.mean(0)) * (len(values) - 1) ** -0.5


def _summed(patterns: Patterns, state: State, workers: Workers, pairs: bool) -> np.ndarray:
    """The patterns' products with each other over the whole state, or only their trace."""
    shared = dataclasses.replace(state, patterns=patterns), pairs
    with workers.stage("survey"):
        return np.sum(list(workers.map(_products, shared, state.parts)), 0)


def _products(shared: tuple[State, bool], part: tuple[int, int]) -> np.ndarray:
    state, pairs = shared
    patterns = state.read(state.groups[part[0]].fields, state.windows[part[0]][part[1]]).patterns
    assert patterns is not None
    flat = patterns.reshape(len(patterns), -1).astype(float)
    return flat @ flat.T if pairs else np.sum(flat**2)
