"""MPAS: Voronoi cells, with positions in radians and indices that count from 1."""

from ..catalog import Catalog
from . import ocean_names as ocean

_METRICS = (
    r"[xyzf](Cell|Edge|Vertex)|area(Cell|Triangle)|d[cv]Edge|angleEdge|\w+On(Cell|Edge|Vertex)|zgrid|"
    r"meshDensity|bottomDepth|refBottomDepth|restingThickness|ter|z[zxb]3?|\w+_base|\w+Quality|"
    r"gridSpacing|edgeNormalVectors|localVerticalUnitVectors|cellTangentPlane|deriv_two|defc_[ab]|"
    r"coeffs_reconstruct|dss|zMid"
)
_AIR_STANDARD_NAMES = {
    "air_potential_temperature": ["theta"],
    "air_temperature": ["t2m"],
    "humidity_mixing_ratio": ["qv", "q2"],
    "surface_air_pressure": ["surface_pressure"],
    "surface_altitude": ["ter"],
    "eastward_wind": ["uReconstructZonal"],
    "northward_wind": ["uReconstructMeridional"],
}


def recognises(catalog: Catalog) -> bool:
    return bool(catalog.on("nCells", "nEdges")) and "latCell" in catalog


def describe(catalog: Catalog) -> None:
    _name_sea_variables(catalog)
    catalog.suggest(catalog.matching(_METRICS), role="grid metric")
    catalog.suggest(["landmask", "xland", "ivgtyp", "isltyp"], role="flag")
    catalog.suggest(["xtime"], role="date")
    catalog.suggest(["cellsOnVertex", "cellsOnEdge"], start_index=1)
    if str(catalog.setting("on_a_sphere")).strip().upper() == "NO":
        for name in catalog.matching(r"(lat|lon)(Cell|Edge|Vertex)"):
            catalog.impose(name, {"units": "m", "role": "grid metric"}, "MPAS")
    for place in "Cell", "Edge", "Vertex":
        catalog.suggest([f"lat{place}"], standard_name="latitude", units="radian")
        catalog.suggest([f"lon{place}"], standard_name="longitude", units="radian")
    if "cellsOnEdge" in catalog:
        catalog.suggest(catalog.on("nEdges"), stagger="nCells>nEdges", links="cellsOnEdge")
    layered = catalog.on("nVertLevels")
    if "layerThickness" in catalog:
        catalog.suggest(["layerThickness"], role="thickness")
        catalog.suggest(
            layered,
            heights="layers thickness: layerThickness",
            wet_levels=catalog.first("maxLevelCell"),
        )
    else:
        for standard_name, names in _AIR_STANDARD_NAMES.items():
            catalog.suggest(names, standard_name=standard_name)
        catalog.suggest(layered, heights="between_altitudes z: zgrid")
        catalog.suggest(
            catalog.on("nVertLevelsP1"), vertical="nVertLevelsP1", heights="altitudes z: zgrid"
        )
    catalog.suggest(layered, vertical="nVertLevels")
    if "pressure" in catalog and "layerThickness" not in catalog:
        catalog.suggest(layered, pressures="pressures p: pressure")
    elif "pressure_p" in catalog:
        catalog.suggest(layered, pressures="pressures p: pressure_p base_pressure: pressure_base")


def _name_sea_variables(catalog: Catalog) -> None:
    if not catalog.first("layerThickness", "salinity", "ssh"):
        return  # It is the atmosphere.
    ocean.name_first(catalog, ocean.POTENTIAL_TEMPERATURE, "temperature")
    ocean.name_first(catalog, ocean.PRACTICAL_SALINITY, "salinity")
    ocean.name_first(catalog, ocean.SEA_LEVEL, "ssh")
    ocean.name_first(catalog, ocean.EASTWARD_VELOCITY, "velocityZonal")
    ocean.name_first(catalog, ocean.NORTHWARD_VELOCITY, "velocityMeridional")
