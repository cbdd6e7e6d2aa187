"""UGRID meshes, such as FESOM's: a topology variable names the positions and the connections."""

import numpy as np

from .. import units
from ..catalog import Catalog
from ..horizontal import index_table
from ..map_plane import map_coordinates
from ..positions import KINDS, evidence, in_degrees
from ..sphere import degrees, unit_vectors


def _meshes(catalog: Catalog) -> list[str]:
    return [name for name in catalog.homes if catalog.text(name, "cf_role") == "mesh_topology"]


def recognises(catalog: Catalog) -> bool:
    return bool(_meshes(catalog))


def describe(catalog: Catalog) -> None:
    for mesh in _meshes(catalog):
        for location in "node", "face", "edge":
            _describe_location(catalog, mesh, location)
    if catalog.setting("FESOM_model") is not None:
        catalog.suggest(catalog.on("nz", "nz1"), land_value=0)


def _describe_location(catalog: Catalog, mesh: str, location: str) -> None:
    """Give their positions to the fields on a mesh's nodes, its faces or its edges."""
    fields = [
        name
        for name in catalog.member.variables
        if catalog.text(name, "mesh") == mesh
        and catalog.text(name, "location") == location
        and not catalog.text(name, "cf_role")
    ]
    if not fields:
        return
    positions = _positions(catalog, mesh, location) or _centres(catalog, mesh, location)
    if positions:
        catalog.suggest(fields, latitude=positions[0], longitude=positions[1])
        nodes = (_positions(catalog, mesh, "node") or [])[::-1]
    else:
        on_map = _map_positions(catalog, mesh, location) or _map_centres(catalog, mesh, location)
        if not on_map:
            return
        catalog.suggest(fields, x=on_map[0], y=on_map[1])
        nodes = _map_positions(catalog, mesh, "node")
    faces = catalog.text(mesh, "face_node_connectivity")
    if location == "node":
        catalog.suggest(fields, triangles=faces)
    elif nodes and faces in catalog:
        catalog.suggest(fields, outline=" ".join([*nodes, faces]))


def _map_positions(catalog: Catalog, mesh: str, location: str) -> list[str] | None:
    """Name the x and the y that a mesh on a map lists for a location."""
    listed = catalog.text(mesh, f"{location}_coordinates").split()
    names = [name for name in listed if name in catalog]
    marked = map_coordinates(catalog, names)
    if marked:
        return marked
    # With no standard names, two lengths are x and then y.
    lengths = [name for name in names if units.scale(catalog.text(name, "units"), "m")]
    return lengths if len(lengths) == 2 else None


def _map_centres(catalog: Catalog, mesh: str, location: str) -> list[str] | None:
    """Define the x and y of faces or edges as the mean of their nodes'."""
    nodes = _map_positions(catalog, mesh, "node")
    table_name = catalog.text(mesh, f"{location}_node_connectivity")
    if not nodes or table_name not in catalog:
        return None
    table = index_table(catalog, table_name)
    dim = next(dim for dim, size in catalog[table_name].sizes.items() if size == len(table))
    return [
        catalog.define(
            f"{mesh}_{location}_{axis}",
            [dim],
            catalog.values(name)[table].mean(1, where=table >= 0),
            units=catalog.text(name, "units"),
        )
        for axis, name in zip("xy", nodes, strict=True)
    ]


def _positions(catalog: Catalog, mesh: str, location: str) -> list[str] | None:
    """Name the latitude and the longitude that the mesh lists for a location, if it lists both."""
    listed = catalog.text(mesh, f"{location}_coordinates").split()
    names = [name for name in listed if name in catalog]
    positions = [name for kind in KINDS for name in names if evidence(catalog, name, kind)]
    return positions if len(positions) == 2 else None


def _centres(catalog: Catalog, mesh: str, location: str) -> list[str] | None:
    """Define the latitude and longitude of faces or edges as the mean of their nodes'."""
    node_positions = _positions(catalog, mesh, "node")
    table_name = catalog.text(mesh, f"{location}_node_connectivity")
    if not node_positions or table_name not in catalog:
        return None
    table = index_table(catalog, table_name)
    nodes = unit_vectors(*(in_degrees(catalog, name) for name in node_positions))
    sums = np.where(table[..., None] >= 0, nodes[table], 0).sum(1)
    dim = next(dim for dim, size in catalog[table_name].sizes.items() if size == len(table))
    return [
        catalog.define(f"{location} {kind}", [dim], values, standard_name=kind)
        for kind, values in zip(KINDS, degrees(sums), strict=True)
    ]
