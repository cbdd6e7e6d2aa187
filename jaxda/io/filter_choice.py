"""The filter for a gridded ensemble, from a name or settings."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np
import xarray as xr

from ..experiments.filter_settings import FilterSettings, takes
from ..filters.base import AbstractFilter
from ..foundation.arrays import as_float, require_range
from . import packing
from .axes import is_time
from .netcdf import decoded, require_same_grid
from .state import State

# The estimators weigh the sampling error of the whole covariance, most of which the taper removes.
_LOCALIZED_SHRINKAGE = 0.03


def build_filter(
    state: State,
    filter: Any,
    radius: float | None,
    vertical: float | None,
    snapshots: xr.Dataset | None,
) -> AbstractFilter:
    if isinstance(filter, AbstractFilter):
        if any(x is not None for x in (radius, vertical, snapshots)):
            raise ValueError(
                "A ready filter holds its own radius and target; pass its name instead."
            )
        return filter
    if not isinstance(filter, FilterSettings):
        filter = FilterSettings(filter or default_filter(radius))
    if takes(filter.name, "target") or snapshots is not None:
        target = "snapshots" if snapshots is not None else filter.target or "diagonal"
        filter = dataclasses.replace(filter, target=target)
    unset = filter.shrinkage is None and filter.estimator is None
    if unset and (filter.name, filter.target) == ("enkf-ls", "diagonal"):
        filter = dataclasses.replace(filter, shrinkage=_LOCALIZED_SHRINKAGE)
    stored = np.atleast_1d(filter.radius if filter.radius is not None else []).tolist()
    radius = radius if radius is not None or not stored else stored[0]
    vertical = vertical if vertical is not None or len(stored) < 2 else stored[-1]
    if radius is None:
        if vertical is not None:
            raise ValueError("A vertical radius needs a horizontal radius too; it may be inf.")
        geometry = None
    else:
        geometry = state.geometry(vertical is not None)
        radii = radius if vertical is None else (radius,) * max(geometry.axes) + (vertical,)
        filter = dataclasses.replace(filter, radius=radii)
    return filter.build(
        geometry, None if snapshots is None else _snapshot_states(state, decoded(snapshots))
    )


def default_filter(radius: float | None) -> str:
    return "enkf-fs" if radius is None else "enkf-ls"


def _snapshot_states(state: State, snapshots: xr.Dataset) -> np.ndarray:
    dims = [
        str(d) for d, size in snapshots.sizes.items() if size > 1 and is_time(snapshots, str(d))
    ]
    lacking = [
        name
        for name in state.fields
        if name not in snapshots or not set(dims) & set(snapshots[name].dims)
    ]
    if len(dims) != 1 or lacking:
        raise ValueError(
            f"The snapshots must hold {', '.join(state.fields)} along one time dimension."
        )
    for field in state.fields.values():
        require_same_grid(snapshots, state.dataset, field.dims, "the snapshots", "the ensemble")
    masked = {n: snapshots[n].where(~packing.missing(snapshots.variables[n])) for n in state.fields}
    return state.gather(xr.Dataset(masked), dims[0], np.dtype(float))


def with_inflation(filter: AbstractFilter, state: State, inflation: Any) -> AbstractFilter:
    if inflation is None:
        return filter
    if isinstance(inflation, Mapping):
        by_variable = state.by_variable(inflation)
        inflation = np.ones(state.size) * np.asarray(filter.inflation)
        for name, factor in by_variable.items():
            inflation[state.spans[name]] = factor
    require_range("inflation", as_float(inflation), 0)
    return eqx.tree_at(lambda f: f.inflation, filter, as_float(inflation))
