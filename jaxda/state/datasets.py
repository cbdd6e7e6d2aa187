"""Between a `StateSpace` and xarray, which is imported only when a dataset is used."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..formats.datasets import DatasetSource
from ..formats.packing import STALE
from ..foundation.names import choose
from ..grids import units
from ..grids.catalog import Catalog
from ..grids.times import date_variable, stored_like
from .fields import StateFields
from .opening import OpenedEnsemble, catalog_of, open_ensemble
from .options import GridOptions
from .reader import StateReader, wet_cells
from .space import Origin
from .vertical import VerticalCoordinate

# Coordinates that were once stored in float32 differ by this much, relatively.
_FLOAT32_ROUNDING = 2e-7


def origin_of_dataset(dataset: xr.Dataset, keywords: Mapping[str, Any]) -> Origin:
    known = dict.fromkeys(field.name for field in dataclasses.fields(GridOptions))
    for keyword in keywords:
        choose("keyword", keyword, known)
    options, sources = GridOptions(**keywords), [DatasetSource(dataset)]
    ensemble = open_ensemble(sources, *catalog_of(sources, options, 1), options)
    return origin_in_memory(ensemble)


def origin_in_memory(ensemble: OpenedEnsemble, vertical_radius: float | None = None) -> Origin:
    """The whole state as one window. A radius can decide what the vertical is measured in."""
    fields = ensemble.description.fields
    vertical, no_vertical = None, ""
    try:
        vertical = VerticalCoordinate.of(list(fields.values()), vertical_radius)
    except ValueError as error:
        no_vertical = str(error)
    reader = StateReader.whole(ensemble.members, StateFields(fields, vertical))
    reader = reader.numbered([wet_cells(reader, part) for part in reader.parts])
    if not reader.size:
        raise ValueError("No cell has a value in every member, so the state is empty.")
    return Origin(ensemble, reader, no_vertical)


def template_of(origin: Origin) -> xr.Dataset:
    """The ensemble's dataset, at the record that is analysed; for files, their coordinates."""
    members = origin.ensemble.members
    source = members.sources[0]
    if isinstance(source, DatasetSource):
        return source.dataset.isel(members.records[0])
    axes = [axis for f in origin.reader.fields.all for axis in (*f.level_axes, *f.plane.axes)]
    return xr.Dataset(coords={axis.dim: axis.values for axis in axes if axis.named})


def arrays_of(origin: Origin, fields: xr.Dataset | Mapping[str, Any]) -> Mapping[str, Any]:
    """Each field with its own dimensions last, in the order that the space has them."""
    if not isinstance(fields, Mapping):
        raise ValueError("Give the fields as a dataset, or as a dictionary of arrays by name.")
    names = origin.reader.fields.by_name
    if missing := [name for name in names if name not in fields]:
        raise ValueError(
            f"The state has {', '.join(names)}, but {', '.join(missing)} is not among the fields."
        )
    if not isinstance(fields, xr.Dataset):
        return fields
    template = template_of(origin)
    dataset = _aligned(DatasetSource(fields).dataset, template, origin)
    arrays = {}
    for name, field in names.items():
        variable, dims = dataset.variables[name], list(origin.sizes(name))
        stated = str(variable.attrs.get("units", ""))
        if (
            stated
            and field.units
            and stated != field.units
            and units.conversion(stated, field.units) != (1, 0)
        ):
            raise ValueError(f"{name} is in {stated} here, but in {field.units} in the state.")
        if lacking := [
            d for d, n in origin.sizes(name).items() if d not in variable.dims and n > 1
        ]:
            raise ValueError(f"{name} has no dimension {lacking[0]}, which it has in the state.")
        leading = [dim for dim in dataset.dims if dim in variable.dims and dim not in dims]
        arrays[name] = variable.set_dims([*leading, *dims]).to_numpy()
    return arrays


