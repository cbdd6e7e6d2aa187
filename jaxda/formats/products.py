"""CF files of observations: gridded and swath products, points, time series and profiles."""

import re

import numpy as np
import pandas as pd

from ..grids import units
from ..grids.catalog import Catalog
from ..grids.positions import KINDS, evidence
from ..grids.roles import bookkeeping, role_of
from .quality import own_flags, refused, shared_flags
from .samples import Samples
from .source import Source
from .table import BAD, GOOD

_GHRSST = "sea_surface_temperature", "analysed_sst"
_ERRORS = "{}_error", "{}_err", "{}_std", "{}_uncertainty", "err_{}", "{}_ERROR"


def read_product(source: Source) -> list[pd.DataFrame]:
    catalog = Catalog(source)
    named = bookkeeping(catalog)
    for name in source.variables:
        named |= set(catalog.text(name, "ancillary_variables").split())
        named |= {pattern.format(name) for pattern in _ERRORS} | own_flags(catalog, name)
    if "gds_version_id" in source.attrs or "quality_level" in catalog:
        names = [name for name in _GHRSST if name in catalog]
    else:
        names = []
    names = names or [
        name
        for name, own in source.variables.items()
        if own.dims and own.continuous and role_of(catalog, name, named) in ("", "direction")
        if not _vertical_kind(catalog, name)
    ]
    shared = shared_flags(catalog, source.variables)
    each = (_variable(source, catalog, name, shared) for name in names if name not in shared)
    tables = [table for table in each if table is not None]
    if not tables:
        raise ValueError("no variable has a latitude and a longitude, so it holds no observations")
    return tables


def _vertical_kind(catalog: Catalog, name: str) -> str:
    standard, stated = catalog.text(name, "standard_name"), catalog.text(name, "units")
    positive = catalog.text(name, "positive").lower()
    is_axis = catalog.text(name, "axis") == "Z" or bool(positive) or name in catalog[name].dims
    if not catalog[name].numeric or not (
        is_axis
        or standard in ("depth", "altitude", "height", "sea_water_pressure")
        or name.lower() == "depth"
    ):
        return ""
    if units.scale(stated, "Pa"):
        return "pressure"
    if stated and not units.scale(stated, "m"):
        return ""
    if positive == "down" or (not positive and "depth" in (standard or name.lower())):
        return "depth"
    if standard == "height":
        return "height_above_ground"
    return "height" if positive == "up" or standard == "altitude" else ""


def _variable(source: Source, catalog: Catalog, name: str, flags: set[str]) -> pd.DataFrame | None:
    samples, listed = Samples(source, name), catalog.text(name, "coordinates").split()
    beside = sorted(
        (own for own in source.variables if samples.has(own)), key=lambda own: own not in listed
    )
    lat, lon = (max(beside, key=lambda own: bool(evidence(catalog, own, kind))) for kind in KINDS)
    if not evidence(catalog, lat, "latitude") or not evidence(catalog, lon, "longitude"):
        return None
    standard, stated = catalog.text(name, "standard_name"), catalog.text(name, "units")
    helpers = [own for own in catalog.text(name, "ancillary_variables").split() if samples.has(own)]
    errors = [
        own
        for own in helpers
        if re.search("standard_error|uncertainty", catalog.text(own, "standard_name") + own)
    ]
    errors += [pattern.format(name) for pattern in _ERRORS]
    errors += ["sses_standard_deviation", "analysis_error"] if name in _GHRSST else []
    error = next(filter(samples.has, errors), None)
    std = samples.at(error) * ((error and units.scale(catalog.text(error, "units"), stated)) or 1.0)
    bad = refused(catalog, samples, flags | own_flags(catalog, name))
    radians = catalog.text(lat, "units").startswith("rad")
    table = samples.table(
        variable=name,
        value=samples.values - np.nan_to_num(samples.at("sses_bias" if name in _GHRSST else None)),
        std=np.where(std > 0, std, np.nan),
        units=stated,
        **{
            key: np.degrees(samples.at(own)) if radians else samples.at(own)
            for key, own in (("lat", lat), ("lon", lon))
        },
        standard_name=standard,
        qc=np.where(bad, BAD, GOOD).astype("i1"),
    )
    for own in beside:
        if (kind := _vertical_kind(catalog, own)) and kind not in table:
            table[kind], table[f"{kind}_units"] = samples.at(own), catalog.text(own, "units") or "m"
        elif (
            "time" not in table and " since " in catalog.text(own, "units") and catalog[own].numeric
        ):
            table["time"] = samples.times(own, later=np.nan_to_num(samples.at("sst_dtime")))
    if standard.startswith("sea_surface") or name in _GHRSST:
        samples.at_the_surface(table)
    # A corrected copy, as ERDDAP serves Argo's, is the same measurement.
    better = next(filter(samples.has, (f"{name}_adjusted", f"{name}_ADJUSTED")), None)
    return table if better is None else table.loc[np.isnan(samples.at(better))]
