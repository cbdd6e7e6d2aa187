"""A solved analysis, ready to be applied to any block."""

import dataclasses
import functools
from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Array

from ..covariance.points import AbstractCorrection
from ..filters.base import localization_of
from ..filters.localized import radii_of
from ..filters.streaming import needs_of
from ..inflation.base import Chain
from ..inflation.evidence import Terms
from ..inflation.order import update_with_inflation
from ..localization import search
from ..localization.tiles import Network, Tile
from ..state.reader import UNSEEN, Block
from . import kernels
from .kernels import Context, Piece
from .tiling import TileBatch, flat_batches, tile_batches

# Room for this many chunks of observations near a tile is enough for all but a few tiles.
_USUAL_CHUNKS = 32


def cut(array: np.ndarray, batch: TileBatch) -> np.ndarray:
    if isinstance(batch.values, slice):
        return array.take(batch.columns.ravel(), -1)
    return array[..., batch.values[:, None], batch.columns.ravel()]


def paste(array: np.ndarray, batch: TileBatch, values: Array) -> None:
    rows = batch.values if isinstance(batch.values, slice) else batch.values[:, None]
    array[..., rows, batch.columns.ravel()] = np.asarray(values)


def piece_of(block: Block, batch: TileBatch, tile: Tile | None = None) -> Piece:
    layers = block.members, block.wet, block.patterns, block.numbers, block.slots
    return Piece._make([*(None if x is None else cut(x, batch) for x in layers), None, tile])


