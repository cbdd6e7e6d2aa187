"""An `xarray.Dataset`, in memory or lazy, and a Zarr store, as sources."""

import contextlib
import dataclasses
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..grids.header import Index
from .netcdf import LOCK, NetCDFSource
from .packing import FILLS, PACKING, Packing
from .source import Source, Stored, StoreSource

if TYPE_CHECKING:
    import xarray as xr


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup"))


def open_source(place: "Path | str | xr.Dataset") -> Source:
    if not isinstance(place, Path | str):
        return DatasetSource(place)
    return ZarrSource(Path(place)) if is_zarr(Path(place)) else NetCDFSource(Path(place))


class DatasetSource(Source):
    def __init__(self, dataset: "xr.Dataset", label: str = "the dataset") -> None:
        import xarray as xr

        if not isinstance(dataset, xr.Dataset):
            raise ValueError(
                "The ensemble must be an xarray.Dataset; use .to_dataset() on a DataArray."
            )
        if any(own.attrs.keys() & {*PACKING, *FILLS} for own in dataset.variables.values()):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", xr.SerializationWarning)
                dataset = xr.decode_cf(dataset, decode_times=False, decode_timedelta=False)
        self.dataset, self.label = dataset, label

    def _contents(self) -> tuple[dict[str, Stored], dict[str, Any]]:
        found = {}
        for name, own in self.dataset.variables.items():
            # xarray moves these aside as it decodes.
            attrs = {
                k: v for k, v in own.encoding.items() if v is not None and k in _MOVED
            } | own.attrs
            if "coordinates" not in attrs and name in self.dataset.data_vars:
                attrs["coordinates"] = " ".join(map(str, self.dataset[name].coords))
            is_number = own.dtype.kind in "fiu"
            packing = Packing.of(
                np.dtype(own.encoding.get("dtype", own.dtype) if is_number else own.dtype), attrs
            )
            if own.dtype.kind == "f":
                packing = dataclasses.replace(packing, unpacked=np.result_type(own.dtype, "f4"))
            sizes = {str(dim): size for dim, size in own.sizes.items()}
            found[str(name)] = Stored(sizes, attrs, packing, None)
        return found, {str(key): value for key, value in self.dataset.attrs.items()}

    def raw(self, name: str, index: Index) -> np.ndarray:
        part = self.dataset.variables[name][self.selection(name, index)]
        return (part if part.chunks is None else part.compute(scheduler="synchronous")).to_numpy()

    def read(self, name: str, index: Index) -> np.ndarray:
        values, packing = self.raw(name, index), self.stored[name].packing
        if packing.unpacked.kind != "f":
            return values
        values = np.array(values, packing.unpacked)
        for fill in packing.fills if packing.is_integer else ():
            values[packing.encode(values) == fill] = np.nan
        return packing.screened(values)


_MOVED = *PACKING, *FILLS, "coordinates", "bounds", "grid_mapping", "formula_terms", "calendar"