def _aligned(dataset: xr.Dataset, template: xr.Dataset, origin: Origin) -> xr.Dataset:
    """With each axis in the template's order. A dataset on another grid is refused."""
    fields = origin.reader.fields.all
    for dim in {axis.dim for f in fields for axis in (*f.level_axes, *f.plane.axes)}:
        if dim not in dataset.indexes or dim not in template.indexes:
            continue
        stated, wanted = dataset[dim].to_numpy(), template[dim].to_numpy()
        if stated.dtype.kind not in "fiu" or np.array_equal(stated, wanted):
            continue
        rising_stated, rising_wanted = np.argsort(stated), np.argsort(wanted)
        if stated.shape != wanted.shape or not np.allclose(
            stated[rising_stated], wanted[rising_wanted], rtol=_FLOAT32_ROUNDING, atol=0
        ):
            raise ValueError(f"This dataset is on another grid than the state: {dim} differs.")
        dataset = dataset.isel({dim: rising_stated[np.argsort(rising_wanted)]})
    _require_same_positions(dataset, template, origin)
    return dataset


def _require_same_positions(dataset: xr.Dataset, template: xr.Dataset, origin: Origin) -> None:
    """A curvilinear grid or a mesh has no axes to sort by, so its positions must be in order."""
    planes = [set(group.plane.dims) for group in origin.reader.fields.groups]
    for name in template.coords:
        if name in template.indexes or name not in dataset.variables:
            continue
        in_state, in_dataset = template.variables[name].squeeze(), dataset.variables[name].squeeze()
        is_position = in_state.ndim > 0 and any(set(in_state.dims) <= dims for dims in planes)
        if (
            not is_position
            or in_state.dtype.kind != "f"
            or set(in_dataset.dims) != set(in_state.dims)
        ):
            continue
        in_dataset = in_dataset.transpose(*in_state.dims)
        if in_dataset.shape != in_state.shape or not np.allclose(
            in_dataset, in_state, rtol=_FLOAT32_ROUNDING, atol=0, equal_nan=True
        ):
            raise ValueError(f"This dataset is on another grid than the state: {name} differs.")


def with_date(origin: Origin, dataset: xr.Dataset, seconds: float) -> xr.Dataset:
    """With this date in the variable that held the ensemble's, whatever its name and form."""
    ensemble = origin.ensemble
    catalog = Catalog(ensemble.members.sources[0])
    name = date_variable(catalog)
    # Members that were taken from a series have no one date, and keep theirs as labels.
    if name is None or name not in dataset.variables or np.isnan(ensemble.time):
        return dataset
    variable = dataset.variables[name]
    date_units = catalog.text(name, "units")
    dates = stored_like(variable.to_numpy(), date_units, seconds, ensemble.calendar)
    # The type on disk is dropped, since whole days cannot hold a later hour.
    encoding = {key: value for key, value in variable.encoding.items() if key != "dtype"}
    dated = {name: xr.Variable(variable.dims, dates, variable.attrs, encoding)}
    return dataset.assign_coords(dated) if name in dataset.coords else dataset.assign(dated)


def without_date(origin: Origin, dataset: xr.Dataset) -> xr.Dataset:
    """For states of other dates than the ensemble's."""
    name = date_variable(Catalog(origin.ensemble.members.sources[0]))
    return dataset if name is None else dataset.drop_vars(name, errors="ignore")


def dataset_of(
    origin: Origin, fields: Mapping[str, np.ndarray], leading: tuple[int, ...], dim: str | None
) -> xr.Dataset:
    """These fields, beside whatever in the ensemble's dataset does not differ between members."""
    if len(leading) > 1:
        raise ValueError("A dataset is made from (state,) or (rows, state), with no more axes.")
    template, member_dim = template_of(origin), origin.ensemble.members.dim
    dim = dim or member_dim or "member"
    is_ensemble = dim == member_dim and leading == (template.sizes.get(member_dim),)
    dataset = template.copy()
    if not is_ensemble:
        dropped = [n for n, x in template.variables.items() if {member_dim, dim} & {n, *x.dims}]
        dataset = dataset.drop_vars(dropped)
    for name, values in fields.items():
        sizes = origin.sizes(name)
        if leading and sizes.get(dim) == 1:
            # Such as the `time` of a restart file, which the rows' own times replace.
            values = values.squeeze(1 + list(sizes).index(dim))
            del sizes[dim]
        variable = xr.Variable([*[dim] * len(leading), *sizes], values)
        if name in template.variables:
            original = template.variables[name]
            variable.attrs = {k: v for k, v in original.attrs.items() if k not in STALE}
            variable = variable.transpose(*original.dims) if is_ensemble else variable
        dataset[name] = variable
    return dataset
