"""A target's patterns, made a window at a time."""

import dataclasses

import numpy as np

from ..experiments.filter_settings import FilterSettings
from ..grids.catalog import Catalog
from ..grids.field import Field
from ..grids.plane import Window
from ..grids.times import is_time
from .members import Members, opened, require_same_grid
from .options import Place
from .state import State
from .workers import Workers


@dataclasses.dataclass(frozen=True)
class Snapshots:
    members: Members
    projection: np.ndarray  # (patterns, snapshots)

    @classmethod
    def open(
        cls, place: Place, catalog: Catalog, fields: dict[str, Field], settings: FilterSettings
    ) -> "Snapshots":
        source = opened(place)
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
        anomalies = (each - 1 / len(each)) / np.sqrt(len(each) - 1)
        return cls(members, np.diff(each, axis=0) if settings.target == "snapshots" else anomalies)

    @property
    def rows(self) -> int:
        return 3 * self.members.count

    def read(self, state: State, field: Field, window: Window, wet: np.ndarray) -> np.ndarray:
        values = np.where(wet, state.values(field, window, self.members), 0)
        if not np.isfinite(values).all():
            raise ValueError(
                f"The snapshots hold NaN or infinity where the members have {field.name}."
            )
        return np.tensordot(self.projection.astype(values.dtype), values - values[0], 1)

    def leading(self, state: State, rank: int, workers: Workers) -> "Snapshots":
        gram = sum(workers.map(_gram, dataclasses.replace(state, patterns=self), state.parts))
        return Snapshots(self.members, np.linalg.eigh(gram)[1][:, -rank:].T @ self.projection)  # pyright: ignore


def _gram(state: State, part: tuple[int, int]) -> np.ndarray:
    patterns = state.read(state.groups[part[0]].fields, state.windows[part[0]][part[1]]).patterns
    assert patterns is not None
    flat = patterns.reshape(len(patterns), -1).astype(float)
    return flat @ flat.T
