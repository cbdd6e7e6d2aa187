"""What an analysis of files or a dataset returns."""

import dataclasses
import os
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from ..analysis.method import adapts
from ..filters.base import AbstractFilter
from ..settings.filter_settings import FilterSettings
from ..settings.options import Options

if TYPE_CHECKING:
    import xarray as xr


@dataclasses.dataclass(frozen=True)
class Later:
    """An attribute that is computed when it is first read."""

    compute: Callable[[], object]


@dataclasses.dataclass(frozen=True, repr=False)
class DatasetAnalysis:
    """The result of `analyse_dataset` and `analyse_files`. What is costly is made when first read.

    Attributes:
        ensemble: the analysed dataset, laid out as it came.
        diagnostics: the observation table, with the columns `prior_mean`, `prior_spread`,
            `posterior_mean`, `posterior_spread`, `innovation`, `used`, `reason` and `std_used`.
        variables: the names of those that were analysed.
        clipped: for each of them, how many values were moved onto a bound.
        filter: the filter that was used.
        log_likelihood: as in `Analysis`.
        shrinkage: γ.
        summary: what `jaxda analyse --json` prints.
        inflation: an adaptive one, to pass to the next analysis as `adaptive_inflation`.
        memory: what the covariance remembers. Pass it, or this whole result, as `earlier`.
    """

    ensemble: "xr.Dataset"
    diagnostics: pd.DataFrame
    variables: tuple[str, ...]
    clipped: dict[str, int]
    filter: AbstractFilter
    log_likelihood: float
    shrinkage: float
    summary: dict[str, Any] = dataclasses.field(default_factory=dict)
    inflation: "xr.Dataset | None" = None
    memory: "xr.Dataset | None" = None

    def __getattribute__(self, name: str) -> object:
        value = object.__getattribute__(self, name)
        if isinstance(value, Later):
            object.__setattr__(self, name, value := value.compute())
        return value

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def __repr__(self) -> str:
        return f"DatasetAnalysis(variables={self.variables}, shrinkage={self.shrinkage:.3g})"


def deferred(**attributes: object) -> DatasetAnalysis:
    return DatasetAnalysis(**attributes)  # pyright: ignore[reportArgumentType]


def options_of(keywords: dict[str, Any]) -> Options:
    """As `Options.of`. An earlier result stands for its memory and its adaptive inflation."""
    earlier = keywords.get("earlier")
    if isinstance(earlier, DatasetAnalysis):
        keywords = keywords | {"earlier": True if earlier.memory is None else earlier.memory}
        if earlier.inflation is not None and _adapts_from_the_start(Options.of(**keywords)):
            keywords["adaptive_inflation"] = earlier.inflation
    # A dataset is a mapping; naming it would import xarray.
    elif earlier is not None and not isinstance(earlier, bool | str | os.PathLike | Mapping):
        raise ValueError(
            "Here `earlier` takes True, or an analysis's result, memory or output, and not a "
            f"{type(earlier).__name__}. Go on from a run with `assimilate_dataset`, or with "
            "`problem.run(memory=run.solution.memory)`."
        )
    return Options.of(**keywords)


def _adapts_from_the_start(options: Options) -> bool:
    """Whether the inflation adapts, by a keyword or by the filter, with none given to start at."""
    if not isinstance(options.adaptive_inflation, bool):
        return False
    if isinstance(options.filter, FilterSettings):
        return options.adaptive_inflation or bool(options.filter.adaptive_inflation)
    return isinstance(options.filter, AbstractFilter) and adapts(options.filter)
