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
from .options import ObservationOptions
from .rows import Measure, Rows, measures_of
from .screening import FAR, Guards, standard_departures

# Seconds beyond which observations are unlikely to be meant for one analysis time.
_LONG_SPAN = 86400
_FAR_APART = 3 * 86400
# Argo's and OceanSITES' flags run to 9; these are "probably bad", "bad" and "missing".
_BAD_FLAGS = (3, 4, 9)
_LAST_FLAG = 9
# Tracks may wind on past 360 degrees, and a pole may be rounded upward.
_MOST_LONGITUDE = 720
_MOST_LATITUDE = 90.001
# An odd multiplier, so that the hash of a row depends on which column holds which value.
_HASH_MULTIPLIER = np.uint64(1000003)
# Other units are suggested only if they fit so many times better.
_CLEARLY_BETTER = 5
# Seconds that a decoded time may be short of what was meant.
_TIME_ROUNDING = 1e-3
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


def screen(rows: Rows, options: ObservationOptions, on_earth: bool) -> None:
    """Leave out the rows that the table alone shows to be wrong."""
    table = rows.table
    reasons = rows.reasons
    if options.guards("qc") and "qc" in table:
        reasons.give(_failed_quality_control(table), "failed quality control")
    if options.guards("position") and on_earth and "lon" in table:
        bad_longitude = abs(numbers(table, "lon")) > _MOST_LONGITUDE
        bad_latitude = abs(numbers(table, "lat")) > _MOST_LATITUDE
        reasons.give(bad_longitude | bad_latitude, "impossible position")
    if options.guards("fill"):
        reasons.give(np.isnan(rows.std) & is_fill(table["value"].to_numpy()), "fill value")
        reasons.give((rows.std <= 0) & ~np.isnan(rows.value), "fill value")
    if options.guards("duplicate"):
        reasons.give(_repeated(table, rows.evaluated) & ~np.isnan(rows.value), "duplicate")


def _failed_quality_control(table: pd.DataFrame) -> np.ndarray:
    codes, flags = pd.factorize(table["qc"])
    numeric = np.array(pd.to_numeric(pd.Series(np.asarray(flags, object)), errors="coerce"), float)
    for flag, number in zip(flags, numeric, strict=True):
        if str(flag).strip() and not 0 <= number <= _LAST_FLAG:
            warnings.warn(
                f"The column qc holds {str(flag)!r}; only 3, 4 and 9 are left out.", stacklevel=1
            )
            break
    # A missing flag has the code −1, which picks the appended False.
    return np.append(np.isin(numeric, _BAD_FLAGS), False)[codes]


def _repeated(table: pd.DataFrame, is_withheld: np.ndarray) -> np.ndarray:
    """Of equal rows, one that is withheld stands, so that its copy is not assimilated."""
    digest = np.zeros(len(table), np.uint64)
    for name in table.columns.drop("source_file", errors="ignore"):
        digest = (
            digest * _HASH_MULTIPLIER + hash_pandas_object(table[name], index=False).to_numpy()  # pyright: ignore[reportAttributeAccessIssue, reportCallIssue]
        )
    ordered = np.sort(digest)
    twice = np.flatnonzero(np.isin(digest, ordered[1:][ordered[1:] == ordered[:-1]]))
    twice = twice[np.argsort(~is_withheld[twice], kind="stable")]
    is_repeat = np.zeros(len(table), bool)
    is_repeat[twice] = pd.Series(digest[twice]).duplicated().to_numpy()
    return is_repeat


def select_times(
    rows: Rows, centre: float, calendar: str, options: ObservationOptions, timed: bool
) -> None:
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
        rows.reasons.give(np.isnan(rows.seconds), "no time given")
        rows.reasons.give(
            ~in_window(rows.seconds, centre, duration(options.window)), "outside the window"
        )
    elif not timed:
        _warn_if_far_apart(rows.seconds[rows.reasons.open], centre, calendar)


