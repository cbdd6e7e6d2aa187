"""The whole state at once, for filters whose own arrays are laid out over it."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from ..covariance.targets import LowRankTarget, correlated_part
from ..files.budget import Budget
from ..filters.base import AbstractFilter
from ..filters.streaming import target_of
from ..foundation.arrays import as_float
from ..inflation.base import Chain, FixedInflation
from ..observations.interpolate import Interpolate
from ..observations.noise import DiagonalNoise
from ..observations.observation import Observation
from ..settings.options import Options
from ..state.reader import Block, State
from .method import Method
from .observe import Observed

# Copies of the ensemble, in float64, that such an analysis holds at its peak.
_COPIES = 7


def require_room(state: State, budget: Budget) -> None:
    entries = sum(field.size for field in state.fields.values()) * state.members.count
    budget.require(
        8.0 * _COPIES * entries,
        "name a filter with no patches, which streams, or analyse fewer variables (--variables)",
    )


def _collect(state: State, size: int, pick: Callable[[Block], np.ndarray | None]) -> np.ndarray:
    """(rows, state), from (rows, values, columns) of each block."""
    result = None
    for g, w in state.parts:
        block = state.read(state.groups[g].fields, state.windows[g][w])
        own = pick(block)
        assert own is not None and block.numbers is not None
        result = np.empty((len(own), size)) if result is None else result
        result[:, block.numbers[block.wet]] = own[:, block.wet]
    assert result is not None
    return result


def _coordinates(block: Block) -> np.ndarray:
    assert block.origin is not None
    plane, window = block.origin
    rows = [
        *plane.points(plane.columns(window)).T,
        *([] if block.upright is None else [block.upright]),
    ]
    return np.stack([np.broadcast_to(row, block.wet.shape) for row in rows])


def whole_filter(
    method: Method, state: State, size: int, factors: dict[str, float] | None
) -> AbstractFilter:
    """With its geometry, patterns and inflation over the state, which must be numbered."""
    assert state.numbers is not None
    filter = method.ready
    if filter is None:
        coordinates = None if method.radius is None else _collect(state, size, _coordinates).T
        patterns = None if state.patterns is None else _collect(state, size, lambda b: b.patterns)
        geometry = method.geometry(list(state.fields.values()), coordinates)
        filter = method.build(geometry, patterns=patterns)
        if patterns is not None and not correlated_part(target_of(filter)):
            filter = eqx.tree_at(target_of, filter, LowRankTarget(patterns))
    if factors is None:
        return filter
    parts = Chain(filter.inflation).parts
    fixed = np.ones(size) * np.prod(
        [np.asarray(p.factor) for p in parts if isinstance(p, FixedInflation)], 0
    )
    for name, factor in factors.items():
        fixed[state.numbers[name][state.numbers[name] >= 0]] = factor
    fixed = as_float(fixed[0] if np.ptp(fixed) == 0 else fixed)
    others = [part for part in parts if not isinstance(part, FixedInflation)]
    return eqx.tree_at(lambda f: f.inflation, filter, (*others, fixed) if others else fixed)


@dataclasses.dataclass(frozen=True)
class Lookup:
    """Puts the analysis of the whole state into blocks."""

    members: np.ndarray
    memory: np.ndarray | None

    def __call__(self, block: Block) -> None:
        assert block.numbers is not None
        block.members[:, block.wet] = self.members[:, block.numbers[block.wet]]
        if block.memory is not None and self.memory is not None:
            block.memory[block.wet] = self.memory[block.numbers[block.wet]]


def analyse_whole(
    filter: AbstractFilter,
    state: State,
    size: int,
    seen: tuple[Observed, np.ndarray, np.ndarray],
    key: PRNGKeyArray,
    options: Options,
) -> tuple[Lookup, float, float]:
    """The analysis, γ and the log-likelihood."""
    observed, values, std = seen
    if observed.apart.any() or options.stride > 1 or options.type_radius:
        raise ValueError(
            "Given members' values, --forecasts, --stride and --type-radius need a filter that "
            "streams: give it by name, with no --patch."
        )
    assert observed.cells.numbers is not None
    members = _collect(state, size, lambda block: block.members)
    memory = (
        None
        if state.memory is None
        else {"inflation": _collect(state, size, lambda b: np.array([b.memory]))[0]}
    )
    # Where levels vary, the mean column stands in for each member's own.
    excess = (observed.values - observed.sum(observed.cells.members[:, 0])).mean(0)
    operator = Interpolate(observed.cells.numbers[0, observed.indices], observed.weights)
    observation = Observation(
        values - excess, operator, DiagonalNoise(std=np.nan_to_num(std, nan=1))
    )
    prior = jax.device_put(members.astype("float32" if options.precision == "float32" else float))
    analysis = filter.analyse(prior, observation, key=key, devices=options.devices, memory=memory)
    if len(analysis.ensemble) != len(members):
        raise ValueError("A dataset keeps its members, so the filter cannot `keep` synthetic ones.")
    members += np.asarray(analysis.ensemble - prior)
    learned = analysis.memory.get("inflation")
    return (
        Lookup(members, None if learned is None else np.asarray(learned)),
        float(analysis.shrinkage),
        float(analysis.log_likelihood),
    )
