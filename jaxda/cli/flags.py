"""The flags that several commands share."""

import dataclasses
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import Parameter

from ..experiments import NAMES
from ..foundation.declarations import declarations
from ..settings.filter_names import FILTERS
from ..settings.filter_settings import FilterSettings
from .declared_flags import DeclaredFlags, flags_for


class Flags:
    def given(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}


@Parameter(name="*", group="Experiment settings")
@dataclasses.dataclass(frozen=True, kw_only=True)
class ExperimentFlags(Flags):
    """Changes to an experiment's settings.

    Args:
        members: Size of the ensemble.
        seed: Decides the truth, the observations and the first ensemble.
        cycles: Number of analyses.
        observed: Fraction of the state that is observed.
        background_error: Size of the first ensemble's error.
        inflation: Multiplies the analysis anomalies.
        adaptive_inflation: Learn an inflation for each point from the departures.
        stepper: Discretization of a QG model.
        precision: Of the ensemble; float64 by default, but on a TPU.
        replace_failed: Draw a synthetic member for one that blows up, and go on.
    """

    members: int | None = None
    seed: int | None = None
    cycles: int | None = None
    observed: float | None = None
    background_error: float | None = None
    inflation: float | None = None
    adaptive_inflation: bool | None = None
    stepper: Literal["finite-difference", "spectral"] | None = None
    precision: Literal["float32", "float64"] | None = None
    replace_failed: bool | None = None


NO_EXPERIMENT_FLAGS = ExperimentFlags()

# `compare` gives the experiment's flags to every filter, and these only to those that have them.
_FILTER_SETTINGS = {
    name: declaration
    for name, declaration in declarations(FilterSettings).items()
    if name not in vars(NO_EXPERIMENT_FLAGS)
}
if TYPE_CHECKING:
    FilterFlags = DeclaredFlags
else:
    FilterFlags = flags_for(_FILTER_SETTINGS)
NO_FILTER_FLAGS = FilterFlags()

FilterName = Annotated[
    str | None, Parameter(help=f"One of {', '.join(FILTERS)}; or a stored filter, FILE.json.")
]
ExperimentName = Annotated[
    str,
    Parameter(help=f"One of {', '.join(NAMES)}; or your FILE.py or module:name."),
]
Json = Annotated[
    bool, Parameter(help="Print one JSON object, and nothing else, on standard output.")
]
Overwrite = Annotated[bool, Parameter(help="Allow existing files to be replaced.")]
