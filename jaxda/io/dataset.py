"""One analysis of an `xarray.Dataset`."""

import dataclasses
from collections import Counter
from collections.abc import Mapping, Sequence

import jax
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import PRNGKeyArray

from ..experiments.filter_settings import FilterSettings
from ..filters.base import AbstractFilter
from ..foundation.devices import Devices
from ..foundation.memory import require_memory
from ..observations.interpolate import Interpolate
from ..observations.noise import DiagonalNoise
from ..observations.observation import Observation
from . import packing
from .axes import is_time, member_dimension
from .filter_choice import build_filter, with_inflation
from .netcdf import decoded
from .output import PathLike
from .state import State
from .table import checked_table, read_observations, standard_deviations

Bounds = Mapping[str, tuple[float | None, float | None]]
# Copies of the ensemble, in float64, that an analysis of files holds at its peak.
_COPIES = 7


@dataclasses.dataclass(frozen=True)
class DatasetAnalysis:
    """The result of `analyse_dataset` and `analyse_files`.

    Attributes:
        ensemble: the analysed dataset, laid out as it came.
        diagnostics: the observation table, with the columns `prior_mean`, `prior_spread`,
            `posterior_mean`, `posterior_spread`, `innovation`, `used` and `reason`.
        variables: the names of those that were analysed.
        clipped: for each of them, how many values were moved onto a bound.
        filter: the filter that was used.
        log_likelihood: as in `Analysis`.
        shrinkage: γ.
    """

    ensemble: xr.Dataset
    diagnostics: pd.DataFrame
    variables: tuple[str, ...]
    clipped: dict[str, int]
    filter: AbstractFilter
    log_likelihood: float
    shrinkage: float


def analyse_dataset(
    ensemble: xr.Dataset,
    observations: pd.DataFrame | PathLike,
    *,
    filter: str | FilterSettings | AbstractFilter | None = None,
    radius: float | None = None,
    vertical_radius: float | None = None,
    member_dim: str | None = None,
    variables: Sequence[str] | None = None,
    inflation: float | Mapping[str, float] | None = None,
    bounds: Bounds | None = None,
    outlier_threshold: float | None = None,
    snapshots: xr.Dataset | None = None,
    key: PRNGKeyArray | None = None,
    precision: str = "float64",
    devices: Devices = None,
) -> DatasetAnalysis:
    """Update a gridded ensemble with a table of observations.

    Args:
        ensemble: variables on a member dimension and a regular or curvilinear grid.
        observations: a table as `read_observations` gives, or the path of one.
        filter: a name from `FILTERS`, `FilterSettings`, or a filter. By default "enkf-ls" if there
            is a radius and "enkf-fs" if not. A target that is not given is the diagonal one, and
            with it "enkf-ls" has γ = 0.03 unless a shrinkage or an estimator is given.
        radius: of the localization, in km.
        vertical_radius: in the units of the vertical coordinate. If None, depth is not tapered.
        member_dim: found by itself if it has a usual name.
        variables: which to analyse; by default, every floating variable on the grid.
        inflation: one number, or one for each variable named.
        bounds: (low, high) for each variable named; either may be None.
        outlier_threshold: as for `Observation`.
        snapshots: states of a free run on the same grid, in order along a time dimension, for the
            shrinkage target.
        key: a JAX random key; `jax.random.key(0)` by default. Use a new one for each analysis.
        precision: "float64" or "float32", whether or not `jax_enable_x64` is set.
        devices: as for `analyse`.
    """
    if not isinstance(ensemble, xr.Dataset):
        raise ValueError(
            "The ensemble must be an xarray.Dataset; use .to_dataset() on a DataArray."
        )
    if precision not in ("float32", "float64"):
        raise ValueError(f"Unknown precision {precision!r}; choose from float32, float64.")
    ensemble = decoded(ensemble)
    member = member_dimension(ensemble, member_dim)
    require_room(ensemble, member, variables)
    if isinstance(observations, pd.DataFrame):
        table = checked_table(observations, table_axes(ensemble, member))
    else:
        table = read_observations(observations, coordinates=table_axes(ensemble, member))

    with jax.enable_x64(True):
        state = State(ensemble, member, variables, table["variable"].unique())
        limits = _limits(state, bounds or {})
        built = build_filter(state, filter, radius, vertical_radius, snapshots)
        built = with_inflation(built, state, inflation)
        operator, reasons = state.locate(table)
        located, values = reasons == "", table["value"].to_numpy()
        reasons[located & np.isnan(values)] = "no value"
        _require_some(reasons)
        noise = DiagonalNoise(std=standard_deviations(table)[located])
        observation = Observation(
            values[located], operator, noise, outlier_threshold=outlier_threshold
        )
        prior = state.gather(ensemble, member, np.dtype(precision))
        before, prior = _moments(operator, prior), jax.device_put(prior)
        key = jax.random.key(0) if key is None else key
        analysis = built.analyse(prior, observation, key=key, devices=devices)
        del prior
    reasons[np.flatnonzero(located)[np.asarray(analysis.rejected)]] = "outlier"
    _require_some(reasons)
    posterior = np.array(analysis.ensemble)
    if len(posterior) != ensemble.sizes[member]:
        raise ValueError("A dataset keeps its members, so the filter cannot `keep` synthetic ones.")

    result, clipped = ensemble.copy(), {}
    for name, (low, high) in limits.items():
        own = posterior[:, state.spans[name]]
        clipped[name] = int((own < low).sum() + (own > high).sum())
        result[name] = state.fields[name].scatter(np.clip(own, low, high, out=own))
    columns = np.full((4, len(table)), np.nan)
    columns[:, located] = *before, *_moments(operator, posterior)
    names = "prior_mean", "prior_spread", "posterior_mean", "posterior_spread"
    added = dict(zip(names, columns, strict=True))
    added |= {"innovation": values - columns[0], "used": reasons == "", "reason": reasons}
    diagnostics = table.rename(columns={name: f"{name}_input" for name in added}).assign(**added)
    scalars = float(analysis.log_likelihood), float(analysis.shrinkage)
    return DatasetAnalysis(result, diagnostics, tuple(state.fields), clipped, built, *scalars)


