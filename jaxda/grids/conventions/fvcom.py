"""FVCOM: triangles with tracers at their nodes and velocities at their centres, on sigma levels."""

from ..catalog import Catalog
from ..horizontal import index_table
from ..positions import KINDS, in_degrees
from ..sphere import degrees, unit_vectors
from . import ocean_names as ocean

_METRICS = (
    r"[xy]c?|(h|siglay|siglev)(_center)?|siglay_shift|nv|nbe|ntsn|nbsn|ntve|nbve|nbvt|art[12]?|"
    r"a[12]u|aw[0xy]|cor|partition|cc_hvc|nn_hvc|z0b|cbc|wet_(nodes|cells)\w*"
)


def recognises(catalog: Catalog) -> bool:
    if "nv" in catalog and "nele" in catalog["nv"].dims:
        return True
    return "FVCOM" in str(catalog.member.attrs.get("source", "")) and bool(catalog.on("node"))


def describe(catalog: Catalog) -> None:
    _name_sea_variables(catalog)
    catalog.suggest(catalog.matching(_METRICS), role="grid metric")
    catalog.suggest(["nv"], start_index=1)
    catalog.suggest(["Times"], role="date")
    on_nodes = [name for name in catalog.on("node") if not catalog.text(name, "role")]
    on_cells = [name for name in catalog.on("nele") if not catalog.text(name, "role")]
    catalog.suggest(on_nodes, triangles=catalog.first("nv"), drying_mask=catalog.first("wet_nodes"))
    catalog.suggest(on_cells, drying_mask=catalog.first("wet_cells"))
    if "nv" in catalog:
        catalog.suggest(on_cells, stagger="node>nele", links="nv")
    if _is_on_a_map(catalog):
        _describe_map(catalog, on_nodes, on_cells)
    elif "lat" in catalog and "lon" in catalog:
        _describe_sphere(catalog, on_nodes, on_cells)
    for dim in "siglay", "siglev":
        # The terms are at the nodes. A triangle takes the mean of its three.
        heights = f"ocean_sigma_coordinate sigma: {dim} eta: zeta depth: h"
        catalog.suggest(catalog.on(dim), vertical=dim, heights=heights)


def _is_on_a_map(catalog: Catalog) -> bool:
    """Whether only x and y place the nodes. A run in metres may leave every latitude at 0."""
    if "x" not in catalog or "y" not in catalog:
        return False
    return "lat" not in catalog or not catalog.values("lat").any()


def _describe_map(catalog: Catalog, on_nodes: list[str], on_cells: list[str]) -> None:
    for name in catalog.matching(r"(lat|lon)c?"):
        catalog.impose(name, {"units": "m", "role": "grid metric"}, "FVCOM")
    catalog.suggest(on_nodes, x="x", y="y")
    if "nv" in catalog:
        for name in "x", "y":
            if f"{name}c" not in catalog:
                centres = catalog.values(name)[index_table(catalog, "nv")].mean(1)
                catalog.define(f"{name}c", ["nele"], centres, units=catalog.text(name, "units"))
        catalog.suggest(on_cells, outline="x y nv")
    catalog.suggest(on_cells, x="xc", y="yc")
    catalog.suggest(["x", "y", "xc", "yc"], units="m")


def _describe_sphere(catalog: Catalog, on_nodes: list[str], on_cells: list[str]) -> None:
    catalog.suggest(on_nodes, latitude="lat", longitude="lon")
    if "nv" in catalog:
        catalog.suggest(on_cells, outline="lon lat nv")
    if "nv" in catalog and "latc" not in catalog:
        nodes = unit_vectors(in_degrees(catalog, "lat"), in_degrees(catalog, "lon"))
        centres = degrees(nodes[index_table(catalog, "nv")].sum(1))
        for name, kind, values in zip(("latc", "lonc"), KINDS, centres, strict=True):
            catalog.define(name, ["nele"], values, standard_name=kind)
    catalog.suggest(on_cells, latitude=catalog.first("latc"), longitude=catalog.first("lonc"))


def _name_sea_variables(catalog: Catalog) -> None:
    ocean.name_first(catalog, ocean.POTENTIAL_TEMPERATURE, "temp")
    ocean.name_first(catalog, ocean.PRACTICAL_SALINITY, "salinity")
    ocean.name_first(catalog, ocean.SEA_LEVEL, "zeta")
    ocean.name_first(catalog, ocean.EASTWARD_VELOCITY, "u")
    ocean.name_first(catalog, ocean.NORTHWARD_VELOCITY, "v")
