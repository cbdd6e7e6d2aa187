"""Leaving out observations that cannot be right, each with its reason."""

import warnings

import numpy as np
import pandas as pd
from pandas.util import hash_pandas_object

from ..formats.table import is_fill
from ..grids import units
from ..grids.axis import numbers
from ..grids.field import Field
from ..grids.times import duration, instants, written
from ..settings.options import Options
from .rows import Rows

_FAR = 50
_FAR_APART = 3 * 86400
_USUAL_UNITS = (
    "K",
    "degC",
    "degF",
    "Pa",
    "hPa",
    "m",
    "cm",
    "mm",
    "m/s",
    "cm/s",
    "knot",
    "kg/kg",
    "g/kg",
    "%",
)


def screen(rows: Rows, options: Options, on_earth: bool) -> None:
    """What can be told from the table alone."""
    table, reasons = rows.table, rows.reasons
    if options.guards("qc") and "qc" in table:
        codes, flags = pd.factorize(table["qc"])
        known = np.array(
            pd.to_numeric(pd.Series(np.asarray(flags, object)), errors="coerce"), float
        )
        reasons.give(np.append(np.isin(known, (3, 4, 9)), False)[codes], "failed quality control")
        if odd := [
            str(flag)
            for flag, number in zip(flags, known, strict=True)
            if str(flag).strip() and not 0 <= number <= 9
        ]:
            warnings.warn(
                f"The column qc holds {odd[0]!r}; only 3, 4 and 9 are left out.", stacklevel=1
            )
    if options.guards("position") and on_earth and "lon" in table:
        lon = numbers(table, "lon")
        reasons.give(
            (abs(lon) > 720) | (abs(numbers(table, "lat")) > 90.001), "impossible position"
        )
    if options.guards("fill"):
        reasons.give(np.isnan(rows.std) & is_fill(table["value"].to_numpy()), "fill value")
        reasons.give((rows.std <= 0) & ~np.isnan(rows.value), "fill value")
    if options.guards("duplicate"):
        reasons.give(_repeated(table) & ~np.isnan(rows.value), "duplicate")


def _repeated(table: pd.DataFrame) -> np.ndarray:
    digest = np.zeros(len(table), np.uint64)
    for name in table.columns.drop("source_file", errors="ignore"):
        digest = (
            digest * np.uint64(1000003) + hash_pandas_object(table[name], index=False).to_numpy()  # pyright: ignore[reportAttributeAccessIssue, reportCallIssue]
        )
    ordered = np.sort(digest)
    twice = np.flatnonzero(np.isin(digest, ordered[1:][ordered[1:] == ordered[:-1]]))
    found = np.zeros(len(table), bool)
    found[twice] = pd.Series(digest[twice]).duplicated().to_numpy()
    return found


def select_times(rows: Rows, centre: float, calendar: str, options: Options, timed: bool) -> None:
    needed = options.window is not None or timed
    if "time" not in rows.table:
        if needed:
            raise ValueError(
                "--window and --forecasts need a column time, and the observations have none."
            )
        return
    try:
        rows.seconds = instants(rows.table["time"], calendar)  # pyright: ignore[reportArgumentType]
    except ValueError as error:
        if needed:
            raise
        if np.isnan(numbers(rows.table.iloc[:1], "time")).all():
            warnings.warn(
                f"{error} All rows are used; --window would need their times.", stacklevel=1
            )
        return
    if options.window is not None:
        if np.isnan(centre):
            raise ValueError(
                "The members have no date for the --window to be centred on; give --time."
            )
        half = duration(options.window) / 2
        rows.reasons.give(np.isnan(rows.seconds), "no time given")
        rows.reasons.give(abs(rows.seconds - centre) > half + 1e-3, "outside the window")
    elif not timed and np.isfinite(known := rows.seconds[rows.reasons.open]).any():
        first, last = np.nanmin(known), np.nanmax(known)
        if (
            last - first > _FAR_APART / 3
            or max(abs(first - centre), abs(last - centre)) > _FAR_APART
        ):
            warnings.warn(
                f"The observations run from {written(first, calendar)} to "
                f"{written(last, calendar)}, and all are used as if made at the members' time; "
                "select some with --window.",
                stacklevel=1,
            )


