"""The solve among the observations, from their cells alone."""

import dataclasses
import functools
import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree
from numpy.typing import DTypeLike

from ..files.budget import Budget, release
from ..filters.streaming import Outcome, needs_of
from ..foundation.arrays import cast, round_up
from ..foundation.status import AssimilationError
from ..inflation.base import Chain
from ..inflation.evidence import Terms, evidence_terms, variables_taught
from ..linalg.krylov import DENSE_LIMIT, Estimate
from ..localization import search
from ..localization.tiles import Network
from ..observations.interpolate import Interpolate
from ..observations.noise import DiagonalNoise
from ..observations.observation import Observation
from ..state.reader import Block
from . import kernels
from .corrector import Corrector, Reach, Turn, inflate
from .kernels import Context, Piece
from .observe import Observed

_ADVICE = (
    "raise --memory, merge observations with --superob, or use fewer members or a local filter"
)
# Counts of observations and cells are rounded up to this, so that similar ones share a kernel.
_GRAIN = 32
# Measured: the copies of each member's values that a solve holds; those that an iteration adds;
# and the numbers in each observation's rows of its preconditioner.
_COPIES, _ITERATION_COPIES, _PRECONDITIONER_ROWS = 3, 9, 210
_LARGEST_STORED_MATRIX = 8e9  # bytes
# A solve whose observed values take more than this share of the budget counts as large.
_LARGE_SHARE = 1 / 500


class Selection(NamedTuple):
    """Observations that are assimilated together."""

    context: Context
    values: np.ndarray  # NaN for the others
    variables: tuple[int, ...] | None = None  # the only fields that they may change, by number


class SolverResult(NamedTuple):
    correct: Callable[[Block], None]
    shrinkage: float
    log_likelihood: Callable[[], float]  # computed when it is first asked for


