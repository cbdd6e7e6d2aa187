"""The bias of each type of observation, estimated with the state and carried between analyses.

An observation is y = H(x) + Pβ + ε, for predictors P and coefficients β (Dee 2005). With C the
covariance of the departures d, and Σ that of β, the step is (Σ⁻¹ + PᵀC⁻¹P)⁻¹ PᵀC⁻¹d. An ordinary
analysis of the corrected observations then has the mean of the joint estimate.
"""

import dataclasses
import json
import warnings
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..formats.output import require_stamp, stamp
from ..foundation.names import several
from ..grids.axis import column_key, numbers
from ..observations.rows import Rows, labels
from ..settings.options import Options

BIAS_VERSION = 1
_EVERY_TYPE = "all"
# With nothing learned yet, a bias is thought to be about so many of the type's errors.
_FIRST_UNCERTAINTY = 5
# Predictors that are more nearly dependent than this are not told apart.
_DEPENDENT = 1e-12

# Analyses these values of the observations, and gives them less the analysis's mean there.
Residuals = Callable[[np.ndarray], np.ndarray]


@dataclasses.dataclass(frozen=True)
class TypeBias:
    """The bias of one type's observations of one variable."""

    columns: tuple[str, ...]
    coefficients: np.ndarray  # the constant, and then a slope for each column
    information: np.ndarray  # the inverse covariance that earlier analyses give the coefficients

    @classmethod
    def unknown(cls, columns: tuple[str, ...]) -> "TypeBias":
        count = 1 + len(columns)
        return cls(columns, np.zeros(count), np.zeros((count, count)))

    def predictors(self, rows: Rows, chosen: np.ndarray) -> np.ndarray:
        """(chosen rows, coefficients)."""
        columns = [numbers(rows.table, name)[chosen] for name in self.columns]
        return np.column_stack([np.ones(len(chosen)), *columns])


@dataclasses.dataclass(frozen=True)
class Biases:
    """By the names that `_sensors` gives."""

    corrected: dict[str, TypeBias]
    dormant: dict[str, TypeBias]  # learned earlier, and only passed on

    def at(self, rows: Rows) -> np.ndarray:
        """The bias of each row; 0 for one that has none, or lacks a predictor."""
        values = np.zeros(len(rows.table))
        sensors = _sensors(rows)
        for name, bias in self.corrected.items():
            chosen = sensors[name]
            values[chosen] = bias.predictors(rows, chosen) @ bias.coefficients
        return np.where(np.isfinite(values), values, 0)

    def summary(self, rows: Rows) -> dict[str, dict[str, Any]]:
        values, sensors = self.at(rows), _sensors(rows)
        summary = {}
        for name, bias in self.corrected.items():
            compared = sensors[name][rows.reasons.open[sensors[name]]]
            summary[name] = {
                "mean": float(values[compared].mean()) if len(compared) else None,
                "constant": float(bias.coefficients[0]),
                "slopes": dict(zip(bias.columns, bias.coefficients[1:].tolist(), strict=True)),
            }
        return summary

    def as_text(self) -> str:
        """What `open_biases` reads."""
        types = {
            name: {
                "columns": bias.columns,
                "coefficients": bias.coefficients.tolist(),
                "information": bias.information.tolist(),
            }
            for name, bias in (self.dormant | self.corrected).items()
        }
        return json.dumps(stamp("bias", BIAS_VERSION) | {"types": types})


def _sensors(rows: Rows) -> dict[str, np.ndarray]:
    """The rows of each "type/variable". The name does not depend on what else is observed."""
    type_codes, types = labels(rows.table, "type")
    variable_codes, variables = labels(rows.table, "variable")
    pairs = type_codes.astype(int) * len(variables) + variable_codes
    # A name may have no rows left once --superob has merged them with another name's.
    sensors: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(0, int))
    for pair in np.unique(pairs):
        kind, variable = divmod(pair, len(variables))
        name = f"{types[kind]}/{variables[variable]}".removeprefix("/")
        chosen = np.flatnonzero(pairs == pair)
        # Labels that differ only in the spaces about them have several codes.
        sensors[name] = np.union1d(sensors[name], chosen)
    return sensors


def open_biases(rows: Rows, options: Options, stored: tuple[str, str] | None) -> Biases:
    """The biases that the options ask for. `stored` is an earlier file's name, and its text."""
    earlier = {} if stored is None else _parsed(*stored)
    asked = _columns_by_name(options)
    is_anchor = np.zeros(len(rows.table), bool)
    for name in several(options.anchor):
        is_anchor |= rows.of_type(name, "--anchor")
    matches = {name: rows.of_type(name, "--bias") for name in asked if name != _EVERY_TYPE}

    corrected = {}
    for sensor, chosen in _sensors(rows).items():
        columns = asked.get(_EVERY_TYPE)
        for name, is_match in matches.items():
            if is_match[chosen].any():
                columns = asked[name]
        if columns is None or is_anchor[chosen].any():
            continue
        columns = tuple(name if name in rows.table else column_key(name) for name in columns)
        bias = earlier.get(sensor, TypeBias.unknown(columns))
        if bias.columns != columns:
            raise ValueError(
                f"The stored bias of {sensor} has the columns {list(bias.columns)}, but --bias "
                f"gives it {list(columns)}. Give the same, or --earlier with no folder."
            )
        _require_predictors(rows, chosen, sensor, columns)
        corrected[sensor] = bias
    dormant = {name: bias for name, bias in earlier.items() if name not in corrected}
    return Biases(corrected, dormant)


