"""MOM6: a C grid of layers, each as thick as `h` says. A layer's own coordinate is nominal."""

from ..catalog import Catalog
from ..positions import in_degrees

_METRICS = (
    r"wet(_[uvc])?|deptho|depth_ocean|D|area(cello|_t)\w*|d[xy](t|C[uv])|Coriolis|(sin|cos)_rot"
)


def recognises(catalog: Catalog) -> bool:
    return bool(catalog.on("lath", "lonh", "xh", "yh"))


def describe(catalog: Catalog) -> None:
    catalog.suggest(catalog.matching(_METRICS), role="grid metric")
    catalog.suggest(catalog.matching(r"lat[hq]|geolat(_?[uvcb])?"), units="degrees_north")
    catalog.suggest(catalog.matching(r"lon[hq]|geolon(_?[uvcb])?"), units="degrees_east")
    thickness = catalog.first("h", "thkcello")
    catalog.suggest([thickness], role="thickness")
    for name in catalog.on("lath", "latq", "yh", "yq"):
        dims = catalog[name].dims
        x, y = {"lonq", "xq"} & {*dims}, {"latq", "yq"} & {*dims}
        point = "_c" if x and y else "_u" if x else "_v" if y else ""
        catalog.suggest([name], stagger=" ".join(f"{d[:-1]}h>{d}" for d in sorted(x | y)) or None)
        if f"geolat{point}" in catalog:
            catalog.suggest([name], latitude=f"geolat{point}", longitude=f"geolon{point}")
        catalog.suggest([name], mask=catalog.first(f"wet{point}", "wet"))
        for layers in {"Layer", "zl"} & {*dims}:
            catalog.suggest(
                [name], vertical=layers, heights=f"layers thickness: {thickness or 'h'}"
            )
    nominal = catalog.first("lath", "yh")
    if nominal and "geolat" not in catalog and 66 < in_degrees(catalog, nominal).max() <= 90:
        catalog.notes.append(
            f"{nominal} is only nominal where a MOM6 grid is tripolar; give geolat and geolon by "
            "--grid."
        )
