"""Named fields on their grids, as one flat state."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..foundation.arrays import LAYOUT, Values, as_array, as_data, as_float
from ..localization.geometry import FieldPositions
from ..localization.layout import FieldCells, StateLayout

if TYPE_CHECKING:
    import xarray as xr

    from ..grids.field import Field
    from .opening import OpenedEnsemble
    from .reader import Block, StateReader


@dataclasses.dataclass(frozen=True, eq=False)
class Origin:
    """The ensemble that a space was read from. It stays on the host, outside every kernel."""

    ensemble: "OpenedEnsemble"
    reader: "StateReader"  # numbered
    # Why a vertical radius cannot be used, if the variables' levels are of different kinds.
    no_vertical: str = ""

    @functools.cached_property
    def areas(self) -> np.ndarray:
        reader = self.reader
        assert reader.numbers is not None
        areas = np.zeros(reader.size)
        for group in reader.fields.groups:
            column_areas = group.plane.areas()
            for field in group.fields:
                numbers = reader.numbers[field.name]
                wet = numbers >= 0
                areas[numbers[wet]] = np.broadcast_to(column_areas, wet.shape)[wet]
        return areas

    def sizes(self, name: str) -> dict[str, int]:
        """The dimensions of one member's variable, in its file's order."""
        members = self.ensemble.members
        sizes = members.sources[0].variables[name].sizes
        return {d: n for d, n in sizes.items() if d != members.dim and d not in members.records[0]}


@final
class StoredField(eqx.Module):
    """How one variable is stored, as against the grid (levels, *plane) that filters see."""

    shape: tuple[int, ...] = eqx.field(static=True)
    grid_shape: tuple[int, ...] = eqx.field(static=True)  # `shape`, in the grid's order
    order: tuple[int, ...] = eqx.field(static=True)  # the stored axis for each of the grid's
    land: Array | None  # what the first member held outside the state, in `shape`

    def to_grid(self, values: Array) -> Array:
        leading = values.ndim - len(self.shape)
        return values.transpose(*range(leading), *(leading + axis for axis in self.order))

    def from_grid(self, gridded: Array, leading: tuple[int, ...]) -> Array:
        inverse = (len(leading) + axis for axis in np.argsort(self.order).tolist())
        return gridded.reshape(*leading, *self.grid_shape).transpose(*range(len(leading)), *inverse)


@final
class StateSpace(FieldPositions):
    """The fields of a state, each with its grid, levels, units, land and periodic edges.

    It turns datasets into the flat arrays that filters take, and back. It is also the geometry for
    `Localization` and `ShiftedTarget`. Make one with `StateSpace.from_dataset`.

    The flat state holds the fields in the order of their names, without their land. Each is ordered
    by its dimensions' names and rising coordinates, so the layout of the dataset does not matter.

    Attributes:
        coordinates: (state, axes): latitude and longitude, or the grid's own axes in km; then the
            vertical coordinate, if there are levels.
    """

    _layout: StateLayout
    _stored: tuple[StoredField, ...]
    _origin: Origin = eqx.field(static=True)

    def __init__(self, origin: Origin) -> None:
        reader = origin.reader
        fields = reader.fields
        assert reader.numbers is not None
        if empty := [name for name, numbers in reader.numbers.items() if numbers.max() < 0]:
            warnings.warn(
                f"No cell of {', '.join(empty)} has a value in every member.", stacklevel=1
            )
        lean = dataclasses.replace(reader.members_only(), numbers=reader.numbers)
        coordinates = lean.collect(functools.partial(_coordinates, fields.horizontal_axes)).T
        super().__init__(coordinates, fields.on_earth, fields.vertical is not None, fields.wrapping)
        cells, start = [], 0
        for field in fields.all:
            cells.append(_cells_of(field, reader.numbers[field.name], start))
            start = cells[-1].stop
        self._layout = StateLayout(tuple(cells), is_named=True)
        self._stored = tuple(_stored_field(origin, field) for field in fields.all)
        self._origin = origin

    def __hash__(self) -> int:
        # So that `jax.jit(space.flatten)` works, though a space holds arrays.
        return hash(self._origin)

    @classmethod
    def from_dataset(cls, ensemble: "xr.Dataset", **grid_options: Any) -> "StateSpace":
        """Read the grid of an ensemble, or of a single state, as `jaxda inspect` reads files.

        A cell is in the state if every member has a value there, and no mask makes it land. Where
        levels move with the state, their heights for localization are this ensemble's mean ones.

        Args:
            ensemble: variables with their coordinates, on a member dimension or without one.
            **grid_options: `variables`, `member_dim`, `time`, `grid`, `mask`, `land_value`,
                `periodic`, `convention` and `attributes`, as in `jaxda.io.Options`.
        """
        from .datasets import origin_of_dataset

        return cls(origin_of_dataset(ensemble, grid_options))

    @property
    def layout(self) -> StateLayout:
        return self._layout

    @property
    def size(self) -> int:
        """How many values the flat state has."""
        return self._layout.size

    @property
    def spans(self) -> dict[str, slice]:
        """Where each field is in the flat state."""
        return self._layout.spans

    @property
    def units(self) -> dict[str, str]:
        """Each field's units, or "" where the dataset states none."""
        return {field.name: field.units for field in self._origin.reader.fields.all}

    @property
    def areas(self) -> np.ndarray:
        """The horizontal area of each value's cell, (state,), up to a common factor."""
        return self._origin.areas

    @property
    def vertical_units(self) -> str | None:
        """The units that a vertical radius is in; None if there are no levels."""
        vertical = self._origin.reader.fields.vertical
        return None if vertical is None else vertical.units

    def require_distances(self, vertical: bool) -> None:
        self._origin.reader.fields.require_positions()
        if vertical and self._origin.no_vertical:
            raise ValueError(self._origin.no_vertical)
        super().require_distances(vertical)

    def flatten(self, fields: "xr.Dataset | Mapping[str, Values]") -> Float[Array, "... state"]:
        """Fields as the flat state. Other variables, and values on land, are left out.

        Args:
            fields: a dataset on this grid, whose other dimensions, such as members or times, come
                first in the result. Or arrays by name, shaped as one member's variables are, after
                any leading axes.
        """
        from .datasets import arrays_of

        arrays = arrays_of(self._origin, fields)
        columns = []
        for cells, stored in zip(self._layout.fields, self._stored, strict=True):
            values = as_data(arrays[cells.name], f"values of {cells.name}")
            leading = values.shape[: max(0, values.ndim - len(stored.shape))]
            if values.shape != leading + stored.shape:
                raise ValueError(
                    f"{cells.name} has shape {values.shape}, but must end in {stored.shape}."
                )
            flat = cells.off_grid(stored.to_grid(values).reshape(-1, math.prod(stored.shape)))
            columns.append(flat.reshape(*leading, flat.shape[1]))
        if len({column.shape[:-1] for column in columns}) > 1:
            leading = {name: x.shape[:-1] for name, x in zip(self.spans, columns, strict=True)}
            raise ValueError(f"The fields must share their leading axes, but have {leading}.")
        return jnp.concatenate(columns, -1)

    def unflatten(
        self, state: Values, *, land: "float | Mapping[str, Values] | None" = None
    ) -> dict[str, Array]:
        """A flat state (..., state) as arrays by name, shaped as one member's variables are.

        Args:
            state: leading axes, such as members or cycles, are kept.
            land: a value for the cells outside the state, or arrays by name to take them from. By
                default they hold what the dataset's first member held.
        """
        state = as_float(state)
        if state.shape[-1:] != (self.size,):
            raise ValueError(
                f"This state has {self.size} values, but got shape {state.shape}; {LAYOUT}."
            )
        fields = {}
        for cells, stored in zip(self._layout.fields, self._stored, strict=True):
            values = stored.from_grid(cells.on_grid(state), state.shape[:-1])
            if stored.land is not None and cells.numbers is not None:
                outside = land.get(cells.name) if isinstance(land, Mapping) else land
                outside = stored.land if outside is None else outside
                is_wet = stored.from_grid(cells.numbers >= 0, ())
                values = jnp.where(is_wet, values, jnp.asarray(outside, values.dtype))
            fields[cells.name] = values
        return fields

    def to_dataset(
        self,
        state: Values,
        dim: str | None = None,
        *,
        land: "float | Mapping[str, Values] | None" = None,
    ) -> "xr.Dataset":
        """A flat state as a dataset, with the ensemble's coordinates and attributes.

        Args:
            state: (state,), or (rows, state).
            dim: the name of the rows' dimension; the ensemble's member dimension by default.
            land: as for `unflatten`.
        """
        from .datasets import dataset_of

        state = np.asarray(state)
        with jax.enable_x64(state.dtype == np.float64):
            fields = jax.device_get(self.unflatten(state, land=land))
        return dataset_of(self._origin, fields, np.shape(state)[:-1], dim)


