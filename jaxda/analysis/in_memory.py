"""Solving for the whole state at once, for a filter that cannot take it a window at a time."""

import dataclasses

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from ..files.budget import Budget
from ..filters.base import AbstractFilter, first_memory
from ..inflation.adaptive import with_variables
from ..settings.filter_settings import FilterSettings
from ..settings.options import Options
from ..state.fields import StateFields
from ..state.members import Members
from ..state.opening import OpenedEnsemble
from ..state.reader import Block, StateReader, wet_cells
from ..state.space import Origin, StateSpace, origin_of
from .method import with_fixed_factors
from .observe import Observed
from .patterns import PatternReader, open_snapshots
from .solve import SolverResult
from .tiling import TILE_SIZES, side_of

# Copies of the ensemble, in float64, that such an analysis holds at its peak.
_COPIES = 7
# Bytes for each cell of a `StateSpace`, with what it takes to build one.
_SPACE_BYTES = 64


def require_room(reader: StateReader, budget: Budget) -> None:
    needed = 8.0 * _COPIES * reader.fields.cell_count * reader.members.count
    budget.require(
        needed,
        "name a filter with no patches, which streams, or analyse fewer variables (--variables)",
    )


def space_of(ensemble: OpenedEnsemble, fields: StateFields, budget: Budget) -> StateSpace:
    """Of an ensemble that need not fit in memory."""
    budget.require(_SPACE_BYTES * fields.cell_count, "give the filter by name, or raise --memory")
    windows, _ = budget.plan(fields.groups, 2 * ensemble.members.count, side_of(1, TILE_SIZES[0]))
    reader = StateReader(ensemble.members, fields, windows)
    reader = reader.numbered(wet_cells(reader, part) for part in reader.parts)
    return StateSpace(Origin(ensemble, reader))


def filter_on(
    space: StateSpace,
    chosen: FilterSettings | AbstractFilter,
    factors: dict[str, float] | None,
    options: Options,
    max_radius: float | tuple[float, ...] | None = None,
) -> AbstractFilter:
    """The filter with its geometry, patterns and inflation laid out over the flat state."""
    if isinstance(chosen, AbstractFilter):
        return with_fixed_factors(_knowing_variables(chosen, space), factors, space)
    snapshots = None
    if options.snapshots is not None:
        snapshots = flat_states(
            space, open_snapshots(options.snapshots, origin_of(space).ensemble, options)
        )
    return with_fixed_factors(chosen.build(space, snapshots, max_radius=max_radius), factors, space)


def _knowing_variables(filter: AbstractFilter, space: StateSpace) -> AbstractFilter:
    return eqx.tree_at(lambda f: f.inflation, filter, with_variables(filter.inflation, space.spans))


def flat_states(space: StateSpace, states: Members) -> np.ndarray:
    """(states, state), of the members or of other states on their grid."""
    reader = origin_of(space).reader

    def values_of(block: Block) -> np.ndarray:
        assert block.origin is not None
        plane, window = block.origin
        fields = [field for field in reader.fields.all if field.plane is plane]
        return np.concatenate([reader.values(field, window, states) for field in fields], 1)

    return reader.collect(values_of)


def flat_memory(reader: StateReader, patterns: PatternReader | None) -> dict[str, np.ndarray]:
    """What an earlier analysis left, over the flat state. The reader must be numbered."""
    memory = {}
    if reader.adaptive_inflation is not None:
        memory["inflation"] = reader.collect(lambda b: b.layers()["adaptive_inflation"][None])[0]
    if patterns is None:
        return memory
    for entry in patterns.memory.entries:

        def stored_rows(block: Block, name: str = entry.name) -> np.ndarray:
            assert block.origin is not None
            plane, window = block.origin
            fields = [field for field in reader.fields.all if field.plane is plane]
            return np.concatenate(
                [patterns.stored[name].read(reader, f, window) for f in fields], 1
            )

        memory[entry.name] = reader.collect(stored_rows).reshape(*entry.shape, -1)
    return memory | patterns.memory.numbers


@dataclasses.dataclass(frozen=True)
class Lookup:
    """Puts the analysis of the whole state into blocks."""

    members: np.ndarray
    adaptive_inflation: np.ndarray | None

    def __call__(self, block: Block) -> None:
        assert block.numbers is not None
        numbers = block.numbers[block.wet]
        block.members[:, block.wet] = self.members[:, numbers]
        if block.adaptive_inflation is not None and self.adaptive_inflation is not None:
            block.adaptive_inflation[block.wet] = self.adaptive_inflation[numbers]


def solve_in_memory(
    filter: AbstractFilter,
    space: StateSpace,
    memory: dict[str, np.ndarray],
    observed: Observed,
    values_and_std: tuple[np.ndarray, np.ndarray],
    key: PRNGKeyArray,
    options: Options,
) -> SolverResult:
    """It is the filter's own `analyse`, as on any array."""
    if observed.apart.any() or options.stride > 1 or options.type_radius:
        raise ValueError(
            "Given members' values, --forecasts, --stride and --type-radius need a filter that "
            "streams: a built-in one, with no --patch."
        )
    members = flat_states(space, origin_of(space).reader.members)
    prior = jax.device_put(members.astype("float32" if options.precision == "float32" else float))
    analysis = filter.analyse(
        prior,
        observed.on_flat_state(*values_and_std),
        key=key,
        devices=options.devices,
        memory=first_memory(filter, prior) | memory,
    )
    if len(analysis.ensemble) != len(members):
        raise ValueError("A dataset keeps its members, so the filter cannot `keep` synthetic ones.")
    members += np.asarray(analysis.ensemble - prior)
    learned = analysis.memory.get("inflation")
    lookup = Lookup(members, None if learned is None else np.asarray(learned))
    log_likelihood = float(analysis.log_likelihood)
    return SolverResult(lookup, float(analysis.shrinkage), lambda: log_likelihood)
