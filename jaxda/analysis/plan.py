"""Opening an analysis: what its headers and observations say, and what it will need."""

import contextlib
import dataclasses
from collections.abc import Mapping, Sequence
from typing import TypeVar

import jax
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from ..files.budget import Budget
from ..files.workers import Workers
from ..filters.base import AbstractFilter, localization_of
from ..filters.streaming import AbstractStreamingFilter
from ..formats.source import Source
from ..foundation.names import several
from ..grids.axis import column_key, numbers
from ..grids.describe import resolve
from ..inflation.base import Chain
from ..observations import guards
from ..observations.matching import matches
from ..observations.rows import Rows, as_rows, read_all, source_names
from ..observations.superob import merge_keys
from ..settings.filter_settings import FilterSettings
from ..settings.options import Options
from ..state.fields import StateFields
from ..state.members import Members
from ..state.opening import OpenedEnsemble, catalog_of, open_ensemble, table_axes
from ..state.reader import StateReader
from ..state.vertical import VerticalCoordinate
from . import in_memory, method
from .bias import Biases, open_biases
from .forecasts import open_forecasts, require_within
from .limits import Limits, limits_of
from .patterns import PatternReader, open_patterns
from .remembered import starting_inflation, stored_biases
from .tiling import TILE_SIZES, places_in_tile, side_of

Value = TypeVar("Value")

# So many rows show whether a column holds numbers.
_HEAD_ROWS = 100
# Working arrays for each cell, counted in members' worth: a copy for relaxation, which is made
# piece by piece; positions, masks and slots; and an adaptive inflation's sums in float64.
_RELAXATION_SHARE, _BOOKKEEPING_ROWS, _ADAPTIVE_ROWS = 0.3, 3, 6
# Measured: a tile's kernel holds so many transforms for each of its places, and for each of a
# chunk of observations. One tile may take this share of the memory that is free.
_TRANSFORMS_PER_PLACE, _TRANSFORMS_PER_CHUNK, _TILE_SHARE = 8, 400, 0.4


@dataclasses.dataclass(frozen=True)
class Plan:
    """An analysis before any field is read, but for a filter object whose geometry is checked."""

    options: Options
    ensemble: OpenedEnsemble
    chosen: FilterSettings | AbstractFilter
    # The filter as kernels get it; None if it needs the whole state in memory.
    streamed: AbstractStreamingFilter | None
    reader: StateReader
    patterns: PatternReader | None
    fixed_inflation: dict[str, float] | None
    limits: Limits
    forecasts: dict[float, Members]  # the members at other times, by date
    rows: Rows | None  # later stages leave rows out of it, and merge them
    budget: Budget
    tile_size: int  # the most places in a tile
    # For a type, the places among the fields of the variables that it may change.
    updates: dict[str, tuple[int, ...]] = dataclasses.field(default_factory=dict)
    biases: Biases | None = None  # from earlier analyses; the rows' values are already less them

    @property
    def fields(self) -> StateFields:
        return self.reader.fields

    @property
    def key(self) -> PRNGKeyArray:
        return jax.random.key(0) if self.options.key is None else self.options.key

    @property
    def is_localized(self) -> bool:
        if isinstance(self.chosen, FilterSettings):
            return self.chosen.radius is not None
        return self.streamed is not None and localization_of(self.streamed) is not None

    def close(self) -> None:
        """Let go of every file. A later read opens it again."""
        stored_inflation = self.reader.adaptive_inflation
        for members in self.ensemble.members, stored_inflation, *self.forecasts.values():
            if isinstance(members, Members):
                members.close()
        if self.patterns is not None:
            self.patterns.close()


def open_with_table(
    sources: Sequence[Source], observations: object, options: Options, fewest_members: int
) -> tuple[OpenedEnsemble, Rows | None]:
    """The table decides some of how the members are read, and the members some of the table."""
    catalog, member_dim = catalog_of(sources, options, fewest_members)
    if observations is None:
        return open_ensemble(sources, catalog, member_dim, options), None
    table = read_all(observations, table_axes(catalog, member_dim), options)
    variables = matches(table, catalog, options)
    observed = [name for name in variables.values() if isinstance(name, str)]
    numbered_dims = _numbered_dimensions(table, sources[0])
    ensemble = open_ensemble(sources, catalog, member_dim, options, observed, numbered_dims)
    fields = ensemble.description.fields
    model = ensemble.model_variables(options)
    return ensemble, as_rows(
        table, variables, model, fields, ensemble.members.count, options, source_names(observations)
    )


