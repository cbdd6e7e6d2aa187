"""Correcting one window, and making it fit to restart from."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..files.results import Results
from ..foundation.status import AssimilationError
from ..grids.field import Field
from ..state.reader import UNSEEN, Block, Part, StateReader
from .increments import CellMoments, LevelIncrements
from .joint_rules import ROUNDING_STEPS
from .limits import Limits, with_positive_layers
from .member_checks import FieldFindings, findings_of
from .ranges import UNLIMITED, Range, within_range

# Maps for the plots keep about so many columns.
_MAPPED_COLUMNS = 40_000


class Tally(NamedTuple):
    """Of one field, in one window."""

    clipped: int
    least: np.ndarray  # of each member's analysis
    most: np.ndarray
    findings: FieldFindings
    increments: LevelIncrements
    sample: np.ndarray  # column, mean increment, spread before and after; at the surface


class Applied(NamedTuple):
    tallies: dict[str, Tally]
    slots: np.ndarray  # of the window's observed cells, among all that the solve saw
    cells: np.ndarray  # the analysis there


@dataclasses.dataclass(frozen=True)
class Job:
    """Everything that a worker needs to analyse any window."""

    reader: StateReader
    correct: Callable[[Block], None]
    observed_cells: np.ndarray
    limits: Limits
    results: Results

    def analysed(self, part: Part) -> tuple[np.ndarray, Applied]:
        """(rows, values, columns): the members, any adaptive inflation, and what is remembered."""
        group = self.reader.fields.groups[part.group]
        block = self.reader.read_part(part)
        block.slots = self._slots(part, block.wet.shape)
        spans = list(zip(group.fields, group.spans, strict=True))
        forecasts = {f.name: _Forecast.of(f, block, span, self.limits) for f, span in spans}
        self.correct(block)
        members = {field.name: block.members[:, span] for field, span in spans}
        wet = {field.name: block.wet[span] for field, span in spans}
        held = {name: self._limit(name, members[name], wet[name], forecasts[name]) for name in wet}
        self._make_consistent(members, forecasts, held)
        tallies = {
            name: forecasts[name].tally(members[name], wet[name], held[name]) for name in wet
        }
        is_seen = block.slots < UNSEEN
        applied = Applied(tallies, block.slots[is_seen], block.members[:, is_seen])
        inflation = None if block.adaptive_inflation is None else block.adaptive_inflation[None]
        extras = [
            np.where(block.wet, x, np.nan) for x in (inflation, block.remembered) if x is not None
        ]
        if not extras:
            return block.members, applied
        return np.concatenate([block.members, *extras], dtype=block.members.dtype), applied

    def _slots(self, part: Part, shape: tuple[int, ...]) -> np.ndarray:
        fields = self.reader.fields
        group, window = fields.groups[part.group], self.reader.windows[part.group][part.window]
        slots = np.full(shape, UNSEEN, np.int32)
        for field, span in zip(group.fields, group.spans, strict=True):
            first, levels, columns = fields.cells_of(field, self.observed_cells)
            inside, local = group.plane.find_in(window, columns)
            slots[span.start + levels[inside], local] = first + inside
        return slots

    def _limit(
        self, name: str, members: np.ndarray, wet: np.ndarray, forecast: "_Forecast"
    ) -> np.ndarray | None:
        """Blank the land, and hold the members within the field's own limits, in place.

        Returns which values were held, or None if the field has no limits.
        """
        np.copyto(members, np.nan, where=~wet)
        if not np.isfinite(members.sum(0)[wet]).all():
            raise AssimilationError("The analysis blew up (NaN or infinity).")
        bounds, physical = self.limits.bounds[name], self.limits.ranges[name]
        leaves_range = _leaves(members, physical)
        is_bounded = _leaves(members, bounds)
        if not (leaves_range or is_bounded or forecast.members is not None):
            return None
        is_held = np.zeros(members.shape, bool)
        if forecast.thickness is not None:
            layers = members.reshape(forecast.thickness.shape)
            layers, is_thin = with_positive_layers(layers, forecast.thickness)
            members[...] = layers.reshape(members.shape)
            is_held |= is_thin.reshape(members.shape)
        for level in range(members.shape[1] if leaves_range else 0):
            values = members[:, level]
            if forecast.members is None:
                valid = values.clip(*physical)
            else:
                valid = within_range(values, forecast.members[:, level], physical)
            is_held[:, level] |= _overwrite(values, valid)
        if is_bounded:
            is_held |= (members < bounds[0]) | (members > bounds[1])
        if bounds != UNLIMITED:
            np.clip(members, *bounds, out=members)
        return is_held

    def _make_consistent(
        self,
        members: dict[str, np.ndarray],
        forecasts: dict[str, "_Forecast"],
        held: dict[str, np.ndarray | None],
    ) -> None:
        """Apply the joint rules of this window's fields in place, and mark what they held."""
        for rule in self.limits.rules:
            if rule.names[0] not in members:
                continue
            before = {name: forecasts[name].members for name in rule.names}
            for name, values in rule.mended(before, members).items():
                is_moved = _overwrite(members[name], values.clip(*self.limits.bounds[name]))
                if rule.is_limit:
                    held[name] = held[name] | is_moved