@dataclasses.dataclass(frozen=True)
class Reach:
    """Finds the observations near a tile."""

    places: np.ndarray
    centre: np.ndarray  # is taken from every place, which keeps more digits in float32
    scale: np.ndarray  # makes the widest taper reach equally far in every direction
    reach: float
    padded: int  # the index that stands for no observation
    tile_size: int  # the most places in a tile

    @classmethod
    def of(
        cls, context: Context, places: np.ndarray, padded: int, tile_size: int
    ) -> "Reach | None":
        localization = localization_of(context.filter)
        if localization is None:
            return None
        radii = radii_of(context.filter)  # pyright: ignore[reportArgumentType]
        widest = np.max([np.asarray(localization.per_column(r), float)[0] for r in radii], 0)
        return cls(places, places.mean(0), 1 / widest, localization.taper.reach, padded, tile_size)

    @functools.cached_property
    def finder(self) -> search.Finder:
        return search.Finder(self.places * self.scale, self.reach)

    def tile(self, batch: TileBatch, dtype: str, even_if_empty: bool) -> Tile | None:
        assert batch.nodes is not None
        nearby = [self.finder.near(nodes * self.scale)[0] for nodes in batch.nodes]
        if not even_if_empty and not any(map(len, nearby)):
            return None
        room = min(_USUAL_CHUNKS, -(-self.padded // search.CHUNK))
        near, chunks = search.as_chunks(nearby, self.padded, room)
        blend = None if batch.blend is None else batch.blend.astype(dtype)
        return Tile(None, (batch.nodes - self.centre).astype(dtype), blend, near, chunks)  # pyright: ignore[reportArgumentType]


@dataclasses.dataclass(frozen=True)
class Turn:
    """The correction by observations that are assimilated together."""

    context: Context
    correction: AbstractCorrection
    reach: Reach | None
    # For an adaptive inflation: each observation's terms of its sums, and where they are.
    evidence_terms: Terms | None = None
    network: Network | None = None
    variables: tuple[int, ...] | None = None  # the only fields that it may change, by number

    def pieces(self, block: Block, stride: int) -> Iterator[tuple[TileBatch, Piece]]:
        """Those that the correction can change."""
        if self.reach is None:
            yield from ((batch, piece_of(block, batch)) for batch in flat_batches(block))
            return
        moves_all = needs_of(self.context.filter, len(block.members)).moves_unobserved_points
        for batch in tile_batches(block, stride, self.reach.scale, self.reach.tile_size):
            # A diagonal term moves a cell that is observed, however short the radius.
            is_seen = block.slots is not None and bool((cut(block.slots, batch) < UNSEEN).any())
            tile = self.reach.tile(batch, self.context.dtype, moves_all or is_seen)
            if tile is not None:
                yield batch, piece_of(block, batch, tile)

    def move(self, block: Block, stride: int = 1) -> None:
        if self.variables is None:
            self._move_all(block, stride)
            return
        assert block.variables is not None
        # Observed values that belong to no variable are marked −1, and follow every turn.
        is_kept = ~np.isin(block.variables, [*self.variables, -1])
        if is_kept.all():
            return
        is_kept = np.broadcast_to(is_kept, block.wet.shape)
        kept = block.members[:, is_kept]
        self._move_all(block, stride)
        block.members[:, is_kept] = kept

    def _move_all(self, block: Block, stride: int) -> None:
        # The next piece is cut while the last is computed.
        waiting = None
        for batch, piece in self.pieces(block, stride):
            moved = batch, kernels.move(self.context, self.correction, piece)
            if waiting is not None:
                paste(block.members, *waiting)
            waiting = moved
        if waiting is not None:
            paste(block.members, *waiting)

    def evidence(self, block: Block, stride: int) -> np.ndarray:
        assert self.evidence_terms is not None
        sums = np.zeros((3, *block.wet.shape))
        # The last column stands for every variable past those that are observed.
        assert self.evidence_terms.counts_for is not None
        last = self.evidence_terms.counts_for.shape[1] - 1
        numbers = last if block.variables is None else np.minimum(block.variables, last)
        variables = np.broadcast_to(np.asarray(numbers, np.int32), block.wet.shape)
        for batch, piece in self.pieces(block, stride):
            inputs = self.evidence_terms, self.network, piece, cut(variables, batch)
            paste(sums, batch, kernels.evidence(self.context, *inputs))  # pyright: ignore[reportArgumentType]
        return sums


@dataclasses.dataclass(frozen=True)
class BlockInflation:
    """A chain's steps on a block's arrays, which it overwrites piece by piece."""

    chain: Chain
    block: Block

    @property
    def any_learns(self) -> bool:
        return self.block.adaptive_inflation is not None

    def prior(self, members: np.ndarray, factors: np.ndarray | None, /) -> np.ndarray:
        if factors is not None:
            self._pointwise(kernels.inflate_before, members, members, factors)
        return members

    def after(
        self, prior: np.ndarray, analysis: np.ndarray, uninflated: np.ndarray, /
    ) -> np.ndarray:
        factors = self.block.layers().get("fixed_inflation")
        if self.chain.relaxes or factors is not None or self.chain.fixed_factor() != 1:
            self._pointwise(kernels.inflate_after, analysis, prior, analysis, factors)
        return analysis

    def learn(self, factors: np.ndarray | None, evidence: np.ndarray, /) -> np.ndarray | None:
        assert factors is not None
        self._pointwise(kernels.learn, factors, factors, evidence)
        return factors

    def _pointwise(
        self, kernel: Callable[..., Array], out: np.ndarray, *arrays: np.ndarray | None
    ) -> None:
        for batch in flat_batches(self.block):
            pieces = (None if array is None else cut(array, batch) for array in arrays)
            paste(out, batch, kernel(self.chain, *pieces))


def inflate(chain: Chain, block: Block) -> None:
    """Give a block's members the inflation that comes before the analysis."""
    BlockInflation(chain, block).prior(block.members, block.adaptive_inflation)


@dataclasses.dataclass(frozen=True)
class Corrector:
    turns: list[Turn]
    inflation: Chain
    stride: int

    def __call__(self, block: Block) -> None:
        """Analyse the block's members, and bring its adaptive inflation up to date, in place."""

        def update(prior: np.ndarray) -> np.ndarray:
            # Only a relaxation reads the prior again.
            block.members = prior.copy() if self.inflation.relaxes else prior
            for turn in self.turns:
                turn.move(block, self.stride)
            return block.members

        def evidence() -> np.ndarray:
            return np.sum([turn.evidence(block, self.stride) for turn in self.turns], 0)

        steps = BlockInflation(self.inflation, block)
        update_with_inflation(steps, block.members, block.adaptive_inflation, update, evidence)
