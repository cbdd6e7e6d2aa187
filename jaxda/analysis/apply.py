"""Correcting one window, and making it fit to restart from."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..files.results import Results
from ..foundation.status import AssimilationError
from ..grids.field import Field
from ..state.reader import UNSEEN, Block, Part, StateReader
from .increments import LevelIncrements, Moments
from .limits import Limits, with_positive_layers
from .member_checks import FieldFindings, findings_of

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
        forecasts = [_Forecast.of(field, block, span) for field, span in spans]
        self.correct(block)
        tallies = {
            field.name: self._limit(field, block.members[:, span], block.wet[span], forecast)
            for (field, span), forecast in zip(spans, forecasts, strict=True)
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
        self, field: Field, members: np.ndarray, wet: np.ndarray, forecast: "_Forecast"
    ) -> Tally:
        """Blank the land, and hold the members within the field's limits, in place."""
        np.copyto(members, np.nan, where=~wet)
        mean = members.mean(0)
        if not np.isfinite(mean[wet]).all():
            raise AssimilationError("The analysis blew up (NaN or infinity).")
        clipped = 0
        if forecast.thickness is not None:
            layers = members.reshape(forecast.thickness.shape)
            layers, is_thin = with_positive_layers(layers, forecast.thickness)
            members[...] = layers.reshape(members.shape)
            clipped += int(is_thin.sum())
        low, high = self.limits[field.name]
        if np.isfinite([low, high]).any():
            clipped += int((members < low).sum() + (members > high).sum())
            np.clip(members, low, high, out=members)
        least, most = np.fmin.reduce(members, (1, 2)), np.fmax.reduce(members, (1, 2))
        increments = LevelIncrements.of(forecast.moments, members.mean(0) if clipped else mean, wet)
        sample = forecast.sample_with(members)
        return Tally(clipped, least, most, forecast.findings, increments, sample)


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
    moments: Moments
    thickness: np.ndarray | None

    @classmethod
    def of(cls, field: Field, block: Block, span: slice) -> "_Forecast":
        assert block.origin is not None
        members, wet, plane = block.members[:, span], block.wet[span], field.plane
        columns, level = plane.columns(block.origin[1]), field.surface_level
        step = max(1, round((plane.size / _MAPPED_COLUMNS) ** (1 / max(1, len(plane.shape)))))
        indices = np.unravel_index(columns, plane.shape) if plane.axes else ()
        mapped = np.flatnonzero(wet[level] & np.all([index % step == 0 for index in indices], 0))
        thickness = None
        if field.is_thickness:
            thickness = members.reshape(len(members), -1, field.depth, len(columns)).copy()
        sample = members[:, level, mapped].astype(float)
        findings, moments = findings_of(members, wet), Moments.of(members)
        return cls(level, mapped, columns[mapped], sample, findings, moments, thickness)

    def sample_with(self, analysis: np.ndarray) -> np.ndarray:
        after = analysis[:, self.level, self.mapped].astype(float)
        increment = (after - self.sample).mean(0)
        return np.stack([self.columns, increment, spread_of(self.sample), spread_of(after)])
