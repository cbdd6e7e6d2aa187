"""How a flat state is laid out as fields, and a window onto one field's grid."""

import math
from typing import final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..foundation.arrays import safe_sqrt
from ..foundation.ensemble import CentredEnsemble

# For each horizontal axis, the number of cells after which it repeats, or None if it has two ends.
Periods = tuple[int | None, ...]


@final
class FieldWindow(eqx.Module):
    """Part or all of one field of the forecast, on the field's own grid.

    Every array ends in (levels, *horizontal axes), and is 0 on land. A field with no levels has
    one, and so has a flat state on a `Line`, `Ring` or `Grid`.

    Attributes:
        name: of the field; "state" for a flat array.
        position: of the field among the state's fields, from 0.
        field_count: how many fields the state has.
        mean: the ensemble mean.
        anomalies: the members less their mean, (members, levels, ...).
        count: N, the number of members.
        wet: which cells are in the state; None if all are.
        memory: what the patterns remember. An entry that was (..., state) is (..., levels, ...).
    """

    name: str = eqx.field(static=True)
    position: int = eqx.field(static=True)
    field_count: int = eqx.field(static=True)
    mean: Array
    anomalies: Array
    count: int | Array
    wet: Bool[Array, "levels ..."] | None
    memory: dict[str, Array]
    _periods: Periods | None = eqx.field(static=True)  # None on a mesh
    # Along each axis, the first and last cell of the window that the field has. A window's halo
    # may reach past the field's edge. None if the window is the whole field.
    _ends: Int[Array, "axes 2"] | None = None

    @property
    def spread(self) -> Array:
        """The members' standard deviation."""
        return safe_sqrt((self.anomalies**2).sum(0) / (self.count - 1))

    @property
    def axis_count(self) -> int:
        """How many horizontal axes `moved` can move along."""
        if self._periods is None:
            raise ValueError(
                f"Shifted copies need a grid of rows and columns, but {self.name} is not on one. "
                'Use another target, such as "correlation" or "recent".'
            )
        return len(self._periods)

    def moved(self, values: Array, axis: int, distance: Array | float) -> Array:
        """What lies `distance` cells further along a horizontal axis, at every cell.

        A copy crosses a periodic edge, and past any other edge the last value goes on. Where the
        source is land, the cell keeps its own value.

        Args:
            values: (..., levels, *horizontal axes). What it holds on land is ignored.
            axis: counted among the horizontal axes, from 0.
            distance: of either sign, and not necessarily whole.
        """
        array_axis = axis - self.axis_count
        assert self._periods is not None
        size, period = values.shape[array_axis], self._periods[axis]
        whole_cells = jnp.floor(distance)
        fraction = (distance - whole_cells).astype(values.dtype)

        def cells_at(gridded: Array, offset: Array) -> Array:
            sources = past_edges(jnp.arange(size) + offset, size, period)
            if self._ends is not None:
                sources = sources.clip(*self._ends[axis])
            return jnp.take(gridded, sources, array_axis, mode="clip")

        def interpolated(gridded: Array) -> Array:
            lower = cells_at(gridded, whole_cells.astype(int))
            upper = cells_at(gridded, whole_cells.astype(int) + 1)
            return lower + fraction * (upper - lower)

        if self.wet is None:
            return interpolated(values)
        # An earlier move, or the caller's own arithmetic, may have left something on land.
        values = jnp.where(self.wet, values, 0)
        land = (~self.wet).astype(values.dtype)
        return interpolated(values) + interpolated(land) * values


def past_edges(indices: Array, size: int, period: int | None) -> Array:
    """Indices along an axis, brought back inside it: around a period, or else onto the edge."""
    if period is None:
        return indices.clip(0, size - 1)
    is_inside = (indices >= 0) & (indices < size)
    return indices.__array_namespace__().where(is_inside, indices, indices % period)


@final
class FieldCells(eqx.Module):
    """Where the cells of one field are in the flat state."""

    name: str = eqx.field(static=True)
    start: int = eqx.field(static=True)
    stop: int = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)  # (levels, *horizontal axes)
    periods: Periods | None = eqx.field(static=True)
    # Both are None if the state holds every cell, in the grid's own order.
    numbers: Int[Array, "levels ..."] | None = None  # each cell's place in the state; −1 on land
    cells: Int[Array, " values"] | None = None  # each value's place in the flattened grid

    def on_grid(self, state: Float[Array, "... state"]) -> Float[Array, "..."]:
        if self.numbers is None:
            return state[..., self.start : self.stop].reshape(*state.shape[:-1], *self.shape)
        return jnp.where(self.numbers >= 0, jnp.take(state, self.numbers, -1, mode="clip"), 0)

    def off_grid(self, gridded: Float[Array, "rank levels *plane"]) -> Float[Array, "rank values"]:
        flat = gridded.reshape(len(gridded), -1)
        return flat if self.cells is None else jnp.take(flat, self.cells, 1, mode="clip")


@final
class StateLayout(eqx.Module):
    """The fields of a flat state, which follow one another in it."""

    fields: tuple[FieldCells, ...]
    # Named fields have units of their own, so nothing may be summed across them as it stands.
    is_named: bool = eqx.field(static=True)

    @classmethod
    def single(cls, shape: tuple[int, ...], periods: Periods | None = None) -> "StateLayout":
        """That of a flat array: one field, with one level."""
        return cls((FieldCells("state", 0, math.prod(shape), (1, *shape), periods),), False)

    @property
    def size(self) -> int:
        return self.fields[-1].stop

    @property
    def spans(self) -> dict[str, slice]:
        return {field.name: slice(field.start, field.stop) for field in self.fields}

    def windows(self, ensemble: CentredEnsemble, memory: dict[str, Array]) -> list[FieldWindow]:
        """Each field of a state in memory, as one window."""
        if ensemble.mean.size != self.size:
            grid = "of these fields" if self.is_named else self.fields[0].shape[1:]
            raise ValueError(
                f"The grid {grid} does not fit a state of {ensemble.mean.size} values."
            )
        return [
            FieldWindow(
                field.name,
                position,
                len(self.fields),
                field.on_grid(ensemble.mean),
                field.on_grid(ensemble.anomalies),
                ensemble.count,
                None if field.numbers is None else field.numbers >= 0,
                {name: field.on_grid(x) if x.ndim else x for name, x in memory.items()},
                field.periods,
            )
            for position, field in enumerate(self.fields)
        ]

    def sum_by_field(self, values: Float[Array, "... state"]) -> Float[Array, " fields"]:
        return jnp.stack([values[..., span].sum() for span in self.spans.values()])

    def for_each_value(self, by_field: Float[Array, " fields"]) -> Float[Array, " state"]:
        """One number for each field, repeated over its values; or just that number, for one."""
        if len(self.fields) == 1:
            return by_field[0]
        sizes = [field.stop - field.start for field in self.fields]
        return jnp.concatenate([jnp.full(size, x) for size, x in zip(sizes, by_field, strict=True)])
