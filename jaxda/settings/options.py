"""Everything that can be asked of an analysis of files or datasets."""

import dataclasses
import datetime
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

from jaxtyping import PRNGKeyArray

from ..filters.base import AbstractFilter
from ..formats.output import PathLike
from ..foundation.arrays import require_count
from ..foundation.devices import Devices
from ..foundation.names import choose
from .filter_settings import FilterSettings

if TYPE_CHECKING:
    import xarray as xr

Bounds = Mapping[str, tuple[float | None, float | None]]
Place: TypeAlias = "PathLike | xr.Dataset"
GUARDS = "fill", "position", "duplicate", "qc", "departure"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """The keywords of `analyse_dataset` and `analyse_files`.

    Attributes:
        filter: a name from `FILTERS`, `FilterSettings`, or a filter. By default "enkf-ls" if there
            is a radius and "enkf-fs" if not. A target that is not given is the diagonal one, and
            with it "enkf-ls" has γ = 0.03 unless a shrinkage or an estimator is given.
        radius: of the localization, in km.
        vertical_radius: in the units of a fixed vertical coordinate; in metres, or in the
            logarithm of pressure, where levels vary. If None, the vertical is not tapered.
        stride: make transforms at every so many columns, and interpolate them.
        inflation: one number, or one for each variable named.
        adaptive_inflation: True to start one, or the output of an earlier analysis to go on from.
        bounds: (low, high) for each variable named; either may be None.
        snapshots: states of a free run on the same grid, in order along a time dimension.
        key: a JAX random key; `jax.random.key(0)` by default. Use a new one for each analysis.
        precision: "float64", "float32", or "auto": float32 for a large ensemble stored so.
        member_dim: found by itself if it has a usual name.
        variables: which to analyse; by default, every floating variable on the grid.
        grid: files or datasets that hold the positions, heights and masks that the members lack.
        convention: names of models' conventions, "none", or TOML files of your own.
        attributes: for each variable named, attributes that its file lacks or has wrong.
        mask: a variable that is 0 on land, or one for each variable named.
        land_value: cells that hold this in every member are land.
        map: the variable that each observed name stands for.
        std: the error of rows that have none, by variable or type, in the variable's units.
        position: (lat, lon) for tables that have none, or one for each file named.
        time: of the analysis; the members' own date by default.
        window: its whole length, such as "6h". Rows outside it are left out.
        forecasts: the members through the window, to compare each row at its own time.
        superob: merge the observations of one type in each grid cell.
        k_factor: raise errors so that no observation moves the state more than so many spreads.
        outlier_threshold: as for `Observation`.
        evaluate: types that are compared with the analysis, and not assimilated.
        type_radius: a radius of its own for each type named.
        error_factor: multiplies the std of each type named.
        no_guard: any of "fill", "position", "duplicate", "qc" and "departure", to turn it off.
        decimal: as for `read_observations`.
        encoding: as for `read_observations`.
        increments: give the analysis less the forecast.
        likelihood: compute the log-likelihood now, and not when it is first read.
        memory: the most that one process may take, such as "2GB".
        workers: start a local Dask cluster of so many processes.
        scheduler: the address of a Dask scheduler, whose workers share the file system.
        devices: as for `analyse`. The whole state is then held in memory.
        progress: called as `(stage, fraction done)`.
    """

    filter: str | FilterSettings | AbstractFilter | None = None
    radius: float | None = None
    vertical_radius: float | None = None
    stride: int = 1
    inflation: float | Mapping[str, float] | None = None
    adaptive_inflation: "bool | Place" = False
    bounds: Bounds | None = None
    snapshots: "Place | None" = None
    key: PRNGKeyArray | None = None
    precision: str = "auto"
    member_dim: str | None = None
    variables: Sequence[str] | None = None
    grid: "Place | Sequence[Place]" = ()
    convention: PathLike | Sequence[PathLike] = ()
    attributes: Mapping[str, Mapping[str, Any]] = dataclasses.field(default_factory=dict)
    mask: str | Mapping[str, str] | None = None
    land_value: float | None = None
    map: Mapping[str, str] = dataclasses.field(default_factory=dict)
    std: Mapping[str, float] = dataclasses.field(default_factory=dict)
    position: tuple[float, float] | Mapping[str, tuple[float, float]] | None = None
    time: object = None
    window: str | datetime.timedelta | None = None
    forecasts: "Place | Sequence[Place]" = ()
    superob: bool = False
    k_factor: float | None = None
    outlier_threshold: float | None = None
    evaluate: Sequence[str] = ()
    type_radius: Mapping[str, float] = dataclasses.field(default_factory=dict)
    error_factor: Mapping[str, float] = dataclasses.field(default_factory=dict)
    no_guard: Sequence[str] = ()
    decimal: str | None = None
    encoding: str | None = None
    increments: bool = False
    likelihood: bool = False
    memory: str | float | None = None
    workers: int | None = None
    scheduler: str | None = None
    devices: Devices = None
    progress: Callable[[str, float], None] | None = None

    def __post_init__(self) -> None:
        choose("precision", self.precision, dict.fromkeys(("float32", "float64", "auto")))
        for guard in several(self.no_guard):
            choose("guard", guard, dict.fromkeys(GUARDS))
        require_count("stride", self.stride, 1)
        if self.workers is not None:
            require_count("workers", self.workers, 1)
            if self.scheduler is not None:
                raise ValueError("Give --workers for a local cluster or --scheduler, not both.")
        positive = {
            "K-factor": [self.k_factor],
            "outlier threshold": [self.outlier_threshold],
            "std": self.std.values(),
            "error factor": self.error_factor.values(),
            "radius": self.type_radius.values(),
        }
        for name, values in positive.items():
            for value in values:
                if value is not None and not (value > 0 and (name != "std" or value < math.inf)):
                    raise ValueError(f"The {name} must be above 0, but is {value:g}.")

    def guards(self, name: str) -> bool:
        return name not in several(self.no_guard)


def several(value: object) -> list:
    """One thing or a list of them, as a list."""
    return list(value) if isinstance(value, list | tuple) else [] if value is None else [value]
