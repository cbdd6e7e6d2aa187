"""The table of observations set against the fields: names, units, errors and times."""

import dataclasses
import re
import warnings
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from ..formats.observations import joined, read_table
from ..formats.table import Reading, checked_table, member_columns, standard_deviations, text_column
from ..foundation.names import several
from ..grids import units
from ..grids.catalog import Catalog
from ..grids.describe import find_variable, resolve
from ..grids.field import Field
from .options import ObservationOptions

_SYNONYMS = {
    "sea_surface_foundation_temperature": "sea_surface_temperature",
    "sea_surface_subskin_temperature": "sea_surface_temperature",
    "sea_water_salinity": "sea_water_practical_salinity",
    "sea_water_practical_salinity": "sea_water_salinity",
}


class Reasons:
    """Why each row is left out. The first reason stands."""

    def __init__(self, count: int) -> None:
        self.codes, self.texts = np.zeros(count, np.int16), [""]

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
    table: pd.DataFrame
    reasons: Reasons
    field: np.ndarray  # its place among the fields, or −1
    kind: np.ndarray  # its place in `types`
    types: list[str]
    value: np.ndarray  # in the field's units
    std: np.ndarray
    evaluated: np.ndarray
    given: np.ndarray  # whether the table holds the members' values
    seconds: np.ndarray | None = None  # since 1970, in the members' calendar

    def of_type(self, name: str, flag: str) -> np.ndarray:
        """The rows of a type, or of an observed variable."""
        columns = (
            (self.kind, self.types),
            labels(self.table, "type"),
            labels(self.table, "variable"),
        )
        rows = np.any(
            [
                np.array([own.casefold() == name.casefold() for own in texts])[codes]
                for codes, texts in columns
            ],
            0,
        )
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
    codes, found = pd.factorize(table[name], use_na_sentinel=False)
    return codes.astype(np.min_scalar_type(-len(found))), [
        "" if pd.isna(x) else str(x).strip() for x in found
    ]


def read_all(observations: object, axes: list[str], options: ObservationOptions) -> pd.DataFrame:
    reading, tables, names = (
        Reading(axes, options.decimal, options.encoding, list(options.std)),
        [],
        [],
    )
    for item in several(observations):
        is_frame = isinstance(item, pd.DataFrame)
        table = checked_table(item, reading) if is_frame else read_table(Path(item), reading)
        names.append(f"table {len(names) + 1}" if is_frame else str(item))
        position = options.position
        if isinstance(position, Mapping):
            position = next(
                (own for key, own in position.items() if key in Path(names[-1]).name), None
            )
        if position is not None and "lat" not in table and "lon" not in table:
            table = table.assign(lat=float(position[0]), lon=float(position[1]))
        tables.append(table)
    if not tables:
        raise ValueError("Give at least one file of observations.")
    table = joined(tables)
    if len(tables) > 1:
        table["source_file"] = text_column(
            np.repeat(np.arange(len(tables)), [len(t) for t in tables]), names
        )
    return table


def matches(
    table: pd.DataFrame, catalog: Catalog, options: ObservationOptions
) -> dict[str, str | None]:
    """The variable that each observed name stands for."""
    (codes, names), (standard_codes, standards) = (
        labels(table, "variable"),
        labels(table, "standard_name"),
    )
    stated = np.zeros(len(names), int)
    stated[codes] = standard_codes
    known = list(catalog.member.variables)
    mapped = {name.casefold(): resolve(catalog, own, known) for name, own in options.map.items()}
    found = {}
    for name, standard in zip(names, (standards[i] for i in stated), strict=True):
        tried = (
            find_variable(catalog, own) for own in (name, standard, _SYNONYMS.get(standard, ""))
        )
        found[name] = (
            mapped.get(name.casefold()) or mapped.get(standard) or next(filter(None, tried), None)
        )
        theirs = catalog.text(found[name], "standard_name") if found[name] else ""
        if standard == "sea_water_temperature" and re.search("potential|conservative", theirs):
            warnings.warn(
                f"{name} is in-situ temperature, and is compared with {theirs} as it is.",
                stacklevel=1,
            )
        if re.match("(east|north)ward", standard) and found[name] and theirs != standard:
            warnings.warn(
                f"{name} is {standard}, and is not turned to the direction of {found[name]}.",
                stacklevel=1,
            )
    for name in mapped.keys() - {own.casefold() for own in names + standards}:
        warnings.warn(f"--map names {name!r}, which is not among the observations.", stacklevel=1)
    return found


def as_rows(
    table: pd.DataFrame,
    found: dict[str, str | None],
    fields: dict[str, Field],
    members: int,
    options: ObservationOptions,
) -> Rows:
    (codes, names), (kind, types) = labels(table, "variable"), labels(table, "type")
    # A row with no type is of its variable's; so is one whose type several variables share.
    pairs, distinct = pd.factorize(kind.astype(np.int64) * len(names) + codes)
    owners = np.bincount(distinct // len(names))
    texts = [
        own
        if (own := types[pair // len(names)]) and owners[pair // len(names)] == 1
        else f"{own} {names[pair % len(names)]}".strip()
        for pair in distinct
    ]
    types, which = np.unique(texts, return_inverse=True)
    order = list(fields)
    field = np.array(
        [order.index(own) if (own := found[name]) in fields else -1 for name in names], np.int16
    )
    rows = Rows(
        table,
        Reasons(len(table)),
        field[codes],
        which.astype(np.int32)[pairs],
        types.tolist(),
        table["value"].to_numpy(float, copy=True),
        standard_deviations(table),
        _evaluated(table),
        _given(table, members),
    )
    for code, name in enumerate(names):
        if found[name] not in fields:
            rows.reasons.give(
                (codes == code) & ~rows.given,
                "variable is not analysed" if found[name] else "unknown variable",
            )
    _convert(rows, list(fields.values()))
    for name, std in options.std.items():
        own = rows.field == order.index(name) if name in fields else rows.of_type(name, "--std")
        rows.std[own & np.isnan(rows.std)] = std
    for name, factor in options.error_factor.items():
        rows.std[rows.of_type(name, "--error-factor")] *= factor
    for name in several(options.evaluate):
        rows.evaluated |= rows.of_type(name, "--evaluate")
    return rows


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


def _convert(rows: Rows, fields: list[Field]) -> None:
    codes, stated = labels(rows.table, "units")
    wanted = (rows.field >= 0) & ~rows.given
    for pair in (
        pd.unique((rows.field.astype(np.int32) * len(stated) + codes)[wanted]).tolist()  # pyright: ignore[reportAttributeAccessIssue]
        if any(stated)
        else ()
    ):
        field, own = fields[pair // len(stated)], stated[pair % len(stated)]
        spelled = {units.spelled(own), units.spelled(field.units)}
        if not units.spelled(own) or (
            units.is_salinity(field.name, field.standard_name)
            and spelled <= {"1", "1e-3", "g/kg", "g kg-1", ""}
        ):
            continue
        if (change := units.conversion(own, field.units)) is None:
            if all(units.is_known(text) for text in (own, field.units)):
                raise ValueError(
                    f"Observations of {field.name} are in {own}, which cannot be turned into its "
                    f"units, {field.units}."
                )
            warnings.warn(
                f"Observations of {field.name} are in {own}, and it is in "
                f"{field.units or 'no stated units'}; they are taken as the same.",
                stacklevel=1,
            )
        elif change != (1, 0):
            chosen = wanted & (rows.field == pair // len(stated)) & (codes == pair % len(stated))
            rows.value[chosen] = rows.value[chosen] * change[0] + change[1]
            rows.std[chosen] *= abs(change[0])