def table_axes(dataset: xr.Dataset, member: str | None) -> list[str]:
    """The dimensions that a table may give as numbers. A column of dates stays text."""
    dims = [str(dim) for dim, size in dataset.sizes.items() if size > 1 and dim != member]
    return [dim for dim in dims if not is_time(dataset, dim)]


def require_room(
    dataset: xr.Dataset, member: str | None, variables: Sequence[str] | None, files: int = 1
) -> None:
    """Refuse an ensemble that will not fit, before any of it is read."""
    names = {name.casefold() for name in variables or ()}
    entries = sum(
        array.size
        for name, array in dataset.data_vars.items()
        if (member is None or member in array.dims) and (not names or str(name).casefold() in names)
    )
    advice = "analyse fewer variables (--variables) or members, or one region at a time"
    require_memory(8.0 * _COPIES * entries * files, advice)


def _limits(state: State, bounds: Bounds) -> dict[str, tuple[float, float]]:
    given, limits = state.by_variable(bounds), {}
    for name, field in state.fields.items():
        low, high = given.get(name, (None, None))
        low, high = -np.inf if low is None else low, np.inf if high is None else high
        if not low <= high:
            raise ValueError(f"The bounds of {name} must be (low, high), but are ({low}, {high}).")
        # Readers take a float outside its declared range as missing. Packed ones are unpacked.
        if not packing.is_integer(field.variable):
            valid = packing.valid_range(field.variable)
            low, high = max(low, valid[0]), min(high, valid[1])
        limits[name] = low, high
    return limits


def _require_some(reasons: np.ndarray) -> None:
    if (reasons != "").all():
        counts = ", ".join(f"{count} {reason}" for reason, count in Counter(reasons).most_common())
        raise ValueError(f"No observation is usable: {counts}.")


def _moments(operator: Interpolate, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    indices, weights = np.asarray(operator.indices), np.asarray(operator.weights)
    observed = np.array([(member[indices] * weights).sum(1) for member in members])
    return observed.mean(0), observed.std(0, ddof=1)
