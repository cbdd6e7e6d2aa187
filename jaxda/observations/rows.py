"""The table of observations set against the fields: names, units, errors and times."""

import dataclasses
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..formats.observations import checked_table, joined, read_with_roles, require_names_exist
from ..formats.table import is_fill, member_columns, standard_deviations, text_column
from ..foundation.names import several
from ..grids import units
from ..grids.axis import in_units, numbers
from ..grids.field import Field
from ..grids.levels import MIDDLE_LATITUDE, PASCALS_PER_DECIBAR, sea_depth
from .error_rules import ErrorRule
from .options import ObservationOptions
from .quantities import AbstractQuantity, ModelVariables
from .quantity import inputs_of
from .withheld import files_named, report_unmatched

# Measured bytes for each row, beside its table.
_ROW_BYTES = 40

# What an observed name stands for: a variable, a quantity, or nothing that the model has.
Match = str | AbstractQuantity | None


class Reasons:
    """Why each row is left out. The first reason stands."""

    def __init__(self, count: int) -> None:
        self.codes = np.zeros(count, np.int16)
        self.texts = [""]

    @property
    def open(self) -> np.ndarray:
        return self.codes == 0

    def give(self, rows: np.ndarray, reason: str) -> None:
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        if reason not in self.texts:
            self.texts.append(reason)
        self.codes[rows[self.codes[rows] == 0]] = self.texts.index(reason)

    def give_each(self, rows: np.ndarray, reasons: np.ndarray) -> None:
        codes, texts = pd.factorize(reasons)
        for code, text in enumerate(texts):
            if text:
                self.give(rows[codes == code], text)

    def counts(self) -> dict[str, int]:
        counts = np.bincount(self.codes, minlength=len(self.texts))
        return {
            self.texts[i]: int(counts[i])
            for i in np.argsort(-counts, kind="stable")
            if i and counts[i]
        }


@dataclasses.dataclass
class Rows:
    """The table of observations, and arrays with one entry for each of its rows."""

    table: pd.DataFrame
    reasons: Reasons
    field: np.ndarray  # its place among the fields, or −1; for a quantity, that of its first input
    quantity: np.ndarray  # its place in `quantities`, or −1
    quantities: list[AbstractQuantity]
    kind: np.ndarray  # its place in `types`
    types: list[str]
    value: np.ndarray  # in the units of its field or quantity
    std: np.ndarray
    evaluated: np.ndarray
    given: np.ndarray  # whether the table holds the members' values
    seconds: np.ndarray | None = None  # since 1970, in the members' calendar
    merge_keys: np.ndarray | None = None  # shared by rows that --superob has yet to merge; or −1
    model: ModelVariables | None = None  # for the quantities to ask

    def measured(self) -> np.ndarray:
        """Each row's place among the quantities and then the fields; −1 if it has neither."""
        of_field = np.where(self.field < 0, -1, len(self.quantities) + self.field)
        return np.where(self.quantity < 0, of_field, self.quantity)

    def bytes_held(self) -> int:
        return int(self.table.memory_usage().sum()) + _ROW_BYTES * len(self.table)

    def count_to_solve(self) -> int:
        """At most so many rows reach the solve, once they are merged."""
        if self.merge_keys is None:
            return int(self.reasons.open.sum())
        keys = self.merge_keys[self.reasons.open]
        return len(pd.unique(keys[keys >= 0])) + int((keys < 0).sum())

    def replace_with(self, other: "Rows") -> None:
        for entry in dataclasses.fields(self):
            setattr(self, entry.name, getattr(other, entry.name))

    def named(self, name: str) -> np.ndarray:
        """The rows of a type, or of an observed variable."""
        columns = (
            (self.kind, self.types),
            labels(self.table, "type"),
            labels(self.table, "variable"),
        )
        rows = np.zeros(len(self.table), bool)
        for codes, texts in columns:
            rows |= np.array([text.casefold() == name.casefold() for text in texts], bool)[codes]
        return rows

    def of_type(self, name: str, flag: str) -> np.ndarray:
        """As `named`, with a warning if the name that this flag gave matches nothing."""
        rows = self.named(name)
        if not rows.any():
            warnings.warn(
                f"{flag} names {name!r}, but the types are {', '.join(self.types[:20])}.",
                stacklevel=1,
            )
        return rows