@dataclasses.dataclass(frozen=True)
class Solver:
    observed: Observed
    std: np.ndarray
    sums: PyTree  # the filter's own, over the whole state
    budget: Budget
    tile_size: int

    def __call__(self, selections: list[Selection], stride: int, likelihood: bool) -> SolverResult:
        """Each selection meets the members as those before it left them."""
        inflation = Chain(selections[0].context.filter.inflation)
        current = self._inflated(inflation)
        turns: list[Turn] = []
        estimates: list[Callable[[], Estimate]] = []
        shrinkage = 0.0
        for selection in selections:
            if turns:
                current = current.changed_by(turns[-1].move)
            outcome, turn = self._solve(selection, current, likelihood)
            if current.cells.adaptive_inflation is not None:
                terms = self._evidence_terms(selection, selections)
                turn = dataclasses.replace(turn, evidence_terms=terms)
            turns.append(turn)
            estimates.append(
                functools.partial(self._likelihood, outcome.likelihood, selection, current)
            )
            shrinkage = float(outcome.shrinkage)
        corrector = Corrector(turns, inflation, stride)
        return SolverResult(corrector, shrinkage, functools.partial(_total_likelihood, estimates))

    def analysed_mean(self, selections: list[Selection]) -> np.ndarray:
        """At the observations, without correcting the rest of the state."""
        current = self._inflated(Chain(selections[0].context.filter.inflation))
        for selection in selections:
            _, turn = self._solve(selection, current, False)
            current = current.changed_by(turn.move)
        return current.values.mean(0)

    def _inflated(self, inflation: Chain) -> Observed:
        if self.observed.cells.adaptive_inflation is None:
            return self.observed
        return self.observed.changed_by(functools.partial(inflate, inflation))

    def _likelihood(
        self, known: Estimate | None, selection: Selection, current: Observed
    ) -> Estimate:
        return known or self._solve(selection, current, True)[0].likelihood

    def _solve(
        self, selection: Selection, current: Observed, likelihood: bool
    ) -> tuple[Outcome, Turn]:
        context = selection.context
        count = round_up(len(self.std), _GRAIN)
        self._require_room(context, likelihood)
        reach = Reach.of(context, current.places, count, self.tile_size)
        network = None if reach is None else self._network(context, reach, likelihood)
        # Means come out in float64, so a small spread about a large value keeps its digits.
        mean = current.values.mean(0)
        anomalies = _padded(current.values - mean, count, context.dtype)
        observation = self._observation(selection.values - mean, count, context.dtype)
        sums = cast(jax.tree.map(np.asarray, self.sums), context.dtype)
        piece = _piece(current.cells, context.dtype)
        piece, anomalies = jax.device_put((piece, anomalies), may_alias=False)
        inputs = (context, observation, sums, network), piece, anomalies, likelihood
        with warnings.catch_warnings():
            # The kernel takes over what it can of its inputs; JAX warns of the rest.
            warnings.filterwarnings("ignore", "Some donated buffers")
            kernel = kernels.solve
            if anomalies.nbytes > _LARGE_SHARE * self.budget.total:
                # What the compiler leaves behind would otherwise count toward the peak.
                kernel = kernel.lower(*inputs).compile()  # pyright: ignore[reportFunctionMemberAccess]
                release()
            outcome = kernel(*inputs)
        if not outcome.converged:
            raise AssimilationError("The iteration of the analysis did not converge.")
        turn = Turn(context, outcome.correction, reach, variables=selection.variables)
        if current.cells.adaptive_inflation is not None:
            places = network and Network(network.places, None)
            turn = dataclasses.replace(turn, network=places)
        return outcome, turn

    def _observation(self, departures: np.ndarray, count: int, dtype: str) -> Observation:
        operator = self.observed.operator
        std = np.where(np.isnan(departures), 1, self.std)
        return Observation(
            _padded(departures, count, dtype, np.nan),
            Interpolate(
                _padded(np.asarray(operator.indices).T, count, np.int32).T,
                _padded(np.asarray(operator.weights).T, count, dtype).T,
            ),
            DiagonalNoise(std=_padded(std, count, dtype, 1)),
        )

    def _network(self, context: Context, reach: Reach, likelihood: bool) -> Network:
        places, blocks, entries = self.observed.places, None, 0
        if reach.padded > DENSE_LIMIT and self._iterates(context, likelihood):
            blocks = search.find_blocks(places * reach.scale, reach.reach, reach.padded)
            entries = blocks.strip_columns.size * blocks.order.shape[1]
        # The matrix is kept if it fits, and else computed anew for each product.
        spare = self._require_room(context, likelihood, table_bytes=entries / 8)
        is_stored = entries * np.dtype(context.dtype).itemsize <= min(spare, _LARGEST_STORED_MATRIX)
        centred = _padded((places - reach.centre).T, reach.padded, context.dtype).T
        return Network(centred, blocks, sys.maxsize if is_stored else 0)

    def _evidence_terms(self, selection: Selection, selections: list[Selection]) -> Terms:
        count = round_up(len(self.std), _GRAIN)
        forecast = self.observed.values
        present = ~np.isnan(selection.values)
        departure = selection.values - forecast.mean(0)
        terms = evidence_terms(departure, forecast.var(0, ddof=1), self.std**2, present)  # pyright: ignore[reportArgumentType]
        in_any_turn = np.any([~np.isnan(other.values) for other in selections], 0)
        counts_for = variables_taught(self._variables_observed(), in_any_turn)  # pyright: ignore[reportArgumentType]
        padded_terms = _padded(np.asarray(terms).T, count, selection.context.dtype).T
        return jax.device_put(Terms(padded_terms, _padded(np.asarray(counts_for).T, count, bool).T))

    def _variables_observed(self) -> np.ndarray:
        """(observed, variables), up to the last that is observed and for one more, which is not."""
        cells, operator = self.observed.cells, self.observed.operator
        assert cells.variables is not None
        variables = cells.variables[0, np.asarray(operator.indices)[:, 0]]
        variables[~np.asarray(operator.weights).any(1)] = -1
        return variables[:, None] == np.arange(variables.max() + 2)

    def _iterates(self, context: Context, likelihood: bool) -> bool:
        members = len(self.observed.values)
        return likelihood or needs_of(context.filter, members).solves_among_observations

    def _require_room(self, context: Context, likelihood: bool, table_bytes: float = 0) -> float:
        """What is left of the budget beside the solve."""
        cells = self.observed.cells
        count, members = round_up(len(self.std), _GRAIN), len(cells.members)
        rows = members + sum(context.ranks) + needs_of(context.filter, members).synthetic_members
        numbers = (round_up(cells.wet.size, _GRAIN) + count) * _COPIES * rows + 4 * rows**2
        if self._iterates(context, likelihood):
            numbers += count * (_ITERATION_COPIES * rows + _PRECONDITIONER_ROWS)
            numbers += 4 * min(count, DENSE_LIMIT) ** 2
        needed = table_bytes + np.dtype(context.dtype).itemsize * numbers
        return self.budget.require_on_device(needed, _ADVICE)


def _total_likelihood(estimates: list[Callable[[], Estimate]]) -> float:
    with jax.enable_x64(True):
        values = [estimate() for estimate in estimates]
    if not all(bool(value.converged) for value in values):
        warnings.warn(
            "The estimate of the log-likelihood did not converge; the analysis does not depend "
            "on it.",
            stacklevel=1,
        )
    return sum(float(value.value) for value in values)


def _piece(cells: Block, dtype: str) -> Piece:
    """The first member is taken from all, which leaves the anomalies and keeps their digits."""
    size = round_up(cells.wet.size, _GRAIN)
    return Piece(
        _padded(cells.members - cells.members[0], size, dtype),
        _padded(cells.wet, size, bool),
        None if cells.patterns is None else _padded(cells.patterns, size, dtype),
        None if cells.numbers is None else _padded(cells.numbers, size, cells.numbers.dtype),
    )


def _padded(array: np.ndarray, size: int, dtype: DTypeLike, fill: float = 0) -> PyTree:
    result = np.full((*array.shape[:-1], size), fill, dtype)
    result[..., : array.shape[-1]] = array
    return result
