"""The flags that several commands share."""

import dataclasses
from typing import TYPE_CHECKING, Annotated, Any, Literal

import cyclopts
from cyclopts import Parameter

from ..experiments import NAMES
from ..foundation.declarations import Group, declarations
from ..settings.filter_names import FILTERS
from ..settings.filter_settings import FilterSettings
from .declared_flags import HELP_PANELS, DeclaredFlags, flags_for


@Parameter(name="*", group=cyclopts.Group("The experiment", sort_key=-1))
@dataclasses.dataclass(frozen=True, kw_only=True)
class ExperimentFlags:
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

    def given(self) -> dict[str, Any]:
        """The flags that were given, as keywords."""
        return {name: value for name, value in vars(self).items() if value is not None}


NO_EXPERIMENT_FLAGS = ExperimentFlags()

# `compare` gives the experiment's flags to every filter, and these only to those that have them.
_FILTER_SETTINGS = {
    name: declaration
    for name, declaration in declarations(FilterSettings).items()
    if name not in vars(NO_EXPERIMENT_FLAGS)
}
# A type checker cannot follow a class that is made at run time.
if TYPE_CHECKING:
    FilterFlags = DeclaredFlags
else:
    FilterFlags = flags_for(_FILTER_SETTINGS)
NO_FILTER_FLAGS = FilterFlags()

FilterName = Annotated[
    str | None,
    Parameter(
        help=f"One of {', '.join(FILTERS)}; or a stored filter, FILE.json.",
        group=HELP_PANELS[Group.FILTER],
    ),
]
ExperimentName = Annotated[
    str,
    Parameter(help=f"One of {', '.join(NAMES)}; or your FILE.py or module:name."),
]
IN_FILES_PANEL = Parameter(group=HELP_PANELS[Group.FILES])
Json = Annotated[
    bool,
    Parameter(help="Print one JSON object, and nothing else, on standard output."),
    IN_FILES_PANEL,
]
Overwrite = Annotated[bool, Parameter(help="Allow existing files to be replaced."), IN_FILES_PANEL]
