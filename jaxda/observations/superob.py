"""Merging the observations of one type in one grid cell."""

import numpy as np
import pandas as pd
from pandas.util import hash_pandas_object

from ..formats.observations import joined
from ..grids.axis import column_key, numbers
from ..grids.field import Field
from ..grids.levels import MEASURES
from ..grids.stencils import Stencil
from .rows import Reasons, Rows, labels

# Rows that are located together, which bounds the memory of their stencils.
_AT_ONCE = 200_000
# Where levels vary, layers are 2 m thick at the surface and a tenth of the depth below.
# In pressure they are 2% thick.
_LAYERS_PER_LOG_DEPTH = 10
_EVEN_LAYERS_DEPTH = 20
_LAYERS_PER_LOG_PRESSURE = 50
_PRESSURE = list(MEASURES).index("pressure")


def merged(rows: Rows, fields: list[Field]) -> tuple[Rows, np.ndarray]:
    """Merge the rows that share their `merge_keys` and have not been left out.

    Returns:
        The merged rows followed by all others, and the place among them of each row given.
    """
    keys = rows.merge_keys
    assert keys is not None
    mergeable = np.flatnonzero((keys >= 0) & rows.reasons.open)
    group = pd.factorize(keys[mergeable])[0]
    first = np.zeros(group.max(initial=-1) + 1, int)
    first[group[::-1]] = mergeable[::-1]
    weight = rows.std[mergeable] ** -2
    total = np.bincount(group, weight)

    def mean(values: np.ndarray, periods: tuple[float, ...] = ()) -> np.ndarray:
        offsets = values[mergeable]
        offsets -= values[first][group]
        for period in periods:
            offsets -= period * np.rint(offsets / period)
        return values[first] + np.bincount(group, weight * offsets) / total

    table = rows.table
    dims = {dim for field in fields for dim in (*field.layout.levels, *field.plane.place_names)}
    places = [
        key for key in table if key in {"lat", "lon", "level", *MEASURES, *map(column_key, dims)}
    ]
    places += _elevation_columns(table)
    words = [
        key for key in table if key in ("variable", "type", "use") or str(key).endswith("_units")
    ]
    column_periods = {}
    for field in fields:
        column_periods |= field.plane.column_periods
    value = mean(rows.value)
    std = total**-0.5
    new = table.iloc[first][words].assign(
        **{key: mean(numbers(table, key), column_periods.get(key, ())) for key in places},
        value=value,
        std=std,
        merged=np.bincount(group),
    )
    seconds = None if rows.seconds is None else mean(rows.seconds)
    kept = np.ones(len(table), bool)
    kept[mergeable] = False
    rest = np.flatnonzero(kept)
    both = np.r_[first, rest]
    reasons = Reasons(0)
    reasons.codes = rows.reasons.codes[both]
    reasons.texts = rows.reasons.texts
    destinations = np.empty(len(table), int)
    destinations[mergeable] = group
    destinations[rest] = len(first) + np.arange(len(rest))
    merged_rows = Rows(
        joined([new, table.iloc[rest]] if len(rest) else [new]),
        reasons,
        rows.field[both],
        rows.quantity[both],
        rows.quantities,
        rows.kind[both],
        rows.types,
        np.r_[value, rows.value[rest]],
        np.r_[std, rows.std[rest]],
        rows.evaluated[both],
        rows.given[both],
        None if rows.seconds is None else np.r_[seconds, rows.seconds[rest]],
        model=rows.model,
    )
    return merged_rows, destinations


def _elevation_columns(table: pd.DataFrame) -> list[str]:
    return [key for key in table.columns if column_key(key) == "station_elevation"]


def _nearest(stencil: Stencil) -> np.ndarray:
    return np.take_along_axis(stencil.indices, stencil.weights.argmax(1)[:, None], 1)[:, 0]


def _layer(measure: np.ndarray, value: np.ndarray) -> np.ndarray:
    """A depth, height or pressure as a fractional number of layers."""
    with np.errstate(all="ignore"):
        by_pressure = _LAYERS_PER_LOG_PRESSURE * np.log(value)
        by_depth = _LAYERS_PER_LOG_DEPTH * np.arcsinh(value / _EVEN_LAYERS_DEPTH)
    return np.where(measure == _PRESSURE, by_pressure, by_depth)


def merge_keys(
    rows: Rows, fields: list[Field], dates: np.ndarray, cycles: np.ndarray | None = None
) -> np.ndarray:
    """A key that rows to be merged share; −1 for the others.

    Rows that share a key are nearest to the same of the forecasts' `dates`, and in a run they have
    the same one of the `cycles`.
    """
    keys = np.full(len(rows.table), -1)
    wanted = rows.reasons.open & ~rows.given & ~np.isnan(rows.value)
    wanted &= np.array([*(quantity.merges for quantity in rows.quantities), True])[rows.quantity]
    stated = [labels(rows.table, f"{name}_units")[0] for name in MEASURES]
    # A station of unknown elevation would leave a merged row without one.
    lacks = {key: np.isnan(numbers(rows.table, key)) for key in _elevation_columns(rows.table)}
    for place, field in enumerate(fields):
        field_rows = np.flatnonzero(wanted & (rows.field == place))
        if not len(field_rows):
            continue
        for part in np.array_split(field_rows, 1 + len(field_rows) // _AT_ONCE):
            outer, levels, plane, reasons = field.locate(rows.table.iloc[part])
            layer = _layer(levels.measure, levels.value)
            parts = {
                "level": np.where(
                    levels.measure < 0, _nearest(levels.stencil), np.nan_to_num(layer).round()
                ),
                "measure": levels.measure,
                "outer": _nearest(outer),
                "column": _nearest(plane),
                "kind": rows.kind[part],
                "field": np.full(len(part), place),
                "use": rows.evaluated[part],
                **{name: codes[part] for name, codes in zip(MEASURES, stated, strict=True)},
                **{key: is_lacking[part] for key, is_lacking in lacks.items()},
            }
            if len(dates) and rows.seconds is not None:
                parts["date"] = np.searchsorted((dates[1:] + dates[:-1]) / 2, rows.seconds[part])
            if cycles is not None:
                parts["cycle"] = cycles[part]
            digest = hash_pandas_object(pd.DataFrame(parts), index=False).to_numpy()  # pyright: ignore[reportAttributeAccessIssue, reportCallIssue]
            keys[part] = np.where(reasons == "", (digest >> np.uint64(1)).astype(int), -1)
    return keys