def origin_of(space: StateSpace) -> Origin:
    return space._origin


def _coordinates(horizontal_axes: int, block: "Block") -> np.ndarray:
    assert block.origin is not None
    plane, window = block.origin
    rows = list(plane.points(plane.columns(window)).T)
    # A variable that has no position can be analysed, though not localized.
    rows = (rows + [np.zeros(1)] * horizontal_axes)[:horizontal_axes]
    if block.heights is not None:
        rows.append(block.heights)
    coordinates = [np.broadcast_to(row, block.wet.shape) for row in rows]
    return np.array(coordinates).reshape(len(rows), *block.wet.shape)


def _cells_of(field: "Field", numbers: np.ndarray, start: int) -> FieldCells:
    shape = (field.levels, *field.plane.shape)
    numbers = numbers.ravel()
    wet = np.flatnonzero(numbers >= 0)
    description = field.name, start, start + len(wet), shape, field.plane.periods
    if np.array_equal(numbers, start + np.arange(numbers.size)):
        return FieldCells(*description)
    cells = wet[np.argsort(numbers[wet])].astype(np.int32)
    return FieldCells(*description, as_array(numbers.reshape(shape)), as_array(cells))


def _stored_field(origin: Origin, field: "Field") -> StoredField:
    sizes = origin.sizes(field.name)
    grid_dims = [*field.layout.levels, *field.plane.dims]
    # Any other dimension has length 1.
    dims = [dim for dim in sizes if dim not in grid_dims] + grid_dims
    order = tuple(list(sizes).index(dim) for dim in dims)
    stored = StoredField(tuple(sizes.values()), tuple(sizes[dim] for dim in dims), order, None)
    reader = origin.reader
    assert reader.numbers is not None
    if (reader.numbers[field.name] >= 0).all():
        return stored
    first_member = reader.members.first().read(field.layout, field.plane.whole)
    return dataclasses.replace(stored, land=as_float(stored.from_grid(first_member, ())))  # pyright: ignore[reportArgumentType]
