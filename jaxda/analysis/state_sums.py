"""Passes over the whole state, for the filters that need one before they solve."""

import jax
import numpy as np
from jaxtyping import PyTree

from ..covariance.estimators import FixedShrinkage
from ..covariance.fit import Sums
from ..covariance.targets import IdentityTarget
from ..files.budget import Budget
from ..files.workers import Workers
from ..filters.reduced_space import ReducedSpaceEnKF
from ..filters.streaming import estimator_of, target_of
from ..inflation.base import Chain
from ..state.reader import Part, StateReader, wet_cells
from . import kernels
from .corrector import cut, inflate, piece_of
from .kernels import Context
from .patterns import PatternReader
from .tiling import flat_batches

# Bytes for each cell while the numbers are made, and for as long as they are kept.
_NUMBERING_BYTES, _NUMBER_BYTES = 14, 4


def numbered(reader: StateReader, workers: Workers, budget: Budget) -> StateReader:
    """With each value's place in the flat state."""
    cells = reader.fields.cell_count
    advice = "raise --memory, or use a filter with no synthetic members"
    budget.require(_NUMBERING_BYTES * cells, advice)
    budget.held += _NUMBER_BYTES * cells
    with workers.stage("survey"):
        return reader.numbered(workers.map(wet_cells, reader.members_only(), reader.parts))


def filter_sums(
    reader: StateReader, context: Context, patterns: PatternReader | None, workers: Workers
) -> PyTree:
    """What the filter's estimator needs of the whole state; None if it has no estimator."""
    filter = context.filter
    estimator = estimator_of(filter)
    if estimator is None:
        return None
    needs_pass = isinstance(filter, ReducedSpaceEnKF) or isinstance(
        target_of(filter), IdentityTarget
    )
    if isinstance(estimator, FixedShrinkage) and not needs_pass:
        return _known_sums(reader.members.count, patterns)
    with workers.stage("survey"):
        return _total(list(workers.map(_sums_of_part, (reader, context), reader.parts)))


def _known_sums(members: int, patterns: PatternReader | None) -> Sums:
    """A fixed γ needs only the ratio of the ensemble's trace to the target's.

    That is 1 for the ensemble's own variances. Patterns were scaled to make it 1 in every field
    where they are not 0.
    """
    trace = target_trace = np.ones(())
    if patterns is not None and patterns.sums is not None:
        sums = patterns.sums
        has_spread = np.asarray(sums.variances) > 0
        trace = np.sum(sums.sizes, where=has_spread)
        target_trace = np.sum(sums.sizes, where=has_spread & (np.sum(sums.traces, 0) > 0))
    return Sums(np.zeros((members, members)), np.ones(()), trace, target_trace)  # pyright: ignore[reportArgumentType]


def _total(parts: list[PyTree]) -> PyTree:
    parts = [part for part in parts if part is not None]
    if not parts:
        return None
    return jax.tree.map(lambda *values: sum(np.asarray(x, float) for x in values), *parts)


def _sums_of_part(shared: tuple[StateReader, Context], part: Part) -> PyTree:
    reader, context = shared
    block = reader.read_part(part)
    inflate(Chain(context.filter.inflation), block)
    standardise = block.layers().get("standardise")
    sums = []
    for batch in flat_batches(block):
        # The last column repeats to fill a batch, and must count once.
        is_new = np.diff(batch.columns[0], prepend=-1) > 0
        piece = piece_of(block, batch)
        piece = piece._replace(
            wet=piece.wet & is_new,
            patterns=None if piece.patterns is None else piece.patterns * is_new,
            standardise=None if standardise is None else cut(standardise, batch),
        )
        sums.append(kernels.sums(context, piece))
    return _total(sums)
