"""NEMO: a C grid whose U and V points lie east and north of T, with land multiplied by 0.

A restart holds only the T points' positions. mesh_mask.nc has the others, the depths and the masks.
domain_cfg.nc has the levels' spacing in place of depths, and counts of wet levels for masks.
"""

import re

import numpy as np

from ..catalog import Catalog
from . import ocean_names as ocean

_METRICS = (
    r"e[123][tuvwf]+(_0|_1d)?|g(lam|phi)[tuvf]|gdep[tw](_0|_1d)?|[tuvf]mask(util)?|"
    r"ff(_[tf])?|nav_lev"
)
# The value of `neos` with which the tracers are conservative temperature and absolute salinity.
_TEOS_10 = -1
# The variables of a restart that lie on U and on V points.
_RESTART_POINTS = {
    "u": r"u[nb]|uu_?\w?|ub2_\w+|u[nb]_(bf|adv)|u_ice|ssu_m|utau_b|e3u_[nb]",
    "v": r"v[nb]|vv_?\w?|vb2_\w+|v[nb]_(bf|adv)|v_ice|ssv_m|vtau_b|e3v_[nb]",
}


def recognises(catalog: Catalog) -> bool:
    return bool(catalog.first("nav_lev", "gphit") or catalog.matching(r"nav_lat(_grid_\w)?"))


def describe(catalog: Catalog) -> None:
    _name_sea_variables(catalog)
    catalog.suggest(catalog.matching(_METRICS), role="grid metric")
    catalog.suggest(catalog.matching(r"nav_lat\w*|gphi[tuvf]"), units="degrees_north")
    catalog.suggest(catalog.matching(r"nav_lon\w*|glam[tuvf]"), units="degrees_east")
    catalog.suggest(catalog.matching(r"nav_lev|depth[tuvw]"), units="m", positive="down")
    for name, variable in catalog.member.variables.items():
        if "x" in variable.dims and "y" in variable.dims:
            _describe_field(catalog, name, variable.dims)
    _place_grid_variables(catalog)
    # A start with a forward step overwrites the fields "before" with those of "now".
    for name in catalog.matching(r"([tsuv]|ssh)b"):
        catalog.suggest([name], needs=catalog.first(f"{name[:-1]}n"))
    catalog.suggest(["tn", "tb"], units="degC")
    catalog.suggest(["sshn", "sshb"], units="m")


def _place_grid_variables(catalog: Catalog) -> None:
    """Give a grid file's variables their positions, since a quantity may need them."""
    for name in catalog.homes:
        if name in catalog.member.variables or not {"x", "y"} <= set(catalog[name].dims):
            continue
        match = re.fullmatch(r"(?:e[123]|ff_|h)([uvf])w?(?:_0)?|([uvf])mask(?:util)?", name)
        point = (match[1] or match[2]) if match else "t"
        if f"gphi{point}" in catalog and not re.match("gphi|glam|nav_l", name):
            catalog.suggest([name], latitude=f"gphi{point}", longitude=f"glam{point}")


def _describe_field(catalog: Catalog, name: str, dims: tuple[str, ...]) -> None:
    restart_point = _restart_point(name)
    point = restart_point or _output_point(catalog, dims)
    if f"gphi{point}" in catalog:
        catalog.suggest([name], latitude=f"gphi{point}", longitude=f"glam{point}")
    elif restart_point and f"depth{point}" not in dims:
        catalog.suggest([name], stagger="x>x" if point == "u" else "y>y")
    catalog.suggest([name], mask=catalog.first(f"{point}mask"))
    if re.fullmatch(r"[ts][nb]|ss[ts]_m|vo(temper|saline)|[ts]oce|thetao|so", name):
        catalog.suggest([name], land_value=0)
    catalog.suggest([name], wet_levels=_wet_levels(catalog, point))
    level_dims = [dim for dim in dims if dim in ("z", "nav_lev", f"depth{point}")]
    if level_dims and (heights := _heights(catalog, point)):
        catalog.suggest([name], vertical=level_dims[0], heights=heights)