def _columns_by_name(options: Options) -> dict[str, tuple[str, ...]]:
    asked = {name: tuple(several(columns or ())) for name, columns in options.bias.items()}
    if options.superob and any(asked.values()):
        raise ValueError(
            "--superob does not keep the columns that --bias names. Give a constant bias, or "
            "merge the observations beforehand."
        )
    return asked


def _require_predictors(
    rows: Rows, chosen: np.ndarray, sensor: str, columns: tuple[str, ...]
) -> None:
    for column in columns:
        is_missing = ~np.isfinite(numbers(rows.table, column)[chosen])
        if is_missing.all():
            raise ValueError(
                f"--bias needs the column {column!r}, but no row of {sensor} has a number there. "
                f"The table has {', '.join(map(str, rows.table.columns))}."
            )
        rows.reasons.give(chosen[is_missing], f"no {column} for its bias")


def _parsed(label: str, text: str) -> dict[str, TypeBias]:
    damaged = f"The bias in {label} is damaged. Give --earlier with no folder to start again."
    try:
        content = json.loads(text)
    except ValueError:
        raise ValueError(damaged) from None
    require_stamp(Path(label), content, "bias", BIAS_VERSION)
    biases = {}
    try:
        for name, entry in content["types"].items():
            count = 1 + len(entry["columns"])
            biases[name] = TypeBias(
                tuple(entry["columns"]),
                np.asarray_chkfinite(entry["coefficients"], float).reshape(count),
                np.asarray_chkfinite(entry["information"], float).reshape(count, count),
            )
    except (KeyError, TypeError, ValueError, AttributeError):
        raise ValueError(damaged) from None
    return biases


def estimate_biases(
    biases: Biases,
    rows: Rows,
    seen: np.ndarray,
    values: np.ndarray,
    residuals: Residuals,
    cycles: float,
) -> Biases:
    """Bring the biases up to date.

    Args:
        biases: as they were before this analysis.
        rows: the table.
        seen: its rows that were compared with the members.
        values: at those rows, less `biases`; NaN where they are not assimilated.
        residuals: the filter's own, which are R C⁻¹ times the departures.
        cycles: over about so many analyses, what was learned is forgotten.
    """
    is_used = ~np.isnan(values)
    used = seen[is_used]
    sensors = _sensors(rows)
    blocks, spans, count = [], {}, 0
    for name, bias in biases.corrected.items():
        is_of_sensor = np.isin(used, sensors[name])
        if is_of_sensor.any():
            blocks.append(np.where(is_of_sensor[:, None], bias.predictors(rows, used), 0))
            spans[name] = slice(count, count + len(bias.coefficients))
            count = spans[name].stop
    if not blocks:
        return biases
    predictors, std = np.hstack(blocks), rows.std[used]
    if predictors.any(1).all():
        warnings.warn(
            "Every assimilated type has a bias, so a bias of the model will be taken for theirs. "
            "Name a type that is trusted with --anchor.",
            stacklevel=1,
        )

    gradient, curvature = _normal_equations(predictors, std, values, residuals)
    precision = curvature.copy()
    for name, span in spans.items():
        scaled = predictors[:, span] / std[:, None]
        one_row = scaled.T @ scaled / np.count_nonzero(scaled[:, 0])
        precision[span, span] += biases.corrected[name].information
        precision[span, span] += one_row / _FIRST_UNCERTAINTY**2
    step = _solved(precision, gradient)

    corrected = dict(biases.corrected)
    for name, span in spans.items():
        bias = corrected[name]
        # A local filter's gain is not quite symmetric.
        learned = (curvature[span, span] + curvature[span, span].T) / 2
        eigenvalues, vectors = np.linalg.eigh(learned)
        learned = (vectors * eigenvalues.clip(0)) @ vectors.T
        information = (1 - 1 / cycles) * (bias.information + learned)
        corrected[name] = TypeBias(bias.columns, bias.coefficients + step[span], information)
    return Biases(corrected, biases.dormant)


def _normal_equations(
    predictors: np.ndarray, std: np.ndarray, values: np.ndarray, residuals: Residuals
) -> tuple[np.ndarray, np.ndarray]:
    """PᵀC⁻¹d and PᵀC⁻¹P, by one solve for the observations and one for each predictor."""
    is_used = ~np.isnan(values)
    weighted = predictors.T / std**2
    unshifted = residuals(values)[is_used]
    curvature = np.zeros((len(weighted), len(weighted)))
    for number, predictor in enumerate(predictors.T):
        largest = abs(predictor / std).max()
        if largest > 0:
            # A shift of one error at most keeps the analysis linear, and its digits.
            shifted = values.copy()
            shifted[is_used] += predictor / largest
            curvature[:, number] = largest * weighted @ (residuals(shifted)[is_used] - unshifted)
    return weighted @ unshifted, curvature


def _solved(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Whatever the predictors' units, and even if one is constant in this analysis."""
    scale = np.sqrt(abs(matrix.diagonal()))
    scale[scale == 0] = 1
    balanced = matrix / np.outer(scale, scale)
    return np.linalg.lstsq(balanced, vector / scale, rcond=_DEPENDENT)[0] / scale
