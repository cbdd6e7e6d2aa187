"""The flags that several commands share."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Parameter

from ..experiments import NAMES
from ..foundation.names import choose
from ..io import load_filter
from ..settings.filter_names import FILTERS
from ..settings.filter_settings import FilterSettings


class Flags:
    def given(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}


@Parameter(name="*", group="Filter settings")
@dataclasses.dataclass(frozen=True, kw_only=True)
class FilterFlags(Flags):
    """Changes to a filter's settings.

    Args:
        radius: Localization radius: grid points in an experiment, km in files.
        shrinkage: A fixed weight of the target, from 0 to 1.
        synthetic: Number of synthetic members.
        estimator: Estimate the shrinkage with this.
        target: What the covariance is shrunk toward, or a static one: identity, diagonal,
            snapshots, climatology, shifted, recent, correlation or online; or
            several joined by +.
        target_radius: A radius of its own for the snapshot target.
        local_scaling: How far the snapshot target's variance follows the ensemble's, from 0 to 1.
        rank: Components of the snapshot target that are kept.
        taper: Shape of the localization.
        arc: Measure distance on a ring by the arc, not the chord.
        solver: For the low-rank system.
        rotate: Rotate the analysis anomalies at random.
        patch: Points that share one analysis of a local filter.
        rtps: Relax the spread toward the forecast's by this weight.
        rtpp: Relax the anomalies toward the forecast's by this weight.
        scale: Multiplies the static covariance of enoi, var3d and var4d.
        lag: Cycles in the window of ienks and var4d.
        iterations: Of ienks and var4d.
        jitter: Size of the noise that pf adds to copies.
        resample_below: pf resamples when the effective size falls below this fraction.
        mixture: Weights of the target's parts, such as 0.5,0.3,0.2.
        shift: Of the shifted target, in grid points; or several, such as 2.5,6.
        decay: Of the recent target's weights.
        correlation_radius: Of the correlation target.
        reach: Nodes that a learned filter sees on each side of an observation.
        spacing: Grid points from one of those to the next.
    """

    radius: float | None = None
    shrinkage: float | None = None
    synthetic: int | None = None
    estimator: Literal["rblw", "lw", "oas"] | None = None
    target: str | None = None
    target_radius: float | None = None
    local_scaling: float | None = None
    rank: int | None = None
    taper: Literal["gaspari-cohn", "gaussian"] | None = None
    arc: Annotated[bool | None, Parameter(negative="--no-arc")] = None
    solver: Literal["woodbury", "sherman-morrison"] | None = None
    rotate: Annotated[bool | None, Parameter(negative="--no-rotate")] = None
    patch: int | None = None
    rtps: float | None = None
    rtpp: float | None = None
    scale: float | None = None
    lag: int | None = None
    iterations: int | None = None
    jitter: float | None = None
    resample_below: float | None = None
    mixture: str | None = None
    shift: str | None = None
    decay: float | None = None
    correlation_radius: float | None = None
    reach: int | None = None
    spacing: int | None = None

    def given(self) -> dict[str, Any]:
        given = super().given()
        for name in given.keys() & {"mixture", "shift"}:
            try:
                given[name] = tuple(map(float, given[name].split(",")))
            except ValueError:
                raise ValueError(
                    f"--{name} takes numbers with commas, not {given[name]!r}."
                ) from None
        return given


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


NO_FILTER_FLAGS, NO_EXPERIMENT_FLAGS = FilterFlags(), ExperimentFlags()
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


def find_filter(text: str | None) -> str | FilterSettings | None:
    if text is not None and text not in FILTERS and ("." in text or Path(text).is_file()):
        return load_filter(text)
    if text is not None:
        choose("filter", text, FILTERS)
    return text