class ZarrSource(StoreSource):
    def __init__(
        self, path: Path, group: str | None = None, outer_groups: Sequence[str] = ()
    ) -> None:
        super().__init__(path, group, outer_groups)
        self._datasets: dict[str, xr.Dataset] = {}

    def _dataset(self, group: str) -> "xr.Dataset":
        assert self.path is not None
        if group not in self._datasets:
            self._datasets[group] = open_raw(self.path, None, group)
        return self._datasets[group]

    def group_paths(self) -> list[str]:
        import zarr

        def below(parent: zarr.Group) -> list[str]:
            children = dict(parent.groups())
            return [
                path
                for name in sorted(children)
                for path in (children[name].path, *below(children[name]))
            ]

        # Opening the root first gives the usual message for a damaged store.
        self._dataset("")
        with warnings.catch_warnings(action="ignore"):
            return below(zarr.open_group(self.path, mode="r", use_consolidated=False))

    def _group_contents(self, group: str) -> tuple[dict[str, Stored], dict[str, Any]]:
        found = {}
        for name, own in self._dataset(group).variables.items():
            sizes = {str(dim): size for dim, size in own.sizes.items()}
            chunks = dict(zip(sizes, own.encoding.get("chunks") or own.shape, strict=True))
            found[str(name)] = Stored(
                sizes, dict(own.attrs), Packing.of(own.dtype, own.attrs), chunks
            )
        return found, {str(key): value for key, value in self._dataset(group).attrs.items()}

    def raw(self, name: str, index: Index) -> np.ndarray:
        variable = self._dataset(self.group_of(name)).variables[name]
        try:
            return variable[self.selection(name, index)].to_numpy()
        except (RuntimeError, OSError, ValueError) as error:
            raise ValueError(f"{self.label} cannot be read: {name} is damaged ({error}).") from None

    def read_as_user(self, name: str, index: Index) -> np.ndarray:
        import xarray as xr

        variable = self._dataset(self.group_of(name)).variables[name][self.selection(name, index)]
        attrs = {key: variable.attrs[key] for key in (*PACKING, *FILLS) if key in variable.attrs}
        stored = xr.Dataset({"values": (variable.dims, self.raw(name, index), attrs)})
        # xarray warns of a variable with two fill values, and masks both.
        with LOCK, warnings.catch_warnings(action="ignore"):
            values = xr.decode_cf(stored)["values"].to_numpy()
        return values.astype(np.result_type(values.dtype, "f4"), copy=False)

    def rounds(self, name: str) -> bool:
        filters = self._dataset(self.group_of(name)).variables[name].encoding.get("filters") or ()
        return any(type(codec).__name__ in _LOSSY_CODECS for codec in filters)


_LOSSY_CODECS = "Quantize", "BitRound", "FixedScaleOffset", "AsType"


def open_raw(path: Path, chunks: dict | None, group: str = "") -> "xr.Dataset":
    import xarray as xr

    if not is_zarr(path):
        return xr.open_dataset(
            path, engine="netcdf4", decode_cf=False, chunks=chunks, group=group or None
        )
    try:
        return xr.open_zarr(
            path, decode_cf=False, chunks=chunks, group=group or None, consolidated=False
        )
    except (KeyError, OSError, ValueError, TypeError) as error:
        raise ValueError(
            f"{path} cannot be read as a Zarr store with named dimensions ({error})."
        ) from None


def as_dataset(source: Source) -> "xr.Dataset":
    """All of a source in memory, as xarray decodes it, but with its times left as numbers."""
    import xarray as xr

    assert source.path is not None
    with contextlib.closing(source):
        if source.files != [source] or any(source.location(name) != name for name in source.stored):
            variables = {
                name: (list(stored.sizes), source.raw(name, {}), stored.attrs)
                for name, stored in source.stored.items()
            }
            raw = xr.Dataset(variables, attrs=source.attrs)
            return xr.decode_cf(raw, decode_times=False, decode_timedelta=False).load()
    zarr: dict[str, Any] = {"engine": "zarr", "consolidated": False} if is_zarr(source.path) else {}
    return xr.load_dataset(source.path, decode_times=False, decode_timedelta=False, **zarr)


def convert(source: Path, target: Path) -> None:
    """From NetCDF to Zarr, or back."""
    with contextlib.closing(open_source(source)) as store:
        groups = store.group_paths()
    for group in "", *groups:
        _convert_group(source, target, group)


def _convert_group(source: Path, target: Path, group: str) -> None:
    with LOCK, open_raw(source, {}, group) as dataset, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata|The data type")
        for variable in dataset.variables.values():
            variable.encoding = {} if "_FillValue" in variable.attrs else {"_FillValue": None}
        write: Any = dataset.to_netcdf if is_zarr(source) else dataset.to_zarr
        where = {"group": group, "mode": "a"} if group else {}
        write(target, compute=False, **where).compute(scheduler="synchronous")
