"""Correcting one window, and making it fit to restart from."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..files.scratch import Results
from ..foundation.status import AssimilationError
from ..grids.field import Field
from ..state.reader import UNSEEN, Block, State, within

# Maps for the plots keep about so many columns.
_MAPPED = 40_000
_THINNEST = 1e-3


class Tally(NamedTuple):
    """Of one field, in one window."""

    clipped: int
    least: np.ndarray  # of each member's analysis
    most: np.ndarray
    holes: np.ndarray  # how many cells each member lacks that others have
    zeros: int  # cells that look like land
    sample: np.ndarray  # column, mean increment, spread before and after; at the surface


class Applied(NamedTuple):
    tallies: dict[str, Tally]
    slots: np.ndarray
    cells: np.ndarray  # the analysis at the observed cells of the window


@dataclasses.dataclass(frozen=True)
class Job:
    state: State
    correct: Callable[[Block], None]
    observed: np.ndarray  # the numbers of the observed cells
    factors: dict[str, float]
    limits: dict[str, tuple[float, float]]
    results: Results

    def analysed(self, part: tuple[int, int]) -> tuple[np.ndarray, Applied]:
        """A row for each member, and one more for an adaptive inflation."""
        state = self.state
        group, window = state.groups[part[0]], state.windows[part[0]][part[1]]
        block = state.read(group.fields, window)
        block.slots = np.full(block.wet.shape, UNSEEN, np.int32)
        each, forecasts = list(zip(group.fields, group.spans, strict=True)), []
        for field, span in each:
            first, last = np.searchsorted(
                self.observed, state.starts[field.name] + np.array([0, field.size])
            )
            levels, columns = np.divmod(
                self.observed[first:last] - state.starts[field.name], group.plane.size
            )
            own, local = within(group.plane, window, columns)
            block.slots[span.start + levels[own], local] = first + own
            forecasts.append(_Forecast.of(field, block, span))
        self.correct(block)
        tallies = {
            field.name: self._finish(field, block.members[:, span], block.wet[span], forecast)
            for (field, span), forecast in zip(each, forecasts, strict=True)
        }
        seen, rows = block.slots < UNSEEN, block.members
        applied = Applied(tallies, block.slots[seen], rows[:, seen])
        if block.memory is not None:
            rows = np.concatenate(
                [rows, np.where(block.wet, block.memory, np.nan)[None]], dtype=rows.dtype
            )
        return rows, applied

    def _finish(
        self, field: Field, members: np.ndarray, wet: np.ndarray, forecast: "_Forecast"
    ) -> Tally:
        if (factor := self.factors[field.name]) != 1:
            with np.errstate(all="ignore"):
                members += (factor - 1) * (members - members.mean(0, float)).astype(members.dtype)
        np.copyto(members, np.nan, where=~wet)
        if not np.isfinite(members.sum(0)[wet]).all():
            raise AssimilationError("The analysis blew up (NaN or infinity).")
        (low, high), clipped = self.limits[field.name], 0
        if forecast.thickness is not None:
            clipped += _keep_positive(
                members.reshape(len(members), -1, field.depth, wet.shape[1]), forecast.thickness
            )
        if np.isfinite([low, high]).any():
            clipped += int((members < low).sum() + (members > high).sum())
            np.clip(members, low, high, out=members)
        after = members[:, forecast.level, forecast.local].astype(float)
        sample = np.stack(
            [
                forecast.columns,
                (after - forecast.sample).mean(0),
                _spread(forecast.sample),
                _spread(after),
            ]
        )
        ends = (reduce.reduce(members, (1, 2)) for reduce in (np.fmin, np.fmax))
        return Tally(clipped, *ends, forecast.holes, forecast.zeros, sample)  # pyright: ignore[reportCallIssue]


def apply_and_store(job: Job, part: tuple[int, int]) -> Applied:
    rows, applied = job.analysed(part)
    job.results.put(part, rows)
    return applied


def _spread(members: np.ndarray) -> np.ndarray:
    return members.std(0, ddof=min(1, len(members) - 1))


class _Forecast(NamedTuple):
    """What is kept of a field before it is corrected in place."""

    level: int
    local: np.ndarray
    columns: np.ndarray
    sample: np.ndarray
    holes: np.ndarray
    zeros: int
    thickness: np.ndarray | None

    @classmethod
    def of(cls, field: Field, block: Block, span: slice) -> "_Forecast":
        assert block.origin is not None
        members, wet, plane = block.members[:, span], block.wet[span], field.plane
        columns, level = plane.columns(block.origin[1]), field.surface_level
        step = max(1, round((plane.size / _MAPPED) ** (1 / max(1, len(plane.shape)))))
        indices = np.unravel_index(columns, plane.shape) if plane.axes else ()
        local = np.flatnonzero(wet[level] & np.all([index % step == 0 for index in indices], 0))
        holes = np.zeros(len(members), int)
        if len(dry := np.argwhere(~wet & (np.isfinite(members[0]) | np.isfinite(members[-1])))):
            holes = np.isnan(members[:, *dry.T]).sum(1)
        thickness = (
            members.reshape(len(members), -1, field.depth, len(columns)).copy()
            if field.is_thickness
            else None
        )
        return cls(
            level,
            local,
            columns[local],
            members[:, level, local].astype(float),
            holes,
            zeros_like_land(members, wet),
            thickness,
        )


def zeros_like_land(members: np.ndarray, wet: np.ndarray) -> int:
    """Cells that are 0 in every member, of a quantity that elsewhere does not fade to 0."""
    zero = (members[0] == 0) & wet
    zero &= ((members[0] != 0) & wet).any(1, keepdims=True)
    count = int((members[:, zero] == 0).all(0).sum())
    others = abs(members[0][wet & (members[0] != 0)]) if count else np.zeros(0)
    return count if others.size and np.percentile(others, 5) > 0.02 * others.mean() else 0


def _keep_positive(layers: np.ndarray, forecast: np.ndarray) -> int:
    """Lift layers that are too thin, and take as much from the others, so that each sum stands."""
    floor = np.minimum(forecast, _THINNEST).clip(0)
    thin = layers < floor
    total, before = (np.nansum(x, 2, float, keepdims=True) for x in (layers, forecast))
    least = np.nansum(floor, 2, float, keepdims=True)
    excess = np.maximum(layers - floor, 0)
    held = np.nansum(excess, 2, float, keepdims=True)
    # A column that would have no water keeps its forecast.
    fixed = np.where(
        total > least,
        floor + excess * (total - least) / np.where(held > 0, held, 1),
        forecast + 0 * layers + 0 * before,
    )
    np.copyto(layers, fixed, where=thin.any(2, keepdims=True), casting="same_kind")
    return int(thin.sum())


def with_equal_copies(
    before: np.ndarray, after: np.ndarray, copies: tuple[np.ndarray, np.ndarray]
) -> None:
    """Where (..., columns) held a point twice, or its negative at a fold, it still does."""
    copy, original = copies
    for sign in (-1, 1) if len(copy) else ():
        same = (before[..., copy] == sign * before[..., original]) & ~np.isnan(after[..., original])
        same &= ~np.isnan(after[..., copy]) | (before[..., copy] != 0)
        after[..., copy] = np.where(same, sign * after[..., original], after[..., copy])
