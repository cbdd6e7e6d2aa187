"""MOM6: a C grid of layers, each as thick as `h` says. A layer's own coordinate is nominal."""

from ..catalog import Catalog
from ..positions import in_degrees
from . import ocean_names as ocean

_METRICS = (
    r"wet(_[uvc])?|deptho|depth_ocean|D|area(cello|_t)\w*|d[xy](t|C[uv])|Coriolis|(sin|cos)_rot"
)
# The suffix of each kind of point's grid variables, by whether it is staggered in (x, y).
_SUFFIXES = {(False, False): "", (True, False): "_u", (False, True): "_v", (True, True): "_c"}
# North of about this latitude, a tripolar grid's rows no longer follow the parallels.
_TRIPOLAR_CAP = 66


def recognises(catalog: Catalog) -> bool:
    return bool(catalog.on("lath", "lonh", "xh", "yh"))


def describe(catalog: Catalog) -> None:
    _name_sea_variables(catalog)
    catalog.suggest(catalog.matching(_METRICS), role="grid metric")
    catalog.suggest(catalog.matching(r"lat[hq]|geolat(_?[uvcb])?"), units="degrees_north")
    catalog.suggest(catalog.matching(r"lon[hq]|geolon(_?[uvcb])?"), units="degrees_east")
    thickness = catalog.first("h", "thkcello")
    catalog.suggest([thickness], role="thickness")
    for name in catalog.on("lath", "latq", "yh", "yq"):
        dims = catalog[name].dims
        x_faces = {"lonq", "xq"} & set(dims)
        y_faces = {"latq", "yq"} & set(dims)
        point = _SUFFIXES[bool(x_faces), bool(y_faces)]
        staggers = [f"{dim.removesuffix('q')}h>{dim}" for dim in sorted(x_faces | y_faces)]
        catalog.suggest([name], stagger=" ".join(staggers) or None)
        if f"geolat{point}" in catalog:
            catalog.suggest([name], latitude=f"geolat{point}", longitude=f"geolon{point}")
        catalog.suggest([name], mask=catalog.first(f"wet{point}", "wet"))
        for layers in {"Layer", "zl"} & {*dims}:
            catalog.suggest(
                [name], vertical=layers, heights=f"layers thickness: {thickness or 'h'}"
            )
    _warn_if_tripolar(catalog)


def _warn_if_tripolar(catalog: Catalog) -> None:
    nominal = catalog.first("lath", "yh")
    if not nominal or "geolat" in catalog:
        return
    if _TRIPOLAR_CAP < in_degrees(catalog, nominal).max() <= 90:
        catalog.notes.append(
            f"{nominal} is only nominal where a MOM6 grid is tripolar; give geolat and geolon by "
            "--grid."
        )


def _name_sea_variables(catalog: Catalog) -> None:
    ocean.name_first(catalog, ocean.POTENTIAL_TEMPERATURE, "Temp", "temp", "thetao")
    ocean.name_first(catalog, ocean.PRACTICAL_SALINITY, "Salt", "salt", "so")
    ocean.name_first(catalog, ocean.SEA_LEVEL, "ave_ssh", "SSH", "ssh", "zos", "sfc")
    ocean.name_first(catalog, ocean.X_VELOCITY, "u", "uo")
    ocean.name_first(catalog, ocean.Y_VELOCITY, "v", "vo")
