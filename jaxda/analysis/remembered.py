"""What one analysis of files hands to the next: an inflation, patterns and biases."""

import dataclasses
import math
import os
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from ..files.outputs import extras_of, inflation_file
from ..files.write import SideVariable
from ..filters.base import AbstractFilter
from ..formats.output import require_stamp, stamp
from ..formats.source import Place, Source
from ..grids.field import Field
from ..inflation.base import Chain
from ..settings.options import Options
from ..state.fields import StateFields
from ..state.members import Members, opened
from ..state.reader import StateReader
from .method import adapts

MEMORY_FILE, MEMORY_VERSION = "memory.nc", 1
INFLATION_FILE, INFLATION_VERSION = "inflation.nc", 1
# The attribute of the memory that holds the biases, as JSON with a format version of its own.
_BIAS_ATTRIBUTE = "observation_bias"


class MemoryEntry(NamedTuple):
    """An entry with a value for each cell. Its leading axes are stored as one axis of rows."""

    name: str
    shape: tuple[int, ...]  # without the state's axis

    @property
    def rows(self) -> int:
        return math.prod(self.shape)

    @property
    def dim(self) -> str:
        return f"{self.name}_row"

    def variable(self, field: Field) -> str:
        return f"{self.name}_of_{field.name}"


@dataclasses.dataclass(frozen=True)
class Remembered:
    """The patterns' memory as an analysis finds it."""

    entries: tuple[MemoryEntry, ...]
    numbers: dict[str, np.ndarray]  # the entries that are one number
    first_values: dict[str, np.ndarray]  # of the others, (rows,), before anything is stored
    source: Source | None  # None: nothing is stored yet

    @property
    def rows(self) -> int:
        return sum(entry.rows for entry in self.entries)


def open_memory(start: dict[str, jax.Array], fields: StateFields, options: Options) -> Remembered:
    """`start` is what the patterns begin with, for a state of one value."""
    entries = tuple(MemoryEntry(name, x.shape[:-1]) for name, x in start.items() if x.ndim)
    numbers = {name: np.asarray(x) for name, x in start.items() if not x.ndim}
    first_values = {name: np.ravel(x) for name, x in start.items() if x.ndim}
    if isinstance(options.earlier, bool) or not start:
        return Remembered(entries, numbers, first_values, None)
    source = opened(_memory_place(options.earlier))
    require_stamp(Path(source.label), source.attrs, "memory", MEMORY_VERSION)
    for entry in entries:
        for field in fields.all:
            _require_stored(source, entry.variable(field), field, entry.name)
        if source.sizes[entry.dim] != entry.rows:
            raise ValueError(
                f"{source.label} remembers {source.sizes[entry.dim]} rows of {entry.name}, but "
                f"this analysis needs {entry.rows}. Has the number of members changed? Give "
                "--earlier with no folder to start again."
            )
    if lacking := numbers.keys() - source.variables.keys():
        raise ValueError(f"{source.label} holds no {min(lacking)}.")
    numbers = {name: np.asarray(source.read(name, {})) for name in numbers}
    return Remembered(entries, numbers, first_values, source)


def _memory_place(earlier: Place) -> Place:
    if not isinstance(earlier, str | os.PathLike):
        return earlier
    path = Path(earlier)
    path = path if path.name == MEMORY_FILE else extras_of(path) / MEMORY_FILE
    if not path.is_file():
        raise FileNotFoundError(
            f"{earlier} remembers no earlier anomalies. Give --earlier with no folder to start."
        )
    return path


def stored_biases(options: Options) -> tuple[str, str] | None:
    """The name of the earlier memory, and the text of its biases."""
    earlier = options.earlier
    if isinstance(earlier, bool):
        return None
    if isinstance(earlier, str | os.PathLike):
        path = Path(earlier)
        earlier = path if path.name == MEMORY_FILE else extras_of(path) / MEMORY_FILE
        if not earlier.is_file():
            raise FileNotFoundError(
                f"{path} remembers no biases. Give --earlier with no folder to start."
            )
    source = opened(earlier)
    attrs = dict(source.attrs)
    source.close()
    require_stamp(Path(source.label), attrs, "memory", MEMORY_VERSION)
    if _BIAS_ATTRIBUTE not in attrs:
        warnings.warn(f"{source.label} holds no biases, so they start from 0.", stacklevel=1)
        return None
    return source.label, str(attrs[_BIAS_ATTRIBUTE])


