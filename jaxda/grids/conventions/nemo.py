"""NEMO: a C grid whose U and V points lie east and north of T, with land multiplied by 0.

A restart holds only the T points' positions. mesh_mask.nc has the others, and the masks.
"""

import re

from ..catalog import Catalog

_METRICS = (
    r"e[123][tuvwf]+(_0|_1d)?|g(lam|phi)[tuvf]|gdep[tw](_0|_1d)?|[tuvf]mask(util)?|"
    r"ff(_[tf])?|nav_lev"
)
_POINTS = {
    "u": r"u[nb]|uu_?\w?|ub2_\w+|u[nb]_(bf|adv)|u_ice|ssu_m|utau_b|e3u_[nb]",
    "v": r"v[nb]|vv_?\w?|vb2_\w+|v[nb]_(bf|adv)|v_ice|ssv_m|vtau_b|e3v_[nb]",
}


def recognises(catalog: Catalog) -> bool:
    return bool(catalog.first("nav_lev", "gphit") or catalog.matching(r"nav_lat(_grid_\w)?"))


def describe(catalog: Catalog) -> None:
    catalog.suggest(catalog.matching(_METRICS), role="grid metric")
    catalog.suggest(catalog.matching(r"nav_lat\w*|gphi[tuvf]"), units="degrees_north")
    catalog.suggest(catalog.matching(r"nav_lon\w*|glam[tuvf]"), units="degrees_east")
    catalog.suggest(catalog.matching(r"nav_lev|depth[tuvw]"), units="m", positive="down")
    for name, variable in catalog.member.variables.items():
        if "x" not in variable.dims or "y" not in variable.dims:
            continue
        restart = next(
            (point for point, names in _POINTS.items() if re.fullmatch(names, name)), None
        )
        named = re.search(r"depth([uv])|grid_?([UV])", f"{variable.dims} {catalog.setting('name')}")
        point = restart or (named and (named[1] or named[2]).lower()) or "t"
        if f"gphi{point}" in catalog:
            catalog.suggest([name], latitude=f"gphi{point}", longitude=f"glam{point}")
        elif restart and "depth" + restart not in variable.dims:
            catalog.suggest([name], stagger="x>x" if point == "u" else "y>y")
        catalog.suggest([name], mask=catalog.first(f"{point}mask"))
        catalog.suggest(
            [name], wet_levels=catalog.first("bottom_level", "mbathy") if point == "t" else None
        )
        if re.fullmatch(r"[ts][nb]|ss[ts]_m|vo(temper|saline)|[ts]oce|thetao|so", name):
            catalog.suggest([name], land_value=0)
        levels = {"z", "nav_lev", "deptht"} & {*variable.dims}
        if levels and point == "t" and "gdept_0" in catalog and len(catalog.axes("gdept_0")) == 3:
            catalog.suggest([name], vertical=levels.pop(), heights="depths z: gdept_0")
    catalog.suggest(["tn", "tb"], units="degC")
    catalog.suggest(["sshn", "sshb"], units="m")
