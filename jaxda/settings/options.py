"""Everything that can be asked of an analysis of files or datasets."""

import dataclasses
import math
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
from jaxtyping import PRNGKeyArray

from ..filters.base import AbstractFilter
from ..filters.streaming import AbstractStreamingFilter
from ..formats.source import Place
from ..foundation.arrays import require_count
from ..foundation.declarations import Declaration, Group, declarations, documented, setting
from ..foundation.devices import Devices
from ..foundation.names import choose, several
from ..foundation.text_forms import (
    NUMBER,
    NUMBERS,
    PATH,
    TEXT,
    WHOLE_NUMBER,
    ByName,
    Choice,
    Repeated,
    Switch,
    SwitchOrFolder,
)
from ..observations.options import ObservationOptions, require_positive
from ..state.options import GridOptions
from .config_file import config_keywords, suggestion
from .filter_names import FILTERS
from .filter_settings import FilterSettings, takes
from .stored_filter import find_filter

Bounds = Mapping[str, tuple[float | None, float | None]]
_FILTERS_FOR_FILES = [
    name
    for name, kind in FILTERS.items()
    if issubclass(kind, AbstractStreamingFilter) and not takes(name, "network")
]
_PRECISIONS = "float32", "float64", "auto"
# Without float64, JAX would wrap a larger seed round.
_SEED_LIMIT = 2**31


def _bound_ends(text: str) -> tuple[float | None, float | None]:
    low, high = (float(end) if end.strip() else None for end in text.split(":"))
    return low, high


def _names(text: str) -> tuple[str, ...]:
    names = tuple(name.strip() for name in text.split(","))
    if not all(names):
        raise ValueError(text)
    return names


def _type_and_columns(text: str) -> tuple[str, tuple[str, ...]]:
    name, equals, columns = text.partition("=")
    if not name.strip() or "," in name:
        raise ValueError(text)
    return name.strip(), _names(columns) if equals else ()


class _TypesWithColumns(Repeated):
    """A TOML file may also give a table, with a list of columns for each type."""

    def words(self, entry: object) -> list[str]:
        if not isinstance(entry, Mapping):
            return super().words(entry)
        return [
            f"{name}={','.join(map(str, several(columns)))}".removesuffix("=")
            for name, columns in entry.items()
        ]