def _wet_levels(catalog: Catalog, point: str) -> str | None:
    """Name the count of wet levels. A velocity point has the lesser of its two T points' counts."""
    at_tracers = catalog.first("bottom_level", "mbathy")
    if point == "t" or at_tracers is None:
        return at_tracers
    dims = catalog.axes(at_tracers)
    if len(dims) != 2:
        return None
    name = f"{at_tracers}_{point}"
    if name not in catalog:
        counts = catalog.values(at_tracers)
        next_counts = np.roll(counts, -1, 1 if point == "u" else 0)
        # The last row's northern neighbour is across the fold, if it is anywhere.
        if point == "v":
            next_counts[-1] = counts[-1]
        catalog.define(name, dims, np.minimum(counts, next_counts))
    return name


def _heights(catalog: Catalog, point: str) -> str | None:
    """Write the formula for the depths of a kind of point; None if only nominal ones are known."""

    def by_column(name: str) -> bool:
        return name in catalog and len(catalog.axes(name)) == 3

    if point == "t" and by_column("gdept_0"):
        return "depths z: gdept_0"
    spacing = "e3w_0" if point == "t" else f"e3{point}w_0"
    thickness = f"e3{point}_0"
    if by_column(spacing) and by_column(thickness):
        return f"spacings spacing: {spacing} thickness: {thickness}"
    if by_column(spacing):
        return f"spacings spacing: {spacing}"
    if by_column(thickness):
        return f"layers thickness: {thickness}"
    if not np.any(catalog.setting("ln_sco")):
        return None
    # Levels that follow the terrain are nowhere near the nominal depths. The T points' are nearer,
    # and failing those, a formula with an absent term makes the messages ask for it.
    return "spacings spacing: e3w_0" if point == "t" else _heights(catalog, "t")


def _restart_point(name: str) -> str | None:
    """Give "u" or "v" for a restart's variable that lies on those points, and else None."""
    for point, pattern in _RESTART_POINTS.items():
        if re.fullmatch(pattern, name):
            return point
    return None


def _output_point(catalog: Catalog, dims: tuple[str, ...]) -> str:
    """Give "u", "v" or "t", from an output variable's dimensions or from its file's name."""
    match = re.search(r"depth([uv])|grid_?([UV])", f"{dims} {catalog.setting('name')}")
    if match is None:
        return "t"
    return (match[1] or match[2]).lower()


def _name_sea_variables(catalog: Catalog) -> None:
    ocean.name_first(catalog, ocean.SEA_LEVEL, "sshn", "ssh", "zos", "sossheig")
    ocean.name_first(catalog, ocean.X_VELOCITY, "un", "uo", "uoce", "vozocrtx")
    ocean.name_first(catalog, ocean.Y_VELOCITY, "vn", "vo", "voce", "vomecrty")
    # A restart records its equation of state from version 4 on.
    equation = catalog.setting("neos")
    is_teos_10 = equation is not None and np.ravel(equation)[0] == _TEOS_10
    if is_teos_10:
        ocean.name_first(catalog, ocean.CONSERVATIVE_TEMPERATURE, "tn")
        ocean.name_first(catalog, ocean.ABSOLUTE_SALINITY, "sn")
        return
    if equation is None and "tn" in catalog and not catalog.text("tn", "standard_name"):
        doubt = (
            "The restart does not state its equation of state, so tn is taken as potential "
            f"temperature. With TEOS-10, give --attribute tn:standard_name="
            f"{ocean.CONSERVATIVE_TEMPERATURE} --attribute sn:standard_name="
            f"{ocean.ABSOLUTE_SALINITY}."
        )
        catalog.suggest(["tn"], standard_name_doubt=doubt)
    ocean.name_first(catalog, ocean.POTENTIAL_TEMPERATURE, "tn", "thetao", "toce", "votemper")
    ocean.name_first(catalog, ocean.PRACTICAL_SALINITY, "sn", "so", "soce", "vosaline")
