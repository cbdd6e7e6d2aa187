"""The solve among the observations, from their cells alone."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree
from numpy.typing import DTypeLike

from ..covariance.fit import Sums
from ..files.budget import Budget, release
from ..filters.localized import AbstractLocalFilter
from ..filters.streaming import Outcome
from ..foundation.arrays import cast, round_up
from ..foundation.status import AssimilationError
from ..inflation.base import Chain, FixedInflation
from ..linalg.krylov import DENSE_LIMIT, Estimate
from ..localization import search
from ..localization.tiles import Network
from ..observations.interpolate import Interpolate
from ..observations.noise import DiagonalNoise
from ..observations.observation import Observation
from ..state.reader import UNSEEN, Block
from . import kernels
from .corrector import Corrector, Reach, Stage
from .kernels import Context, Piece
from .observe import Observed

_ADVICE = (
    "raise --memory, merge observations with --superob, or use fewer members or a local filter"
)


class Batch(NamedTuple):
    """Observations that are assimilated together."""

    context: Context
    values: np.ndarray  # NaN for the others


class Solved(NamedTuple):
    corrector: Corrector
    shrinkage: float
    log_likelihood: Callable[[], float]


def at_observations(observed: Observed, chosen: np.ndarray, values: np.ndarray) -> Block:
    """Observed values as points of the state, which a correction can move like any others."""
    cells, places = observed.cells, observed.places[chosen]
    block = Block(values[:, None, chosen], np.ones((1, len(places)), bool), places)
    if cells.upright is not None:
        block.places, block.upright = places[:, :-1], places[None, :, -1]
    if cells.patterns is not None:
        block.patterns = observed.sum(cells.patterns[:, 0])[:, None, chosen]
    block.slots = np.full(block.wet.shape, UNSEEN, np.int32)
    # Synthetic members have no noise here.
    block.numbers = None if cells.numbers is None else np.full(block.wet.shape, -1, np.int32)
    if cells.memory is not None:
        block.memory = observed.sum(cells.memory)[:, chosen]
        block.memory[block.memory <= 0] = cells.memory.mean()
    return block


@dataclasses.dataclass(frozen=True)
class Solver:
    observed: Observed
    std: np.ndarray
    sums: PyTree
    budget: Budget

    def __call__(self, batches: list[Batch], stride: int, likelihood: bool) -> Solved:
        """Each batch meets the members as the batches before it left them."""
        observed, stages = self.observed, []
        later: list[Estimate | Callable[[], Estimate]] = []
        parts = Chain(batches[0].context.filter.inflation).parts
        corrector = Corrector(
            stages, Chain(tuple(p for p in parts if not isinstance(p, FixedInflation))), stride
        )
        cells, values = self._inflated(corrector)
        shrinkage = 0.0
        for place, batch in enumerate(batches):
            outcome, reach, network = self._solve(batch, cells, values, likelihood)
            testimony = (
                None
                if cells.memory is None
                else (self._testimony(batch), network and Network(network.places, None))
            )
            stages.append(Stage(batch.context, outcome.correction, reach, testimony))
            later.append(outcome.likelihood or eqx.Partial(self._likelihood, batch, cells, values))
            shrinkage = float(outcome.shrinkage)
            if place + 1 < len(batches):
                block = at_observations(observed, np.arange(len(self.std)), values)
                stages[-1].move(block)
                values = block.members[:, 0]

        def log_likelihood() -> float:
            with jax.enable_x64(True):
                estimates = [own() if callable(own) else own for own in later]
            if not all(bool(own.converged) for own in estimates):
                warnings.warn(
                    "The estimate of the log-likelihood did not converge; the analysis does not "
                    "depend on it.",
                    stacklevel=1,
                )
            return sum(float(own.value) for own in estimates)

        return Solved(corrector, shrinkage, log_likelihood)

    def _likelihood(self, batch: Batch, cells: Block, values: np.ndarray) -> Estimate:
        return self._solve(batch, cells, values, True)[0].likelihood

    def _inflated(self, corrector: Corrector) -> tuple[Block, np.ndarray]:
        observed, cells = self.observed, self.observed.cells
        if cells.memory is None:
            return cells, observed.values
        inflated = dataclasses.replace(cells, members=cells.members.astype(float))
        apart = at_observations(observed, np.flatnonzero(observed.apart), observed.values)
        corrector.inflate(inflated)
        corrector.inflate(apart)
        values = observed.values + observed.sum(inflated.members[:, 0] - cells.members[:, 0])
        values[:, observed.apart] = apart.members[:, 0]
        return inflated, values

    def _testimony(self, batch: Batch) -> jax.Array:
        values, present = self.observed.values, ~np.isnan(batch.values)
        terms = np.stack(
            [(batch.values - values.mean(0)) ** 2, values.var(0, ddof=1), self.std**2], 1
        )
        terms = np.where(present[:, None], terms / self.std[:, None] ** 2, 0)
        return jax.device_put(_padded(terms.T, _room(len(terms)), batch.context.dtype).T)

    def _solve(
        self, batch: Batch, cells: Block, values: np.ndarray, likelihood: bool
    ) -> tuple[Outcome, Reach | None, Network | None]:
        observed, (context, targets) = self.observed, batch
        dtype, count, size = context.dtype, _room(len(targets)), _room(cells.wet.size)
        self._require_room(context, count, size, likelihood)
        reach, network = Reach.of(context, observed.places, count), None
        if reach is not None:
            is_tapered = likelihood or not isinstance(context.filter, AbstractLocalFilter)
            blocks = (
                search.find_blocks(observed.places * reach.scale, reach.reach, count)
                if count > DENSE_LIMIT and is_tapered
                else None
            )
            # The matrix is kept if it fits, and else computed anew for each product.
            entries = blocks.strip_columns.size * blocks.order.shape[1] if blocks else 0
            spare = self._require_room(context, count, size, likelihood, entries / 8)
            stored = entries * np.dtype(dtype).itemsize <= min(spare, 8e9)
            network = Network(
                _padded((observed.places - reach.centre).T, count, dtype).T,
                blocks,
                2**40 if stored else 0,
            )
        # Means come out in float64, so a small spread about a large value keeps its digits.
        mean = values.mean(0)
        layers = (
            None if x is None else _padded(x, size, dtype if x.dtype.kind == "f" else x.dtype)
            for x in (cells.patterns, cells.numbers)
        )
        wet = _padded(cells.wet, size, cells.wet.dtype)
        piece = jax.device_put(
            Piece(_padded(cells.members - cells.members[0], size, dtype), wet, *layers),
            may_alias=False,
        )
        centred = jax.device_put(_padded(values - mean, count, dtype), may_alias=False)
        present = ~np.isnan(targets)
        with warnings.catch_warnings(action="ignore"):
            observation = Observation(
                _padded(targets - mean, count, dtype, np.nan),
                Interpolate(
                    _padded(observed.indices.T, count, np.int32).T,
                    _padded(observed.weights.T, count, dtype).T,
                ),
                DiagonalNoise(std=_padded(np.where(present, self.std, 1), count, dtype, 1)),
            )
        sums = self.sums
        if sums is None:
            sums = Sums(np.zeros((len(values),) * 2), *np.ones(3))  # pyright: ignore[reportArgumentType]
        sums = cast(jax.tree.map(np.asarray, sums), dtype)
        inputs, kernel = (
            ((context, observation, sums, network), piece, centred, likelihood),
            kernels.solve,
        )
        if centred.nbytes > self.budget.total / 500:
            # What the compiler leaves behind would otherwise count toward the peak.
            kernel = kernel.lower(*inputs).compile()  # pyright: ignore[reportFunctionMemberAccess]
            release()
        outcome = kernel(*inputs)
        if not outcome.converged:
            raise AssimilationError("The iteration of the analysis did not converge.")
        return outcome, reach, network

    def _require_room(
        self, context: Context, count: int, size: int, likelihood: bool, tables: float = 0
    ) -> float:
        cells, filter = self.observed.cells, context.filter
        members, item = len(cells.members), np.dtype(context.dtype).itemsize
        synthetic = getattr(filter, "synthetic", 0)
        extra = (0 if cells.patterns is None else len(cells.patterns)) + (
            5 * members if synthetic is None else synthetic
        )
        needed = (size + count) * 3 * (members + extra)
        if likelihood or not isinstance(filter, AbstractLocalFilter):
            # The iteration's vectors, and the preconditioner's rows.
            needed += count * (9 * (members + extra) + 210) + 4 * min(count, DENSE_LIMIT) ** 2
        return self.budget.require_on_device(
            tables + item * (needed + 4 * (members + extra) ** 2), _ADVICE
        )


def _room(count: int) -> int:
    return round_up(count, 32)


def _padded(array: np.ndarray, size: int, dtype: DTypeLike, fill: float = 0) -> PyTree:
    result = np.full((*array.shape[:-1], size), fill, dtype)
    result[..., : array.shape[-1]] = array
    return result
