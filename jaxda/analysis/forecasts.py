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
from ..state.members import Members, member_dimension, opened, require_same_grid
from ..state.opening import OpenedEnsemble
from ..state.reader import StateReader
from .observe import Observed, observe


def open_forecasts(members: Members, calendar: str, options: Options) -> dict[float, Members]:
    """The members at each date. Files of one date are in the members' order."""
    sources, found = [opened(place) for place in several(options.forecasts)], {}
    for source in sources:
        seconds, dims, own = dates_of(Catalog(source))
        seconds = seconds[tuple(0 if dim == members.dim else slice(None) for dim in dims)]
        dims = [dim for dim in dims if dim != members.dim]
        if not np.isfinite(seconds).all() or (
            own != calendar and {own, calendar} - {"standard", "gregorian", "proleptic_gregorian"}
        ):
            raise ValueError(
                f"{source.label} has no dates in the members' calendar, so it cannot be one of the "
                "--forecasts."
            )
        for index in np.ndindex(seconds.shape):
            found.setdefault(round(float(seconds[index]), 3), []).append(
                (source, dict(zip(dims, index, strict=True)))
            )
    each = {}
    for date, held in sorted(found.items()):
        own, records = zip(*held, strict=True)
        dim = member_dimension(own, options.member_dim if len(own) == 1 else None, 1)
        each[date] = Members(own, dim, records)
        if each[date].count != members.count:
            raise ValueError(
                f"The --forecasts hold {each[date].count} members at {written(date, calendar)}, "
                f"but the ensemble has {members.count}."
            )
    return each


def require_within(rows: Rows, dates: np.ndarray) -> None:
    assert rows.seconds is not None
    outside = (rows.seconds < dates[0] - 1e-3) | (rows.seconds > dates[-1] + 1e-3)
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
    dates, seconds = np.array(list(forecasts)), rows.seconds[observed.rows]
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
    one, other = (x[:, :2000] - x[:, :2000].mean(0) for x in (members, forecasts))
    distances = np.array([((other - own) ** 2).sum(1) for own in one])
    if (
        wrong := np.flatnonzero(
            np.diag(distances) > 100 * distances.min(1) + 1e-4 * distances.mean()
        )
    ).size:
        raise ValueError(
            f"The --forecasts are not in the members' order: member {wrong[0] + 1} matches "
            f"{files.label(int(distances[wrong[0]].argmin()))}."
        )
