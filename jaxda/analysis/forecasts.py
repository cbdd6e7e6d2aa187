"""Comparing each observation with the members at its own time."""

import dataclasses

import numpy as np

from ..files.workers import Workers
from ..grids.catalog import Catalog
from ..grids.times import dates_of, written
from ..observations.rows import Reasons, Rows
from ..settings.options import Options, several
from ..state.members import Members, member_dimension, opened, require_same_grid
from ..state.reader import State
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
    state: State,
    catalog: Catalog,
    rows: Rows,
    observed: Observed,
    forecasts: dict[float, Members],
    now: float,
    workers: Workers,
) -> None:
    """Replace the observed values by those interpolated between the two nearest dates."""
    assert rows.seconds is not None
    dates, timed = np.array(list(forecasts)), ~observed.apart
    values, seconds = np.zeros_like(observed.values), rows.seconds[observed.rows]
    for place, (date, members) in enumerate(forecasts.items()):
        shares = np.where(timed, np.interp(seconds, dates, np.arange(len(dates)) == place), 0)
        wanted = np.zeros(len(rows.table), bool)
        wanted[observed.rows[timed if date == now else shares > 0]] = True
        if not wanted.any():
            continue
        fields = [
            field
            for i, field in enumerate(state.fields.values())
            if (rows.field[wanted] == i).any()
        ]
        require_same_grid(catalog, fields, members)
        then = State(members, state.fields, state.windows)
        own = observe(
            then, dataclasses.replace(rows, reasons=Reasons(len(wanted))), wanted, workers
        )
        at = np.searchsorted(observed.rows, own.rows)
        values[:, at] += shares[at] * own.values
        wanted[own.rows] = False
        rows.reasons.give(wanted, "missing in the forecasts")
        if date == now:
            _require_same_order(observed.values[:, at], own.values, members)
        if members is not state.members:
            members.close()
    observed.values[:, timed] = values[:, timed]
    observed.apart = observed.apart | (timed & (seconds != now))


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