def labels(table: pd.DataFrame, name: str) -> tuple[np.ndarray, list[str]]:
    """A column of text as codes and the texts that they stand for."""
    if name not in table:
        return np.zeros(len(table), np.int8), [""]
    codes, entries = pd.factorize(table[name], use_na_sentinel=False)
    texts = ["" if pd.isna(entry) else str(entry).strip() for entry in entries]
    return codes.astype(np.min_scalar_type(-len(texts))), texts


def read_all(observations: object, axes: list[str], options: ObservationOptions) -> pd.DataFrame:
    """All files and data frames of observations, as one table."""
    reading = options.reading(axes)
    roles_of_tables = []
    tables = []
    names = []
    for item in several(observations):
        is_frame = isinstance(item, pd.DataFrame)
        if is_frame:
            table, roles = checked_table(item, reading)
        else:
            table, roles = read_with_roles(Path(item), reading)
        roles_of_tables.append(roles)
        names.append(f"table {len(names) + 1}" if is_frame else str(item))
        position = options.position
        if isinstance(position, Mapping):
            # The longest key wins, because "buoy1" is also part of the name "buoy12.csv".
            keys = [key for key in position if key in Path(names[-1]).name]
            position = position[max(keys, key=len)] if keys else None
        if position is not None and "lat" not in table and "lon" not in table:
            table = table.assign(lat=float(position[0]), lon=float(position[1]))
        tables.append(table)
    if not tables:
        raise ValueError("Give at least one file of observations.")
    require_names_exist(reading, roles_of_tables)
    table = joined(tables)
    if len(tables) > 1:
        table["source_file"] = text_column(
            np.repeat(np.arange(len(tables)), [len(t) for t in tables]), names
        )
    return table


def as_rows(
    table: pd.DataFrame,
    matched: dict[str, Match],
    model: ModelVariables,
    fields: dict[str, Field],
    members: int,
    options: ObservationOptions,
    files: Sequence[str] = (),
) -> Rows:
    """The table with each row's field, type and error.

    `matched` comes from `matches`, and `files` from `source_names`.
    """
    codes, names = labels(table, "variable")
    kind, types = _types(table, codes, names)
    variables = {name: _first_input(match, fields) for name, match in matched.items()}
    computed = [name for name in names if isinstance(matched[name], AbstractQuantity)]
    quantity_of_name = np.array(
        [computed.index(n) if n in computed else -1 for n in names], np.int16
    )
    field_numbers: dict[str | None, int] = {name: number for number, name in enumerate(fields)}
    field_of_name = np.array([field_numbers.get(variables[name], -1) for name in names], np.int16)
    rows = Rows(
        table=table,
        reasons=Reasons(len(table)),
        field=field_of_name[codes],
        quantity=quantity_of_name[codes],
        quantities=[x for x in map(matched.get, names) if isinstance(x, AbstractQuantity)],
        model=model,
        kind=kind,
        types=types,
        value=table["value"].to_numpy(float, copy=True),
        std=standard_deviations(table),
        evaluated=_evaluated(table),
        given=_given(table, members),
    )
    for code, name in enumerate(names):
        if variables[name] not in fields:
            reason = "variable is not analysed" if variables[name] else "unknown variable"
            rows.reasons.give((codes == code) & ~rows.given, reason)
    _convert_units(rows, list(fields.values()))
    for name, std in options.std.items():
        if name in fields:
            # The error of a variable serves for a quantity only if that is of the same kind.
            named = (rows.field == field_numbers[name]) & _has_units_of(rows, fields[name])
        else:
            named = rows.of_type(name, "--std")
        _give_errors(rows, np.flatnonzero(named & np.isnan(rows.std)), ErrorRule.of(std), fields)
    for name, factor in options.error_factor.items():
        rows.std[rows.of_type(name, "--error-factor")] *= factor
    _withhold(rows, several(options.evaluate), list(fields), files)
    return rows


def _first_input(match: Match, fields: dict[str, Field]) -> str | None:
    """The variable itself, or the first analysed one of those that a quantity needs."""
    if not isinstance(match, AbstractQuantity):
        return match
    inputs = inputs_of(match)
    return next((name for name in inputs if name in fields), inputs[0])


