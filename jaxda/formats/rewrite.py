"""Building a NetCDF file again, since a variable's type cannot be changed in place."""

from collections.abc import Mapping
from typing import Any

import netCDF4
import numpy as np

from . import packing
from .netcdf import rename_attribute

# The library casts a new _FillValue to its variable's type, which can make it a value that is in
# use. One of another type is therefore written under this name, and renamed.
_FILL_ALIAS = "jaxda_fill"


def copy_group(old: netCDF4.Dataset, new: netCDF4.Dataset, unpack: Mapping[str, np.dtype]) -> None:
    """The variables in `unpack`, by their paths from `old`, get those types, and are left empty."""
    new.setncatts(old.__dict__)
    for name, dim in old.dimensions.items():
        new.createDimension(name, None if dim.isunlimited() else len(dim))
    for name, kind in old.cmptypes.items():
        new.createCompoundType(kind.dtype, name)
    for name, kind in old.vltypes.items():
        new.createVLType(kind.dtype, name)
    for name, kind in old.enumtypes.items():
        new.createEnumType(kind.dtype, name, kind.enum_dict)
    for name, variable in old.variables.items():
        attrs, datatype = dict(variable.__dict__), variable.datatype
        own_types = {**new.cmptypes, **new.vltypes, **new.enumtypes}
        datatype = (
            str
            if variable.dtype is str
            else own_types.get(getattr(datatype, "name", None), datatype)  # pyright: ignore[reportArgumentType, reportCallIssue]
        )
        if name in unpack:
            datatype = unpack[name].str[1:]
            dropped = *packing.PACKING, *packing.FILLS, *packing.RANGES
            attrs = {key: value for key, value in attrs.items() if key not in dropped}
            attrs["_FillValue"] = netCDF4.default_fillvals[datatype]
        if "_FillValue" in attrs and name not in unpack and _has_mistyped_fill(variable):
            attrs[_FILL_ALIAS] = attrs.pop("_FillValue")
        copy = new.createVariable(
            name,
            datatype,
            variable.dimensions,
            fill_value=attrs.pop("_FillValue", None),
            **_storage(variable),
        )
        copy.setncatts(attrs)
        for side in variable, copy:
            side.set_auto_maskandscale(False)
            side.set_auto_chartostring(False)
        if name not in unpack and variable.size:
            large = variable.ndim > 2 and variable.size > 2**22
            for part in np.ndindex(variable.shape[:-2]) if large else [...]:
                copy[part] = variable[part]
    for copy in new.variables.values():
        if _FILL_ALIAS in copy.ncattrs():
            rename_attribute(copy, _FILL_ALIAS, "_FillValue")
    for name, group in old.groups.items():
        inside = {
            path.removeprefix(f"{name}/"): dtype
            for path, dtype in unpack.items()
            if path.startswith(f"{name}/")
        }
        copy_group(group, new.createGroup(name), inside)


def _has_mistyped_fill(variable: netCDF4.Variable) -> bool:
    if not isinstance(variable.datatype, np.dtype) or variable.dtype.kind not in "fiu":
        return False
    return np.asarray(variable.getncattr("_FillValue")).dtype != variable.dtype.newbyteorder("=")


def _storage(variable: netCDF4.Variable) -> dict[str, Any]:
    filters, chunks = variable.filters(), variable.chunking()
    if not filters:
        return {}
    return {
        "compression": next(
            (name for name in ("zlib", "zstd", "bzip2") if filters.get(name)), None
        ),
        "chunksizes": None if chunks == "contiguous" else chunks,
        "endian": variable.endian(),
        **{name: filters[name] for name in ("complevel", "shuffle", "fletcher32")},
    }
