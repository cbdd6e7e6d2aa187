"""An observation with the neighbour tables that a localized filter reads."""

import dataclasses
from collections.abc import Sequence
from typing import Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ..foundation.arrays import as_array, as_float, is_traced, round_up
from ..linalg.krylov import DENSE_LIMIT
from ..observations.observation import Observation
from ..observations.series import Cycle
from . import search
from .localization import Localization
from .tiles import Blocks, Network, Tile, Tiles

# Up to this many pairs of a point and an observation, a search would save nothing.
ALL_PAIRS_LIMIT = 2**16
# Points that differ by this share of their largest coordinate differ by rounding in float32.
_SAME_POINT = 2e-6


def is_small(size: int, count: int) -> bool:
    """Whether every observation is simply taken as a neighbour, so that any radius is allowed."""
    return size * count <= ALL_PAIRS_LIMIT and count <= DENSE_LIMIT


@final
class Neighbours(eqx.Module):
    """Tiles of the state, and tables for each distinct network of a series."""

    rows: Int[Array, "tiles places values"]
    slots: Int[Array, " state"]
    max_radius: Array
    built_for: tuple = eqx.field(static=True)
    which: Int[Array, "..."] | None = None  # the network of each cycle
    # These have a leading axis of networks.
    near: Int[Array, "networks tiles chunks width"] | None = None
    chunks: Int[Array, "networks tiles"] | None = None
    blocks: Blocks | None = None
    nearest: Int[Array, "networks observed"] | None = None  # state point, for its radius
    points: Array | None = None  # the embedded state, if the tables depend on it

    def fit(self, localization: Localization) -> Array:
        """Whether the tables were found for the points of this localization's geometry."""
        with jax.ensure_compile_time_eval():
            if self.points is None:
                return jnp.asarray(True)
            geometry = localization.geometry
            points = geometry.embed(geometry.coordinates)
            if points.shape != self.points.shape:
                return jnp.asarray(False)
            return (abs(points - self.points) <= _SAME_POINT * abs(points).max(0)).all()


@final
class PreparedObservation(Observation):
    """What `filter.prepare` gives. It can be used wherever the observation can."""

    neighbours: Neighbours

    def __init__(self, observation: Observation, neighbours: Neighbours) -> None:
        for field in dataclasses.fields(Observation):
            setattr(self, field.name, getattr(observation, field.name))
        self.neighbours = neighbours

    def at(self, cycle: Cycle) -> Self:
        one, which = super().at(cycle), self.neighbours.which
        if which is None or not which.ndim:
            return one
        return eqx.tree_at(lambda o: o.neighbours.which, one, which[cycle])

    def tiled(self, localization: Localization) -> tuple[Tiles, Network]:
        """The tiles of the whole state, and this cycle's observations."""
        tables = self.neighbours
        near, chunks, blocks, nearest = jax.tree.map(
            lambda table: table[tables.which],
            (tables.near, tables.chunks, tables.blocks, tables.nearest),
        )
        points, observed = localization.places(self, nearest)
        is_patch = tables.built_for[-1] > 1
        nodes = points[tables.rows].mean(2) if is_patch else points[tables.rows[..., 0]]
        tiles = Tiles(Tile(tables.rows, nodes, None, near, chunks), tables.slots)
        return tiles, Network(observed, blocks)


def prepare(
    localization: Localization, observation: Observation, radii: Sequence[Array], patch: int
) -> Observation:
    """Attach tables out to the largest of these radii, unless fitting ones are there already."""
    geometry = localization.geometry
    built_for = (
        type(geometry),
        geometry.periods,
        len(geometry.coordinates),
        localization.taper.reach,
        localization.varies,
        patch,
    )
    if not observation.values.size:
        return observation
    if isinstance(observation, PreparedObservation):
        tables = observation.neighbours
        if tables.built_for == built_for:
            fits = tables.fit(localization)
            # Traced points cannot be searched again; the filter's status says if they differ.
            if is_traced(fits) or fits:
                return observation
    with jax.ensure_compile_time_eval():
        neighbours = jax.tree.map(as_array, _search(localization, observation, radii, built_for))
    return PreparedObservation(observation, neighbours)


def _search(
    localization: Localization, observation: Observation, radii: Sequence[Array], built_for: tuple
) -> Neighbours:
    size, count = len(localization.geometry.coordinates), observation.values.shape[-1]
    small, patch = is_small(size, count), built_for[-1]
    limit = localization.limit
    if small and patch == 1:
        order = np.arange(size, dtype=np.int32)
        return Neighbours(order[None, :, None], order, as_float(limit), built_for)  # pyright: ignore[reportArgumentType]

    points, observed = localization.embedded(observation)
    if is_traced(points, observed):
        raise ValueError(
            "Neighbours cannot be found from traced coordinates: call "
            "`observations = filter.prepare(observations)` outside jit, vmap and grad."
        )
    extent = limit
    if localization.max_radius is None:
        if is_traced(radii):
            raise ValueError(
                "The radius is being tuned or batched, so state how large it may grow: "
                "Localization(..., max_radius=...)."
            )
        extent = np.max([localization.per_axis(radius).max(0) for radius in radii], 0)
        limit = np.inf if small else extent
    scale = 1 / np.asarray(localization.per_column(as_float(extent)), float)[0]
    points, observed = np.asarray(points, float), np.asarray(observed, float)
    networks, which = observed[None], np.int32(0)
    if observed.ndim == 3:
        networks, which = np.unique(observed, axis=0, return_inverse=True)
        which = which.ravel().astype(np.int32)
    tables = {}
    searched_points = as_float(points)
    if localization.varies and observation.locations is not None:
        from scipy.spatial import KDTree

        tables["nearest"] = KDTree(points).query(networks)[1].astype(np.int32)
    points, networks, reach = points * scale, networks * scale, localization.taper.reach

    if patch > 1:
        groups = search.cut_into_patches(points, patch)
    else:
        groups = np.arange(size)[:, None] if localization.varies else search.group_by_place(points)
    centres = points[groups].mean(1)
    tiled = search.cut_into_tiles(
        centres, min(search.TILE if patch == 1 else search.TILE // 4, len(groups))
    )
    if not small:
        finders = [search.Finder(network, reach) for network in networks]
        lists = [finder.near(centres[own])[0] for finder in finders for own in tiled]
        if np.mean([len(found) for found in lists]) < 0.8 * count:
            for name, table in zip(("near", "chunks"), search.as_chunks(lists, count), strict=True):
                tables[name] = table.reshape(len(networks), len(tiled), *table.shape[1:])
    if count > DENSE_LIMIT:
        each = [search.find_blocks(network, reach) for network in networks]
        strips = max(len(blocks.strip_rows) for blocks in each)
        each = [search.with_strips(blocks, strips) for blocks in each]
        tables["blocks"] = jax.tree.map(lambda *parts: np.stack(parts), *each)
    if len(networks) > 8:
        # Their number is rounded up too, so that similar series share one compiled kernel.
        room = round_up(len(networks), 32)
        tables = jax.tree.map(lambda table: np.resize(table, (room, *table.shape[1:])), tables)
    tables["points"] = searched_points
    rows = groups[tiled].astype(np.int32)
    slots = search.slots_of(rows, size)
    return Neighbours(rows, slots, as_float(limit), built_for, jnp.asarray(which), **tables)  # pyright: ignore[reportArgumentType]