def require_errors(rows: Rows) -> None:
    lacking = rows.reasons.open & ~(rows.std > 0) & ~np.isnan(rows.value)
    for kind in np.unique(rows.kind[lacking]):
        if not (rows.std[rows.kind == kind] > 0).any():
            name = rows.table["variable"].iloc[np.flatnonzero(rows.kind == kind)[0]]
            raise ValueError(
                f"The observations of {name} have no error; give one, as in --std {name}=0.5."
            )
    rows.reasons.give(lacking, "no std given")


def judge(
    rows: Rows,
    seen: np.ndarray,
    mean: np.ndarray,
    spread: np.ndarray,
    fields: list[Field],
    options: Options,
) -> None:
    """What needs the forecast at the rows `seen`."""
    reasons, value = rows.reasons, rows.value[seen]
    reasons.give(seen[np.isnan(value)], "no value")
    scaled = abs(value - mean) / np.hypot(spread, rows.std[seen])
    if options.guards("fill"):
        # A number such as 999 can be true, so it goes only if the forecast is far from it.
        reasons.give(
            seen[is_fill(rows.table["value"].to_numpy()[seen]) & (scaled > 10)], "fill value"
        )
    for kind in np.unique(rows.kind[seen]) if options.guards("departure") else ():
        own = (rows.kind[seen] == kind) & reasons.open[seen]
        if own.any():
            place = rows.field[seen[own][0]]
            field = None if place < 0 or rows.given[seen[own][0]] else fields[place]
            _require_same_units(rows.types[kind], field, value[own], mean[own], scaled[own])
    if options.outlier_threshold is not None:
        reasons.give(seen[scaled > options.outlier_threshold], "outlier")
    if options.guards("departure"):
        reasons.give(seen[scaled > _FAR], "far from the forecast")
    if options.k_factor is not None:
        total = (spread**2 + rows.std[seen] ** 2) ** 2 + (
            spread * np.nan_to_num(value - mean) / options.k_factor
        ) ** 2
        rows.std[seen] = np.sqrt(np.maximum(np.sqrt(total) - spread**2, rows.std[seen] ** 2))


def _require_same_units(
    name: str, field: Field | None, value: np.ndarray, mean: np.ndarray, scaled: np.ndarray
) -> None:
    def miss(factor: float, offset: float) -> float:
        return float(np.median(abs(value * factor + offset - mean)))

    if field and field.offset and miss(1, -field.offset) < miss(1, 0):
        raise ValueError(
            f"{field.name} is potential temperature less {field.offset:g} K, but its observations "
            f"are near {np.median(value):.4g}. Give them in the same terms, or give the members' "
            "values as member_1 and so on."
        )
    if (scaled > _FAR).mean() <= 0.5:
        return
    changes = {
        own: change
        for own in _USUAL_UNITS
        if field and (change := units.conversion(own, field.units))
    }
    best = min(changes, key=lambda own: miss(*changes[own]), default=None)
    guess = f" They would fit in {best}." if best and miss(*changes[best]) < miss(1, 0) / 5 else ""
    raise ValueError(
        f"Most observations of {name} are more than {_FAR} standard deviations from the forecast: "
        f"near {np.median(value):.4g}, for {np.median(mean):.4g}.{guess} State their units in a "
        "column units, or give --no-guard departure."
    )


def require_some(rows: Rows) -> None:
    if not (rows.reasons.open & ~rows.evaluated).any():
        counts = rows.reasons.counts() | {"only evaluated": int(rows.reasons.open.sum())}
        listed = ", ".join(f"{count} {reason}" for reason, count in counts.items() if count)
        hints = {
            "unknown variable": " Match names with --map.",
            "no lat given": " Give a station's place with --position.",
        }
        raise ValueError(
            f"No observation is usable: {listed}." + "".join(hints.get(r, "") for r in counts)
        )