def _numbered_dimensions(table: pd.DataFrame, source: Source) -> list[str]:
    """The members' dimensions that the table gives as numbers, and not as dates."""
    head = table.iloc[:_HEAD_ROWS].rename(columns=column_key)
    if not head.columns.is_unique:
        return []
    keys = {dim: column_key(dim) for dim in source.sizes if column_key(dim) in head}
    return [
        dim
        for dim, key in keys.items()
        if head[key].dtype.kind != "M" and np.isfinite(numbers(head, key)).any()
    ]


def by_variable(ensemble: OpenedEnsemble, values: Value) -> Value:
    """A setting for named variables, under the names that the members have for them."""
    if not isinstance(values, Mapping):
        return values
    fields = ensemble.description.fields
    return {resolve(ensemble.catalog, name, fields): x for name, x in values.items()}  # pyright: ignore[reportReturnType]


def plan_analysis(
    sources: Sequence[Source],
    observations: object,
    options: Options,
    workers: Workers,
    fewest_members: int | None = None,
) -> Plan:
    chosen = method.chosen_filter(options)
    budget = Budget.of(options.memory)
    with workers.stage("read"):
        fewest_members = fewest_members or method.fewest_members_of(chosen)
        ensemble, rows = open_with_table(sources, observations, options, fewest_members)
        fields = _state_fields(ensemble, chosen, options)
        filter, given_patterns = _filter_for_windows(ensemble, fields, chosen, options)
        streamed = filter if _streams(filter, options) else None
        whole_filter = filter or chosen
        assert isinstance(whole_filter, AbstractFilter)

        names = list(fields.by_name)
        factors = method.fixed_factors(
            whole_filter, names, by_variable(ensemble, options.inflation)
        )
        patterns = None
        if filter is not None:
            rank = chosen.rank if isinstance(chosen, FilterSettings) else None
            patterns = open_patterns(filter, ensemble, fields, options, given_patterns, rank)
        reader = StateReader(
            ensemble.members,
            fields,
            windows=(),
            adaptive_inflation=starting_inflation(whole_filter, fields, options),
            fixed_inflation=factors if streamed else None,
        )
        limits = limits_of(ensemble, by_variable(ensemble, options.bounds or {}))
        working_rows = _working_rows(reader, Chain(whole_filter.inflation), patterns)
        working_rows += round(
            ensemble.members.count * max(map(limits.working_share, fields.groups))
        )
        if options.updates:
            working_rows += reader.members.count  # a copy of the variables that a turn keeps
        tile_size, tile_bytes = _tile_that_fits(reader, streamed, patterns, options.stride, budget)
        side = side_of(options.stride, tile_size)
        windows, workers.threads = budget.plan(fields.groups, working_rows, side, tile_bytes)
        if streamed is None:
            in_memory.require_room(reader, budget)
        _require_type_controls(streamed is not None, fields, options)
        forecasts = _forecasts(ensemble, options)
        biases = None
        if rows is not None:
            rows = _screened(rows, ensemble, np.array(list(forecasts)), options)
            if options.bias:
                biases = open_biases(rows, options, stored_biases(options))
                rows.value = rows.value - biases.at(rows)
        return Plan(
            options,
            ensemble,
            chosen,
            streamed,  # pyright: ignore[reportArgumentType]
            dataclasses.replace(reader, windows=windows),
            patterns,
            factors,
            limits,
            forecasts,
            rows,
            budget,
            tile_size,
            updates=_updated_variables(ensemble, fields, options),
            biases=biases,
        )


def _require_type_controls(streams: bool, fields: StateFields, options: Options) -> None:
    if not streams and (options.updates or options.type_vertical_radius or options.bias):
        raise ValueError(
            "--updates, --type-vertical-radius and --bias need a filter that streams: a built-in "
            "one, with no --patch and no devices."
        )
    if options.type_vertical_radius and fields.vertical is None:
        raise ValueError("--type-vertical-radius needs a filter that has a vertical radius.")


def _updated_variables(
    ensemble: OpenedEnsemble, fields: StateFields, options: Options
) -> dict[str, tuple[int, ...]]:
    names = list(fields.by_name)
    updates = {}
    for kind, variables in options.updates.items():
        chosen = {resolve(ensemble.catalog, name, names) for name in several(variables)}
        if not chosen:
            raise ValueError(f"--updates gives {kind} no variable. Use --evaluate {kind} for that.")
        updates[kind] = tuple(sorted(names.index(name) for name in chosen))
    return updates


