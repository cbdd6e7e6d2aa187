"""Comparing each observation with the members at its own time."""

import dataclasses

import numpy as np

from ..files.workers import Workers
from ..foundation.names import several
from ..grids.catalog import Catalog
from ..grids.times import dates_of, written
from ..observations.rows import Reasons, Rows
from ..settings.options import Options
from ..state.fields import StateFields
from ..state.members import Members, member_dimension, opened_states, require_same_grid
from ..state.opening import OpenedEnsemble
from ..state.reader import StateReader
from .observe import Observed
from .quantities import observe

_GREGORIAN = {"standard", "gregorian", "proleptic_gregorian"}
# Seconds by which a decoded time may miss what was meant.
_TIME_ROUNDING = 1e-3
# So many observations are enough to tell the members apart.
_ROWS_TO_COMPARE = 2000
# A member is misplaced if another's forecast is ten times nearer (a hundred in the square),
# by more than the rounding of packed files.
_MUCH_NEARER = 100
_ROUNDING_SHARE = 1e-4


def open_forecasts(members: Members, calendar: str, options: Options) -> dict[float, Members]:
    """The members at each date. Files of one date are in the members' order."""
    records_by_date = {}
    for source in opened_states(several(options.forecasts), options):
        seconds, dims, source_calendar = dates_of(Catalog(source))
        seconds = seconds[tuple(0 if dim == members.dim else slice(None) for dim in dims)]
        dims = [dim for dim in dims if dim != members.dim]
        same_calendar = source_calendar == calendar or {source_calendar, calendar} <= _GREGORIAN
        if not np.isfinite(seconds).all() or not same_calendar:
            raise ValueError(
                f"{source.label} has no dates in the members' calendar, so it cannot be one of the "
                "--forecasts."
            )
        for index in np.ndindex(seconds.shape):
            date = round(float(seconds[index]), 3)
            record = dict(zip(dims, index, strict=True))
            records_by_date.setdefault(date, []).append((source, record))
    forecasts = {}
    for date, held in sorted(records_by_date.items()):
        sources, records = zip(*held, strict=True)
        dim = member_dimension(sources, options.member_dim if len(sources) == 1 else None, 1)
        forecasts[date] = Members(sources, dim, records)
        if forecasts[date].count != members.count:
            raise ValueError(
                f"The --forecasts hold {forecasts[date].count} members at "
                f"{written(date, calendar)}, but the ensemble has {members.count}."
            )
    return forecasts


def require_within(rows: Rows, dates: np.ndarray) -> None:
    assert rows.seconds is not None
    outside = (rows.seconds < dates[0] - _TIME_ROUNDING) | (
        rows.seconds > dates[-1] + _TIME_ROUNDING
    )
    rows.reasons.give(outside & ~rows.given, "outside the forecasts' times")
    rows.reasons.give(np.isnan(rows.seconds) & ~rows.given, "no time given")


def at_own_times(
    reader: StateReader,
    ensemble: OpenedEnsemble,
    rows: Rows,
    observed: Observed,
    forecasts: dict[float, Members],
    workers: Workers,
) -> Observed:
    """With the observed values interpolated between the forecasts of the two nearest dates."""
    assert rows.seconds is not None
    dates = np.array(list(forecasts))
    seconds = rows.seconds[observed.rows]
    is_timed = ~observed.apart
    values = np.where(is_timed, 0, observed.values)
    for position, (date, members) in enumerate(forecasts.items()):
        is_this_date = np.arange(len(dates)) == position
        shares = np.where(is_timed, np.interp(seconds, dates, is_this_date), 0)
        wanted = np.zeros(len(rows.table), bool)
        wanted[observed.rows[is_timed if date == ensemble.time else shares > 0]] = True
        if not wanted.any():
            continue
        fields = [reader.fields.all[i] for i in np.unique(rows.field[wanted])]
        require_same_grid(ensemble.catalog, fields, members)
        # The members themselves may be held in memory already.
        source = reader.members if members is ensemble.members else members
        then = StateReader(source, StateFields(reader.fields.by_name), reader.windows)
        unjudged = dataclasses.replace(rows, reasons=Reasons(len(wanted)))
        at_date = observe(then, unjudged, wanted, workers)
        at = np.searchsorted(observed.rows, at_date.rows)
        values[:, at] += shares[at] * at_date.values
        wanted[at_date.rows] = False
        rows.reasons.give(wanted, "missing in the forecasts")
        if date == ensemble.time:
            _require_same_order(observed.values[:, at], at_date.values, members)
        if members is not ensemble.members:
            members.close()
    apart = observed.apart | (seconds != ensemble.time)
    return dataclasses.replace(observed, values=values, apart=apart)


def _require_same_order(members: np.ndarray, forecasts: np.ndarray, files: Members) -> None:
    """At the analysis time, each member must resemble the forecast in its own position."""
    forecast_anomalies = _sample_anomalies(forecasts)
    distances = np.array(
        [((forecast_anomalies - member) ** 2).sum(1) for member in _sample_anomalies(members)]
    )
    allowed = _MUCH_NEARER * distances.min(1) + _ROUNDING_SHARE * distances.mean()
    wrong = np.flatnonzero(np.diag(distances) > allowed)
    if wrong.size:
        raise ValueError(
            f"The --forecasts are not in the members' order: member {wrong[0] + 1} matches "
            f"{files.label(int(distances[wrong[0]].argmin()))}."
        )


def _sample_anomalies(values: np.ndarray) -> np.ndarray:
    sample = values[:, :_ROWS_TO_COMPARE]
    return sample - sample.mean(0)