def _leaves(members: np.ndarray, limits: Range) -> bool:
    """Whether any value is outside a range."""
    low, high = limits
    if low > -np.inf and np.fmin.reduce(members, None) < low:
        return True
    return bool(high < np.inf and np.fmax.reduce(members, None) > high)


def _overwrite(members: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Overwrite the members, and mark the values that moved by more than rounding."""
    noise = ROUNDING_STEPS * np.finfo(members.dtype).eps * abs(members).max(0)
    is_moved = abs(values - members) > noise
    members[...] = values
    return is_moved


def apply_and_store(job: Job, part: Part) -> Applied:
    rows, applied = job.analysed(part)
    job.results.put(part, rows)
    return applied


def apply_and_forget(job: Job, part: Part) -> Applied:
    return job.analysed(part)[1]


def spread_of(members: np.ndarray) -> np.ndarray:
    """The standard deviation along the first axis; 0 for one member."""
    return members.std(0, ddof=min(1, len(members) - 1))


class _Forecast(NamedTuple):
    """What is kept of a field before it is corrected in place."""

    level: int  # the surface
    mapped: np.ndarray  # the window's columns that are kept for the maps
    columns: np.ndarray  # the same, in the whole plane
    sample: np.ndarray  # the members there
    findings: FieldFindings
    moments: CellMoments
    members: np.ndarray | None  # only if a limit depends on them
    thickness: np.ndarray | None  # the same, with the layers on an axis of their own

    @classmethod
    def of(cls, field: Field, block: Block, span: slice, limits: Limits) -> "_Forecast":
        assert block.origin is not None
        members, wet, plane = block.members[:, span], block.wet[span], field.plane
        columns, level = plane.columns(block.origin[1]), field.surface_level
        step = max(1, round((plane.size / _MAPPED_COLUMNS) ** (1 / max(1, len(plane.shape)))))
        indices = np.unravel_index(columns, plane.shape) if plane.axes else ()
        mapped = np.flatnonzero(wet[level] & np.all([index % step == 0 for index in indices], 0))
        is_invalid = _leaves(members, limits.ranges[field.name])
        kept, thickness = None, None
        if field.is_thickness or is_invalid or limits.is_joint(field.name):
            kept = members.copy()
            if field.is_thickness:
                thickness = kept.reshape(len(members), -1, field.depth, len(columns))
        sample = members[:, level, mapped].astype(float)
        findings, moments = findings_of(members, wet), CellMoments.of(members)
        return cls(level, mapped, columns[mapped], sample, findings, moments, kept, thickness)

    def tally(self, analysis: np.ndarray, wet: np.ndarray, is_held: np.ndarray | None) -> Tally:
        clipped = 0 if is_held is None else int(is_held.sum())
        least, most = np.fmin.reduce(analysis, (1, 2)), np.fmax.reduce(analysis, (1, 2))
        increments = LevelIncrements.of(self.moments, analysis.mean(0), wet)
        return Tally(clipped, least, most, self.findings, increments, self.sample_with(analysis))

    def sample_with(self, analysis: np.ndarray) -> np.ndarray:
        after = analysis[:, self.level, self.mapped].astype(float)
        increment = (after - self.sample).mean(0)
        return np.stack([self.columns, increment, spread_of(self.sample), spread_of(after)])