@documented
@dataclasses.dataclass(frozen=True, kw_only=True)
class Options(ObservationOptions, GridOptions):
    """The keywords of `analyse_dataset` and `analyse_files`, which pass them to `Options.of`.

    Every field of `FilterSettings` is a keyword too. A value may be written as its flag's text,
    so `std="temp=0.5"` is `std={"temp": 0.5}`. In Python, a dataset may stand for a gridded file.
    """

    filter: str | FilterSettings | AbstractFilter | None = setting(
        f"One of {', '.join(_FILTERS_FOR_FILES)}; or a stored filter, FILE.json. By default it is "
        "enkf-ls if there is a radius and enkf-fs if not, with the diagonal target. With that "
        "target, enkf-ls has a shrinkage of 0.03 unless a shrinkage or an estimator is given.",
        Group.FILTER,
        TEXT,
    )
    radius: float | None = setting("The localization radius, in km.", Group.LOCALIZATION, NUMBER)
    vertical_radius: float | None = setting(
        "The vertical radius, in the units of a fixed vertical coordinate. Where levels vary, it "
        "is in metres or in ln(pressure). Without it the vertical is not tapered.",
        Group.LOCALIZATION,
        NUMBER,
    )
    type_radius: Mapping[str, float] = setting(
        "TYPE=KM gives a type of observation a radius of its own.",
        Group.LOCALIZATION,
        ByName(float, "TYPE=KM"),
        default_factory=dict,
    )
    type_vertical_radius: Mapping[str, float] = setting(
        "TYPE=X gives a type of observation a vertical radius of its own.",
        Group.LOCALIZATION,
        ByName(float, "TYPE=X"),
        default_factory=dict,
    )
    updates: Mapping[str, Sequence[str]] = setting(
        "TYPE=VARIABLE,... lets a type of observation change only those variables.",
        Group.LOCALIZATION,
        ByName(_names, "TYPE=VARIABLE,..."),
        default_factory=dict,
    )
    bias: Mapping[str, Sequence[str]] = setting(
        "TYPE estimates a constant bias of that type, or of each for all. TYPE=COLUMN,... adds a "
        "slope in those columns of the table. It goes on from --earlier.",
        Group.SCREENING,
        _TypesWithColumns(_type_and_columns, "TYPE or TYPE=COLUMN,...", dict),
        default_factory=dict,
    )
    anchor: Sequence[str] = setting(
        "A type that has no bias, whatever --bias says.",
        Group.SCREENING,
        Repeated(str, "a type"),
        default=(),
    )
    bias_cycles: float = setting(
        "About how many analyses a bias is averaged over.", Group.SCREENING, NUMBER, default=10.0
    )
    stride: int = setting(
        "Make transforms only at every so many columns, and interpolate between them.",
        Group.LOCALIZATION,
        WHOLE_NUMBER,
        default=1,
    )
    cross_validate: bool = setting(
        "Score radii on observations that are held back, and analyse with the best.",
        Group.LOCALIZATION,
        Switch(),
        default=False,
    )
    radii: Sequence[float] = setting(
        "The radii that cross-validation scores, with commas between. By default it searches.",
        Group.LOCALIZATION,
        NUMBERS,
        default=(),
    )
    inflation: float | Mapping[str, float] | None = setting(
        "X multiplies the analysis anomalies of all variables, and NAME=X those of one.",
        Group.INFLATION,
        ByName(float, "X or NAME=X", allows_unnamed=True),
    )
    adaptive_inflation: "bool | Place" = setting(
        "Learn an inflation for each point. Give the output of an earlier analysis to go on "
        "from what it learned.",
        Group.INFLATION,
        SwitchOrFolder(),
        default=False,
    )
    snapshots: "Place | None" = setting(
        "States of a free run on the same grid, in order along a time dimension, for the "
        "shrinkage target or for enoi.",
        Group.COVARIANCE,
        PATH,
    )
    earlier: "bool | Place" = setting(
        "Remember this analysis's anomalies, for the target recent. Give the output of an "
        "earlier analysis to go on from what it remembered, and from its biases.",
        Group.COVARIANCE,
        SwitchOrFolder(),
        default=False,
    )
    bounds: Bounds | None = setting(
        "NAME=LOW:HIGH keeps a variable's analysis in that range. Either end may be left out.",
        Group.FILTER,
        ByName(_bound_ends, "NAME=LOW:HIGH, such as salt=0:", separator=":"),
    )
    replace_failed: bool = setting(
        "Go on when a member has blown up, and replace it by a draw from the others' shrunk "
        "covariance.",
        Group.SCREENING,
        Switch(),
        default=False,
    )
    seed: int | None = setting(
        "Decides the draws of a stochastic filter; 0 by default. Use a new one for each analysis.",
        Group.FILTER,
        WHOLE_NUMBER,
    )
    key: PRNGKeyArray | None = setting("A JAX random key, in place of a seed.", Group.FILTER)
    precision: str = setting(
        "The precision of the arithmetic. For files the default is auto, which is float32 for a "
        "large ensemble that is stored so.",
        Group.FILTER,
        Choice(*_PRECISIONS),
        default="auto",
    )
    increments: bool = setting(
        "Write the analysis less the forecast.", Group.FILES, Switch(), default=False
    )
    likelihood: bool = setting(
        "Put the log-likelihood in the summary, as --json does unless told not to.",
        Group.FILES,
        Switch("--no-likelihood"),
        default=False,
    )
    config: str | os.PathLike[str] | None = setting(
        "A TOML file of any of these settings. Those that are given directly win.",
        Group.FILES,
        PATH,
        compare=False,
    )
    memory: str | float | None = setting(
        "The most that one process may take, such as 2GB. By default, three quarters of all.",
        Group.MACHINE,
        TEXT,
    )
    workers: int | None = setting(
        "Start a local Dask cluster of so many processes.", Group.MACHINE, WHOLE_NUMBER
    )
    scheduler: str | None = setting(
        "The address of a Dask scheduler, whose workers share the file system.", Group.MACHINE, TEXT
    )
    devices: Devices = setting(
        "As for `analyse`. The whole state is then held in memory.", Group.MACHINE
    )
    progress: Callable[[str, float], None] | None = setting(
        "Called as `progress(stage, fraction done)`.", Group.MACHINE
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        choose("precision", self.precision, dict.fromkeys(_PRECISIONS))
        require_count("stride", self.stride, 1)
        require_positive("radius", [*self.type_radius.values(), *several(self.radii)])
        require_positive("vertical radius", self.type_vertical_radius.values())
        if not isinstance(self.bias, Mapping) or not isinstance(self.updates, Mapping):
            raise ValueError('`bias` and `updates` take text, or lists by type: {"buoy": [...]}.')
        if self.anchor and not self.bias:
            raise ValueError("--anchor needs --bias; --bias all gives every other type a bias.")
        if not self.bias_cycles >= 1:
            raise ValueError(f"--bias-cycles must be 1 or more, but is {self.bias_cycles:g}.")
        if self.replace_failed and not self.guards("member"):
            raise ValueError("--replace-failed needs the check that --no-guard member turns off.")
        if self.workers is not None:
            require_count("workers", self.workers, 1)
            if self.scheduler is not None:
                raise ValueError("Give --workers for a local cluster or --scheduler, not both.")

    @classmethod
    def of(cls, **keywords: Any) -> "Options":
        """The options that these keywords ask for. Any flag of `jaxda analyse` is a keyword.

        A keyword that is None counts as not given. In the result, `filter` is a `FilterSettings`
        that holds the filter's keywords, unless a ready filter was given.
        """
        declared = analysis_settings()
        values = _read_keywords(keywords, declared)
        if "config" in values:
            overridden = {*values, "seed"} if "key" in values else set(values)
            values |= config_keywords(values["config"], declared, overridden)
        if "seed" in values:
            if "key" in values:
                raise ValueError("Give a seed or a key, not both.")
            values["key"] = key_of_seed(values["seed"])
        return cls(**_with_filter_settings(values))


def analysis_settings() -> dict[str, Declaration]:
    """Every keyword of an analysis. A name that both classes declare belongs to `Options`."""
    return declarations(Options, FilterSettings)


def key_of_seed(seed: int) -> PRNGKeyArray:
    if not 0 <= seed < _SEED_LIMIT:
        raise ValueError(f"The seed must be from 0 to 2³¹ − 1, but is {seed}.")
    return jax.random.key(seed)


def default_filter(radius: float | None) -> str:
    return "enkf-fs" if radius is None else "enkf-ls"


def _read_keywords(
    keywords: Mapping[str, Any], declared: Mapping[str, Declaration]
) -> dict[str, Any]:
    """Parse what is written as text, and give each value the name of its field."""
    field_names = {declaration.spelling: name for name, declaration in declared.items()}
    field_names |= {name: name for name in declared}
    values = {}
    for keyword, value in keywords.items():
        if keyword not in field_names:
            raise TypeError(
                f"An analysis has no keyword {keyword!r}.{suggestion(keyword, field_names)}"
            )
        if value is None:
            continue
        name = field_names[keyword]
        if name in values:
            raise ValueError(f"Give {name} or {declared[name].spelling}, not both.")
        values[name] = declared[name].read(value)
    return values


def _with_filter_settings(values: dict[str, Any]) -> dict[str, Any]:
    """Move the filter's keywords into `filter`, and leave the fields of `Options`."""
    option_names = declarations(Options)
    options = {name: value for name, value in values.items() if name in option_names}
    changes = {name: value for name, value in values.items() if name not in option_names}
    filter = options.get("filter")
    if isinstance(filter, AbstractFilter):
        if changes:
            raise ValueError(
                f"A ready filter holds its own settings, so {', '.join(changes)} cannot be given "
                "beside it; pass the filter's name instead."
            )
        return options

    # Beside factors for named variables, the factor for all the others is the filter's.
    inflation = options.get("inflation")
    if isinstance(inflation, Mapping) and "" in inflation:
        changes["inflation"] = inflation[""]
        options["inflation"] = {name: factor for name, factor in inflation.items() if name}

    if filter is None:
        radius = math.inf if options.get("cross_validate") else options.get("radius")
        filter = "hybrid" if changes.get("terms") else default_filter(radius)
    elif isinstance(filter, str | os.PathLike):
        filter = find_filter(os.fspath(filter))
    settings = filter if isinstance(filter, FilterSettings) else FilterSettings(str(filter))
    options["filter"] = settings.changed(**changes)
    if options.get("cross_validate") and settings.radius is None:
        # The analysis is localized, by a radius that is yet to be chosen.
        options.setdefault("radius", math.inf)
    return options