def _warn_if_far_apart(seconds: np.ndarray, centre: float, calendar: str) -> None:
    if not np.isfinite(seconds).any():
        return
    first = np.nanmin(seconds)
    last = np.nanmax(seconds)
    if last - first > _LONG_SPAN or max(abs(first - centre), abs(last - centre)) > _FAR_APART:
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


def in_window(seconds: np.ndarray, centre: float | np.ndarray, length: float) -> np.ndarray:
    """A window includes its start and not its end, so that no row is in two that adjoin."""
    offsets = seconds - centre + _TIME_ROUNDING
    return (offsets >= -length / 2) & (offsets < length / 2)


def guards_for(rows: Rows, seen: np.ndarray, options: ObservationOptions) -> Guards:
    """For the rows `seen`, which may be an array of any shape."""
    looks_like_fill = is_fill(rows.table["value"].to_numpy())[seen] & options.guards("fill")
    return Guards(
        looks_like_fill,
        FAR if options.guards("departure") else np.inf,
        options.outlier_threshold or np.inf,
        options.k_factor,
    )


def reject(
    rows: Rows,
    seen: np.ndarray,
    mean: np.ndarray,
    spread: np.ndarray,
    fields: list[Field],
    options: ObservationOptions,
) -> None:
    """Give the reasons that need the forecast's mean and spread at the rows `seen`."""
    reasons = rows.reasons
    value = rows.value[seen]
    std = rows.std[seen]
    reasons.give(seen[np.isnan(value)], "no value")
    judgement = guards_for(rows, seen, options).judge(value - mean, spread, std)
    reasons.give(seen[judgement.is_fill], "fill value")
    distance = standard_departures(value - mean, spread**2 + std**2)
    if options.guards("departure"):
        for kind in np.unique(rows.kind[seen]):
            of_kind = (rows.kind[seen] == kind) & reasons.open[seen]
            if of_kind.any():
                first = seen[of_kind][0]
                measured = -1 if rows.given[first] else rows.measured()[first]
                field = None if measured < 0 else measures_of(rows, fields)[measured]
                _require_same_units(
                    rows.types[kind], field, value[of_kind], mean[of_kind], distance[of_kind]
                )
    reasons.give(seen[judgement.is_outlier], "outlier")
    reasons.give(seen[judgement.is_far], "far from the forecast")


def raise_errors(
    rows: Rows, seen: np.ndarray, mean: np.ndarray, spread: np.ndarray, options: ObservationOptions
) -> None:
    """Apply the K-factor. It comes after any merging, since it limits what the solve is given."""
    limit = Guards(False, k_factor=options.k_factor)
    rows.std[seen] = limit.judge(rows.value[seen] - mean, spread, rows.std[seen]).std


def _require_same_units(
    name: str, field: Measure | None, value: np.ndarray, mean: np.ndarray, scaled: np.ndarray
) -> None:
    def miss(factor: float, offset: float) -> float:
        return float(np.median(abs(value * factor + offset - mean)))

    if field and field.offset and miss(1, -field.offset) < miss(1, 0):
        raise ValueError(
            f"{field.name} is potential temperature less {field.offset:g} K, but its observations "
            f"are near {np.median(value):.4g}. Give them in the same terms, or give the members' "
            "values as member_1 and so on."
        )
    if (scaled > FAR).mean() <= 0.5:
        return
    changes = {
        unit: change
        for unit in _USUAL_UNITS
        if field and (change := units.conversion(unit, field.units))
    }
    best = min(changes, key=lambda unit: miss(*changes[unit]), default=None)
    guess = (
        f" They would fit in {best}."
        if best and miss(*changes[best]) < miss(1, 0) / _CLEARLY_BETTER
        else ""
    )
    raise ValueError(
        f"Most observations of {name} are more than {FAR} standard deviations from the forecast: "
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