def starting_inflation(
    filter: AbstractFilter, fields: StateFields, options: Options
) -> Members | float | None:
    """The adaptive inflation that is stored, or else the one value that it starts from."""
    if not adapts(filter):
        return None
    place = _inflation_place(options)
    if place is None:
        # A start that differs from point to point is the filter's own to make, in memory.
        if any(np.ndim(leaf) for leaf in jax.tree.leaves(filter.inflation)):
            return None
        return float(Chain(filter.inflation).start(1, float)["inflation"][0])
    source = opened(place)
    for field in fields.all:
        _require_stored(source, field.name, field, "inflation")
    return Members([source], None, [{}])


def _inflation_place(options: Options) -> "Place | None":
    """That named by --adaptive-inflation; or else that of --earlier, if it has one."""
    named, earlier = options.adaptive_inflation, options.earlier
    if isinstance(named, str | os.PathLike):
        return inflation_file(Path(named))
    if not isinstance(named, bool):
        return named
    if isinstance(earlier, bool):
        return None
    if not isinstance(earlier, str | os.PathLike):
        return None
    folder = Path(earlier).parent if Path(earlier).name == MEMORY_FILE else extras_of(Path(earlier))
    return folder / INFLATION_FILE if (folder / INFLATION_FILE).is_file() else None


def _require_stored(source: Source, name: str, field: Field, what: str) -> None:
    variable = source.variables.get(name)
    for axis in *field.level_axes, *field.plane.axes:
        fits = variable is not None and variable.sizes.get(axis.dim) == len(axis.values)
        if fits and axis.named and axis.dim in source.variables:
            fits = np.allclose(source.read(axis.dim, {}), axis.values, rtol=2e-7, atol=0)
        if not fits:
            raise ValueError(f"{source.label} holds no {what} for {field.name} on this grid.")
    if variable is None:
        raise ValueError(f"{source.label} holds no {what} for {field.name}.")
    stated = str(variable.attrs.get("units", field.units))
    if what != "inflation" and stated != field.units:
        raise ValueError(f"{source.label} holds {field.name} in {stated}, not in {field.units}.")


class SideFile(NamedTuple):
    """What an analysis stores for the next, in a file beside its members."""

    attrs: dict[str, Any]
    variables: list[SideVariable]
    numbers: dict[str, np.ndarray]


def with_biases(files: dict[str, SideFile], text: str) -> dict[str, SideFile]:
    memory = files.get(MEMORY_FILE, SideFile(stamp("memory", MEMORY_VERSION), [], {}))
    return files | {MEMORY_FILE: memory._replace(attrs=memory.attrs | {_BIAS_ATTRIBUTE: text})}


def side_files(
    reader: StateReader, memory: Remembered | None, numbers: dict[str, np.ndarray]
) -> dict[str, SideFile]:
    """By file name. Their rows follow the members in the results; `numbers` have no grid."""
    files, row = {}, reader.members.count
    if reader.adaptive_inflation is not None:
        variables = [
            SideVariable(
                field.name,
                field,
                range(row, row + 1),
                None,
                {"long_name": f"factor on the forecast variance of {field.name}"},
            )
            for field in reader.fields.all
        ]
        files[INFLATION_FILE] = SideFile(stamp("inflation", INFLATION_VERSION), variables, {})
        row += 1
    if memory is not None and (memory.entries or numbers):
        variables = []
        for entry in memory.entries:
            rows = range(row, row + entry.rows)
            variables += [
                SideVariable(entry.variable(field), field, rows, entry.dim, {"units": field.units})
                for field in reader.fields.all
            ]
            row = rows.stop
        files[MEMORY_FILE] = SideFile(stamp("memory", MEMORY_VERSION), variables, numbers)
    return files
