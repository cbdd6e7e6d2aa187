"""A solved analysis, ready to be applied to any block."""

import dataclasses
import functools
from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Array

from ..covariance.points import AbstractCorrection
from ..filters.localized import radii_of
from ..inflation.base import Chain
from ..localization import search
from ..localization.tiles import Network, Tile
from ..state.reader import Block
from . import kernels
from .kernels import Context, Piece
from .tiling import Batch, flat_batches, tile_batches


def cut(array: np.ndarray, batch: Batch) -> np.ndarray:
    if isinstance(batch.values, slice):
        return array.take(batch.columns.ravel(), -1)
    return array[..., batch.values[:, None], batch.columns.ravel()]


def paste(array: np.ndarray, batch: Batch, values: Array) -> None:
    rows = batch.values if isinstance(batch.values, slice) else batch.values[:, None]
    array[..., rows, batch.columns.ravel()] = np.asarray(values)


def piece_of(block: Block, batch: Batch, tile: Tile | None = None) -> Piece:
    layers = block.members, block.wet, block.patterns, block.numbers, block.slots
    return Piece._make([*(None if x is None else cut(x, batch) for x in layers), tile])


def pointwise(
    kernel: Callable[..., Array], block: Block, out: np.ndarray, *arrays: np.ndarray
) -> None:
    for batch in flat_batches(block):
        paste(out, batch, kernel(*(cut(array, batch) for array in arrays)))


@dataclasses.dataclass(frozen=True)
class Reach:
    """Finds the observations near a tile."""

    places: np.ndarray
    centre: np.ndarray  # is taken from every place, which keeps more digits in float32
    scale: np.ndarray
    reach: float
    padded: int  # the index that stands for no observation

    @classmethod
    def of(cls, context: Context, places: np.ndarray, padded: int) -> "Reach | None":
        localization = getattr(context.filter, "localization", None)
        if localization is None:
            return None
        radii = [np.asarray(localization.per_column(r), float)[0] for r in radii_of(context.filter)]  # pyright: ignore[reportArgumentType]
        return cls(places, places.mean(0), 1 / np.max(radii, 0), localization.taper.reach, padded)

    @functools.cached_property
    def finder(self) -> search.Finder:
        return search.Finder(self.places * self.scale, self.reach)

    def tile(self, batch: Batch, dtype: str) -> Tile | None:
        assert batch.nodes is not None
        lists = [self.finder.near(nodes * self.scale)[0] for nodes in batch.nodes]
        if not any(map(len, lists)):
            return None
        # Room for all, or for so many that few tiles need a second kernel.
        near, chunks = search.as_chunks(
            lists, self.padded, min(32, -(-self.padded // search.CHUNK))
        )
        blend = None if batch.blend is None else batch.blend.astype(dtype)
        return Tile(None, (batch.nodes - self.centre).astype(dtype), blend, near, chunks)  # pyright: ignore[reportArgumentType]


@dataclasses.dataclass(frozen=True)
class Stage:
    """The correction by the observations that share a radius."""

    context: Context
    correction: AbstractCorrection
    reach: Reach | None
    testimony: tuple[Array, Network | None] | None  # for an adaptive inflation

    def pieces(self, block: Block, stride: int) -> Iterator[tuple[Batch, Piece]]:
        if self.reach is None:
            yield from ((batch, piece_of(block, batch)) for batch in flat_batches(block))
            return
        for batch in tile_batches(block, stride, self.reach.scale):
            tile = self.reach.tile(batch, self.context.dtype)
            # A rotation turns the anomalies even where nothing is observed.
            seen = (
                block.slots is not None and (cut(block.slots, batch) < np.iinfo(np.int32).max).any()
            )
            if tile is None and (getattr(self.context.filter, "rotate", False) or seen):
                assert batch.nodes is not None
                tile = self.reach.tile(
                    batch._replace(
                        nodes=np.broadcast_to(self.reach.places[0], np.shape(batch.nodes))
                    ),
                    self.context.dtype,
                )
                assert tile is not None and tile.chunks is not None
                tile = tile._replace(
                    near=np.full_like(tile.near, self.reach.padded), chunks=0 * tile.chunks
                )
            if tile is not None:
                yield batch, piece_of(block, batch, tile)

    def move(self, block: Block, stride: int = 1) -> None:
        # The next piece is cut while the last is computed.
        waiting = None
        for batch, piece in self.pieces(block, stride):
            moved = batch, kernels.move(self.context, self.correction, piece)
            if waiting is not None:
                paste(block.members, *waiting)
            waiting = moved
        if waiting is not None:
            paste(block.members, *waiting)


@dataclasses.dataclass(frozen=True)
class Corrector:
    stages: list[Stage]
    chain: Chain  # without a fixed inflation
    stride: int

    def inflate(self, block: Block) -> None:
        if block.memory is not None:
            pointwise(
                functools.partial(kernels.inflate, self.chain),
                block,
                block.members,
                block.members,
                block.memory,
            )

    def __call__(self, block: Block) -> None:
        """Analyse the block's members, and bring its memory up to date, in place."""
        self.inflate(block)
        relaxes = any(not part.learns for part in self.chain.parts)
        before = block.members.copy() if relaxes else None
        for stage in self.stages:
            stage.move(block, self.stride)
        if before is not None:
            pointwise(
                functools.partial(kernels.relax, self.chain),
                block,
                block.members,
                before,
                block.members,
            )
        if block.memory is not None:
            total = np.zeros((3, *block.wet.shape))
            for stage in self.stages:
                own = np.zeros_like(total)
                for batch, piece in stage.pieces(block, self.stride):
                    paste(own, batch, kernels.weigh(stage.context, stage.testimony, piece))  # pyright: ignore[reportArgumentType]
                total += own
            pointwise(
                functools.partial(kernels.learn, self.chain),
                block,
                block.memory,
                block.memory,
                total,
            )