def _state_fields(
    ensemble: OpenedEnsemble, chosen: FilterSettings | AbstractFilter, options: Options
) -> StateFields:
    """With a vertical coordinate only if the filter tapers in it."""
    fields = StateFields(ensemble.description.fields)
    if options.stride > 1 and any(len(field.plane.shape) != 2 for field in fields.all):
        raise ValueError("--stride needs a grid of rows and columns, which a mesh is not.")
    vertical = None
    if isinstance(chosen, FilterSettings):
        method.require_fit_to_fields(chosen, fields.all)
        if (radius := method.vertical_radius_of(chosen)) is not None:
            if np.isinf(radius):
                # The types' own radii then show which units are meant.
                radius = min(options.type_vertical_radius.values(), default=radius)
            vertical = VerticalCoordinate.of(fields.all, radius)
    elif method.can_stream(chosen) and method.tapers_vertically(chosen, fields.horizontal_axes):
        # A geometry of the user's own may have a vertical that the files know nothing of.
        with contextlib.suppress(ValueError):
            vertical = VerticalCoordinate.of(fields.all)
    return StateFields(fields.by_name, vertical)


def _filter_for_windows(
    ensemble: OpenedEnsemble,
    fields: StateFields,
    chosen: FilterSettings | AbstractFilter,
    options: Options,
) -> tuple[AbstractFilter | None, dict[str, np.ndarray]]:
    """And the patterns that a filter object held. None for an object that must stay as it is."""
    if isinstance(chosen, FilterSettings):
        return method.built_for_windows(chosen, fields), {}
    if not method.can_stream(chosen) or options.devices:
        return None, {}
    localization = localization_of(chosen)
    if localization is not None:
        space = in_memory.space_of(ensemble, fields, Budget.of(options.memory))
        if not method.has_same_positions(localization.geometry, space):
            return None, {}
    return method.object_for_windows(chosen, fields)


def _streams(filter: AbstractFilter | None, options: Options) -> bool:
    return filter is not None and method.can_stream(filter) and not options.devices


def _working_rows(reader: StateReader, inflation: Chain, patterns: PatternReader | None) -> int:
    """Peak memory for each cell of a window, as a multiple of one value's."""
    count = reader.members.count
    rows = count + _BOOKKEEPING_ROWS
    if inflation.relaxes:
        rows += _RELAXATION_SHARE * count
    if any(field.vertical and field.vertical.varying for field in reader.fields.all):
        rows += count  # each member's own heights
    if reader.adaptive_inflation is not None:
        rows += _ADAPTIVE_ROWS
    if patterns is not None:
        rows += patterns.working_rows
    return round(rows)


def _tile_that_fits(
    reader: StateReader,
    filter: AbstractFilter | None,
    patterns: PatternReader | None,
    stride: int,
    budget: Budget,
) -> tuple[int, float]:
    """The most places that a tile may have, and the bytes that its kernel then takes."""
    if filter is None or localization_of(filter) is None:
        return TILE_SIZES[0], 0
    members = reader.members.count
    rank = members if patterns is None else max(members, *patterns.ranks)
    transform_bytes = np.dtype(float).itemsize * members * rank

    def bytes_of(tile_size: int) -> float:
        places = places_in_tile(stride, tile_size)
        return transform_bytes * (_TRANSFORMS_PER_PLACE * places + _TRANSFORMS_PER_CHUNK)

    room = _TILE_SHARE * budget.require(0)
    tile_size = next((size for size in TILE_SIZES if bytes_of(size) <= room), TILE_SIZES[-1])
    return tile_size, bytes_of(tile_size)


def _forecasts(ensemble: OpenedEnsemble, options: Options) -> dict[float, Members]:
    forecasts = open_forecasts(ensemble.members, ensemble.calendar, options)
    if forecasts and np.isfinite(ensemble.time):
        forecasts = dict(sorted(({ensemble.time: ensemble.members} | forecasts).items()))
    return forecasts


def _screened(rows: Rows, ensemble: OpenedEnsemble, dates: np.ndarray, options: Options) -> Rows:
    """Leave out what can be told from the table alone. `dates` are those of the forecasts."""
    fields = StateFields(ensemble.description.fields)
    guards.screen(rows, options, fields.on_earth)
    guards.select_times(rows, ensemble.time, ensemble.calendar, options, bool(len(dates)))
    if len(dates):
        require_within(rows, dates)
    if options.superob:
        guards.require_errors(rows)
        rows.merge_keys = merge_keys(rows, fields.all, dates)
    return rows