def _has_units_of(rows: Rows, field: Field) -> np.ndarray:
    """Which rows are plain, or of a quantity whose differences are in this field's units."""
    changes = [units.conversion(quantity.units, field.units) for quantity in rows.quantities]
    is_alike = [not field.units or (x is not None and x[0] == 1) for x in changes]
    return np.array([*is_alike, True])[rows.quantity]


def source_names(observations: object) -> list[str]:
    """What the column `source_file` calls each file or data frame."""
    return [
        f"table {number}" if isinstance(item, pd.DataFrame) else str(item)
        for number, item in enumerate(several(observations), 1)
    ]


def _withhold(rows: Rows, names: list, field_names: list[str], files: Sequence[str]) -> None:
    """Mark the rows that `--evaluate` names by their type, variable or file."""
    if not names:
        return
    file_codes, file_texts = labels(rows.table, "source_file")
    if len(files) == 1:
        file_codes = np.zeros(len(rows.table), np.int8)
        file_texts = list(files)
    unmatched = []
    for name in map(str, names):
        named = rows.named(name)
        if not named.any() and name in field_names:
            named = rows.field == field_names.index(name)
        if not named.any() and (places := files_named(name, files)):
            paths = [files[place] for place in places]
            named = np.isin(file_texts, paths)[file_codes]
        elif not named.any():
            unmatched.append(name)
        rows.evaluated |= named
    for name in unmatched:
        assimilated = []
        if name not in field_names:  # A variable of the model is no misspelling.
            for codes, texts in (
                (rows.kind, rows.types),
                labels(rows.table, "type"),
                labels(rows.table, "variable"),
                (file_codes, file_texts),
            ):
                assimilated += [texts[code] for code in pd.unique(codes[~rows.evaluated])]
        report_unmatched(name, [text for text in assimilated if text], rows.types)


def _give_errors(rows: Rows, chosen: np.ndarray, rule: ErrorRule, fields: dict[str, Field]) -> None:
    sizes = abs(rows.value[chosen])
    if any(rule.shares):
        # A share of −999 would be so large an error that the fill value would pass its guard.
        may_be_fill = is_fill(rows.table["value"].to_numpy()[chosen])
        ordinary = sizes[~may_be_fill & np.isfinite(sizes)]
        sizes[may_be_fill] = np.median(ordinary) if len(ordinary) else np.nan
    levels = np.zeros(len(chosen))
    if rule.varies_with_level:
        for number in np.unique(rows.field[chosen]):
            of_field = rows.field[chosen] == number
            field = list(fields.values())[number] if number >= 0 else None
            levels[of_field] = _levels(rows.table.iloc[chosen[of_field]], field, rule.by_pressure)
    rows.std[chosen] = rule.at(sizes, levels)


def _levels(table: pd.DataFrame, field: Field | None, as_pressure: bool) -> np.ndarray:
    """Each row's pressure in Pa, or its distance from the surface in m; NaN if it has none."""
    vertical = None if field is None else field.vertical

    def column(name: str, unit: str) -> np.ndarray:
        if name not in table:
            return np.full(len(table), np.nan)
        axis_measures = (name, "length") if unit == "m" else (name,)
        if vertical is not None and vertical.measure in axis_measures:
            return in_units(table, name, unit, vertical.factor)
        return in_units(table, name, unit, 1.0)

    if as_pressure:
        levels = column("pressure", "Pa")
    else:
        levels = abs(column("depth", "m"))
        levels = np.where(np.isnan(levels), abs(column("height", "m")), levels)
        codes, stated = labels(table, "pressure_units")
        in_decibars = np.array([units.spelled(unit) == "dbar" for unit in stated])[codes]
        if in_decibars.any():
            latitude = np.nan_to_num(numbers(table, "lat"), nan=MIDDLE_LATITUDE)
            depths = sea_depth(column("pressure", "Pa") / PASCALS_PER_DECIBAR, latitude)
            levels = np.where(np.isnan(levels) & in_decibars, depths, levels)
        if field is not None and vertical is None:
            levels = np.nan_to_num(levels)  # A field with no levels is at the surface.
    if np.isnan(levels).all():
        measure = "pressure" if as_pressure else "depth or height"
        raise ValueError(
            f"--std varies with {measure}, but the observations of {table['variable'].iloc[0]} "
            f"have none. Add a column of {measure}, or give one number."
        )
    return levels


