"""UGRID meshes, such as FESOM's: a topology variable names the positions and the connections."""

import numpy as np

from ..catalog import Catalog
from ..horizontal import index_table
from ..positions import KINDS, evidence, in_degrees
from ..sphere import degrees, unit_vectors


def _meshes(catalog: Catalog) -> list[str]:
    return [name for name in catalog.homes if catalog.text(name, "cf_role") == "mesh_topology"]


def recognises(catalog: Catalog) -> bool:
    return bool(_meshes(catalog))


def describe(catalog: Catalog) -> None:
    for mesh in _meshes(catalog):
        nodes = _positions(catalog, mesh, "node")
        faces = catalog.text(mesh, "face_node_connectivity")
        fields = [name for name in catalog.member.variables if catalog.text(name, "mesh") == mesh]
        for place in "node", "face", "edge":
            own = [name for name in fields if catalog.text(name, "location") == place]
            own = [name for name in own if not catalog.text(name, "cf_role")]
            found = _positions(catalog, mesh, place) or (
                own and nodes and _centres(catalog, mesh, place, nodes)
            )
            if found:
                catalog.suggest(own, latitude=found[0], longitude=found[1])
                catalog.suggest(own, triangles=faces if place == "node" else None)
    if catalog.setting("FESOM_model") is not None:
        catalog.suggest(catalog.on("nz", "nz1"), land_value=0)


def _positions(catalog: Catalog, mesh: str, place: str) -> list[str] | None:
    names = [name for name in catalog.text(mesh, f"{place}_coordinates").split() if name in catalog]
    found = [name for kind in KINDS for name in names if evidence(catalog, name, kind)]
    return found if len(found) == 2 else None


def _centres(catalog: Catalog, mesh: str, place: str, nodes: list[str]) -> list[str] | None:
    if (name := catalog.text(mesh, f"{place}_node_connectivity")) not in catalog:
        return None
    table, vectors = (
        index_table(catalog, name),
        unit_vectors(*(in_degrees(catalog, n) for n in nodes)),
    )
    sums = np.where(table[..., None] >= 0, vectors[table], 0).sum(1)
    dim = next(dim for dim, size in catalog[name].sizes.items() if size == len(table))
    return [
        catalog.define(f"{place} {kind}", [dim], values, standard_name=kind)
        for kind, values in zip(KINDS, degrees(sums), strict=True)
    ]
