"""The flags that the commands on files share."""

import dataclasses
import glob
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

import jax
from cyclopts import Parameter
from jaxtyping import PRNGKeyArray

from .flags import Flags

Value = TypeVar("Value")
Repeated = Annotated[list[str] | None, Parameter(consume_multiple=False)]
Files = Annotated[list[Path] | None, Parameter(consume_multiple=False)]


def expanded(paths: list[Path] | tuple[Path, ...] | None) -> list[Path]:
    """With each pattern that the shell has not matched as its files, in order."""
    each = ([] if path.exists() else sorted(glob.glob(str(path))) for path in paths or ())  # noqa: PTH207
    return [
        Path(own) for path, found in zip(paths or (), each, strict=True) for own in found or [path]
    ]


def pairs(
    flag: str,
    items: list[str] | None,
    form: str,
    convert: Callable[[str], Value],
    bare: bool = False,
) -> dict[str, Value]:
    """From NAME=VALUE. A `bare` value has the name ""."""
    found = {}
    for item in items or ():
        name, _, text = item.rpartition("=")
        try:
            if not (name or bare):
                raise ValueError
            found[name.strip()] = convert(text.strip())
        except ValueError:
            raise ValueError(f"{flag} takes {form}, not {item!r}.") from None
    return found


def bounds_of(items: list[str] | None) -> dict[str, tuple[float | None, float | None]]:
    def ends(text: str) -> tuple[float | None, float | None]:
        low, high = (float(end) if end.strip() else None for end in text.split(":"))
        return low, high

    return pairs("--bounds", items, "NAME=LOW:HIGH, such as salt=0:", ends)


def key_of(seed: int) -> PRNGKeyArray:
    if not 0 <= seed < 2**31:
        raise ValueError(f"The seed must be from 0 to 2³¹ − 1, but is {seed}.")
    return jax.random.key(seed)


def _number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _position(text: str) -> tuple[float, float]:
    lat, lon = map(float, text.split(","))
    return lat, lon


@Parameter(name="*", group="The grid")
@dataclasses.dataclass(frozen=True, kw_only=True)
class GridFlags(Flags):
    """What the members' files do not say.

    Args:
        member_dim: The member dimension, if it has no usual name.
        variables: Which to analyse, with commas between; all on the grid by default.
        time: Of the analysis, which picks a record; or first, or last.
        grid: A file of the positions, heights or masks that the members lack. May be repeated.
        mask: NAME of a variable that is 0 on land, or VARIABLE=NAME. May be repeated.
        land_value: Cells that hold this in every member are land.
        convention: A model's name, none, or your own FILE.toml. May be repeated.
        attribute: VARIABLE:NAME=VALUE, that the file lacks or has wrong. May be repeated.
    """

    member_dim: str | None = None
    variables: str | None = None
    time: str | None = None
    grid: Files = None
    mask: Repeated = None
    land_value: float | None = None
    convention: Repeated = None
    attribute: Repeated = None

    def options(self) -> dict[str, Any]:
        given, attributes = self.given(), {}
        for item in given.pop("attribute", ()):
            name, _, rest = item.partition(":")
            key, equals, value = rest.partition("=")
            if not equals:
                raise ValueError(f"--attribute takes VARIABLE:NAME=VALUE, not {item!r}.")
            attributes.setdefault(name, {})[key] = (
                value if key == "units" else _number_or_text(value)
            )
        return given | {
            "variables": None
            if self.variables is None
            else [name.strip() for name in self.variables.split(",")],
            "grid": expanded(self.grid),
            "mask": pairs("--mask", self.mask, "NAME or VARIABLE=NAME", str, bare=True) or None,
            "attributes": attributes,
        }


@Parameter(name="*", group="The observations")
@dataclasses.dataclass(frozen=True, kw_only=True)
class ObservationFlags(Flags):
    """How observations are read and chosen.

    Args:
        map: OBSERVED=VARIABLE, where the names differ. May be repeated.
        std: VARIABLE=X, the error of rows that have none. May be repeated.
        position: LAT,LON for a table that has none, or FILE=LAT,LON. May be repeated.
        window: Its whole length, such as 6h, centred on --time or on the members' date.
        forecasts: The members through the window, to compare each row at its own time.
        superob: Merge the observations of one type in each grid cell.
        k_factor: Raise errors, so that no observation moves the state more than K spreads.
        outlier_threshold: Leave out observations this many standard deviations from the forecast.
        evaluate: A type to compare with the analysis, and not assimilate. May be repeated.
        error_factor: TYPE=X multiplies that type's errors. May be repeated.
        no_guard: Turn off fill, position, duplicate, qc or departure. May be repeated.
        decimal: The table's decimal mark, if it does not show which.
        encoding: The table's encoding, if it is not UTF-8 or UTF-16.
    """

    map: Repeated = None
    std: Repeated = None
    position: Annotated[
        list[str] | None, Parameter(consume_multiple=False, allow_leading_hyphen=True)
    ] = None
    window: str | None = None
    forecasts: Annotated[list[Path] | None, Parameter(consume_multiple=True)] = None
    superob: bool | None = None
    k_factor: float | None = None
    outlier_threshold: float | None = None
    evaluate: Repeated = None
    error_factor: Repeated = None
    no_guard: Repeated = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None

    def options(self) -> dict[str, Any]:
        positions = pairs(
            "--position", self.position, "LAT,LON or FILE=LAT,LON", _position, bare=True
        )
        return self.given() | {
            "map": pairs("--map", self.map, "OBSERVED=VARIABLE", str),
            "std": pairs("--std", self.std, "VARIABLE=X", float),
            "error_factor": pairs("--error-factor", self.error_factor, "TYPE=X", float),
            "position": dict(sorted(positions.items(), reverse=True)) or None,
            "forecasts": expanded(self.forecasts),
        }


@Parameter(name="*", group="The machine")
@dataclasses.dataclass(frozen=True, kw_only=True)
class MachineFlags(Flags):
    """Where the work is done.

    Args:
        memory: The most that one process may take, such as 2GB; three quarters of all by default.
        workers: Start a local Dask cluster of so many processes.
        scheduler: The address of a Dask scheduler, whose workers share the file system.
    """

    memory: str | None = None
    workers: int | None = None
    scheduler: str | None = None


NO_GRID_FLAGS, NO_OBSERVATION_FLAGS, NO_MACHINE_FLAGS = (
    GridFlags(),
    ObservationFlags(),
    MachineFlags(),
)
Config = Annotated[
    Path | None, Parameter(help="A TOML file of any of these flags. Those given here win.")
]