def _types(
    table: pd.DataFrame, variable_codes: np.ndarray, variables: list[str]
) -> tuple[np.ndarray, list[str]]:
    """Each row's type, as codes and names.

    The variable's name is added where a row has no type, or one that several variables share.
    """
    type_codes, stated = labels(table, "type")
    pair_codes, pairs = pd.factorize(type_codes.astype(np.int64) * len(variables) + variable_codes)
    variables_of_type = np.bincount(pairs // len(variables))
    texts = []
    for pair in pairs:
        type_code, variable_code = divmod(pair, len(variables))
        if stated[type_code] and variables_of_type[type_code] == 1:
            texts.append(stated[type_code])
        else:
            texts.append(f"{stated[type_code]} {variables[variable_code]}".strip())
    types, type_of_pair = np.unique(texts, return_inverse=True)
    return type_of_pair.astype(np.int32)[pair_codes], types.tolist()


def _evaluated(table: pd.DataFrame) -> np.ndarray:
    codes, words = labels(table, "use")
    if odd := [word for word in words if word.lower() not in ("", "assimilate", "evaluate")]:
        warnings.warn(
            f"The column use holds {odd[0]!r}, which is neither assimilate nor evaluate; such rows "
            "are assimilated.",
            stacklevel=1,
        )
    return np.array([word.lower() == "evaluate" for word in words])[codes]


def _given(table: pd.DataFrame, members: int) -> np.ndarray:
    columns = member_columns(table)
    if not columns:
        return np.zeros(len(table), bool)
    if columns != [f"member_{i + 1}" for i in range(members)]:
        raise ValueError(
            f"The observations hold values of {len(columns)} members, {columns[0]} to "
            f"{columns[-1]}, but the ensemble needs member_1 to member_{members}."
        )
    return table[columns].notna().any(axis=1).to_numpy()  # pyright: ignore[reportAttributeAccessIssue]


class Measure(NamedTuple):
    """What a row's value is compared with: a field, or a quantity."""

    name: str
    standard_name: str
    units: str
    offset: float  # that the model subtracts


def measures_of(rows: Rows, fields: Iterable[Field]) -> list[Measure]:
    """In the order of `Rows.measured`."""
    of_quantities = [Measure(x.name or x.describe(), x.name, x.units, 0) for x in rows.quantities]
    return of_quantities + [Measure(x.name, x.standard_name, x.units, x.offset) for x in fields]


def _convert_units(rows: Rows, fields: list[Field]) -> None:
    """Put values and errors in their fields' units, in place."""
    codes, stated = labels(rows.table, "units")
    if not any(stated):
        return
    wanted = (rows.field >= 0) & ~rows.given
    measured = rows.measured()
    pairs = (measured.astype(np.int32) * len(stated) + codes)[wanted]
    for pair in pd.unique(pairs):
        number, unit_code = divmod(int(pair), len(stated))
        factor, offset = _conversion(stated[unit_code], measures_of(rows, fields)[number])
        if (factor, offset) != (1, 0):
            chosen = wanted & (measured == number) & (codes == unit_code)
            rows.value[chosen] = rows.value[chosen] * factor + offset
            rows.std[chosen] *= abs(factor)


def _conversion(unit: str, field: Measure) -> tuple[float, float]:
    """The factor and offset that take a value in `unit` to the field's units."""
    if not units.spelled(unit):
        return 1, 0
    if units.is_salinity(field.name, field.standard_name):
        change = units.salinity_conversion(unit, field.units)
    else:
        change = units.conversion(unit, field.units)
    if change is not None:
        return change
    if units.is_known(unit) and units.is_known(field.units):
        raise ValueError(
            f"Observations of {field.name} are in {unit}, which cannot be turned into its "
            f"units, {field.units}."
        )
    warnings.warn(
        f"Observations of {field.name} are in {unit}, and it is in "
        f"{field.units or 'no stated units'}; they are taken as the same.",
        stacklevel=1,
    )
    return 1, 0
