"""ROMS and CROCO: an Arakawa C grid, and s-levels that count from the floor."""

import re

import numpy as np

from ..catalog import Catalog
from . import ocean_names as ocean

_METRICS = (
    r"h|hraw|f|pm|pn|angle|dndx|dmde|(wetdry_)?mask_\w+|Cs_[rw]|sc_[rw]|"
    r"(x|y|lat|lon)_(rho|u|v|psi|vert)|z_(rho|u|v|w)|rdrag2?|ZoBot|(visc|diff)_factor|[ruvp]mask_wet"
)
# A perfect restart's right-hand sides of earlier steps, which are no part of the state.
_TENDENCIES = r"r(zeta|ubar|vbar|u|v)"
# The dimensions of a perfect restart's time levels.
_TIME_LEVELS = "two", "three"
# ROMS's name for each kind of point, by whether it is staggered in (xi, eta).
_POINTS = {(False, False): "rho", (True, False): "u", (False, True): "v", (True, True): "psi"}
# The values of `Vstretching` whose curves can be computed when a file does not store them.
_SONG_HAIDVOGEL = 1
_SHCHEPETKIN_2010 = 4


def recognises(catalog: Catalog) -> bool:
    return bool(catalog.on("xi_rho", "eta_rho"))


def describe(catalog: Catalog) -> None:
    _name_sea_variables(catalog)
    catalog.suggest(catalog.matching(_METRICS), role="grid metric")
    catalog.suggest(catalog.matching(r"lat_(rho|u|v|psi)"), units="degrees_north")
    catalog.suggest(catalog.matching(r"lon_(rho|u|v|psi)"), units="degrees_east")
    for name in catalog.on("xi_rho", "xi_u", "xi_v", "xi_psi"):
        _describe_points(catalog, name)
    _describe_time_levels(catalog)
    # A run with levels starts by computing the depth means of the current anew.
    for component in "u", "v":
        catalog.suggest([f"{component}bar"], needs=catalog.first(component))
    for dim, suffix in ("s_rho", "r"), ("s_w", "w"):
        if names := catalog.on(dim):
            catalog.suggest(names, vertical=dim, heights=_heights(catalog, dim, suffix))


def _describe_points(catalog: Catalog, name: str) -> None:
    dims = catalog[name].dims
    xi_faces = {"xi_u", "xi_psi"} & set(dims)
    eta_faces = {"eta_v", "eta_psi"} & set(dims)
    staggers = []
    # ROMS names both dimensions after the point; CROCO only the staggered one.
    for dim in dims:
        if dim.startswith(("xi_", "eta_")) and "rho" not in dim:
            sign = ">" if dim in xi_faces | eta_faces else "="
            staggers.append(f"{dim.split('_')[0]}_rho{sign}{dim}")
    point = _POINTS[bool(xi_faces), bool(eta_faces)]
    mask = catalog.first(f"mask_{point}", "mask_rho")
    catalog.suggest([name], stagger=" ".join(staggers) or None, mask=mask)
    drying_mask = catalog.first(
        f"wetdry_mask_{point}", f"{point[0]}mask_wet", "wetdry_mask_rho", "rmask_wet"
    )
    catalog.suggest([name], drying_mask=drying_mask)


def _describe_time_levels(catalog: Catalog) -> None:
    """Say which time level of each field in a perfect restart is the current one."""
    for dim in _TIME_LEVELS:
        for name in catalog.on(dim):
            if re.fullmatch(_TENDENCIES, name):
                catalog.suggest([name], role="tendency")
                continue
            # The barotropic fields take shorter steps, and have an index of their own.
            is_barotropic = name in ("zeta", "ubar", "vbar")
            indices = ("kstp",) if is_barotropic else ("nstp", "nrhs")
            index = catalog.first(*indices)
            note = (
                f"The restart has time levels but no {indices[0]}, so observations are compared "
                "with the first level."
            )
            if not index and not catalog.text(name, "time_level") and note not in catalog.notes:
                catalog.notes.append(note)
            catalog.suggest([name], time_level=f"{dim}: {index or 1}")


def _heights(catalog: Catalog, dim: str, suffix: str) -> str | None:
    """Write the formula for the s-levels along `dim`, and define the terms that the file lacks.

    The result is None if the file already states a formula that can be used.
    """
    curve_name = f"Cs_{suffix}"
    if dim in catalog and catalog.text(dim, "formula_terms") and curve_name in catalog:
        return None
    count = catalog.member.sizes[dim]
    s = np.linspace(-1, 0, count) if dim == "s_w" else (np.arange(count) + 0.5) / count - 1
    s_name = catalog.coordinate(dim)
    # A coordinate with no negative value only numbers the levels.
    holds_s = s_name is not None and catalog.values(s_name).min() < 0
    if not holds_s:
        s_name = catalog.define(f"sc_{suffix}", [dim], s)
    # CROCO stores the curve and the critical depth as global attributes.
    if curve_name not in catalog:
        curve = catalog.setting(curve_name)
        if curve is None:
            curve = _stretching(catalog, s)
        if curve is not None:
            catalog.define(curve_name, [dim], curve)
    critical_depth = catalog.setting("hc")
    if "hc" not in catalog and critical_depth is not None:
        catalog.define("hc", [], np.ravel(critical_depth)[0])
    transform = _transform(catalog)
    if transform is None:
        # The two transforms differ by tens of metres, so neither is assumed. A formula that names
        # the absent variable as a term makes the messages ask for it.
        return "ocean_s_coordinate_g2 s: Vtransform"
    formula = f"ocean_s_coordinate_g{transform}"
    return f"{formula} s: {s_name} C: {curve_name} eta: zeta depth: h depth_c: hc"


def _transform(catalog: Catalog) -> int | None:
    """Say which of the two vertical transforms the model used; None if the files do not tell."""
    roms_setting = catalog.setting("Vtransform")
    if roms_setting is not None:
        return int(np.ravel(roms_setting)[0])
    croco_setting = catalog.setting("VertCoordType")
    if croco_setting is None:
        return None
    return 2 if str(croco_setting).upper().startswith("NEW") else 1


def _stretching(catalog: Catalog, s: np.ndarray) -> np.ndarray | None:
    """Compute the stretching curve C(s) from the model's settings; None if they do not suffice."""
    kind = catalog.setting("Vstretching")
    theta_s = catalog.setting("theta_s")
    theta_b = catalog.setting("theta_b")
    if kind is None or theta_s is None or theta_b is None or theta_s <= 0:
        return None
    if kind == _SONG_HAIDVOGEL:
        near_floor = np.tanh(theta_s * (s + 0.5)) / (2 * np.tanh(theta_s / 2)) - 0.5
        return (1 - theta_b) * np.sinh(theta_s * s) / np.sinh(theta_s) + theta_b * near_floor
    if kind == _SHCHEPETKIN_2010:
        curve = (1 - np.cosh(theta_s * s)) / (np.cosh(theta_s) - 1)
        return np.expm1(theta_b * curve) / -np.expm1(-theta_b) if theta_b > 0 else curve
    return None


def _name_sea_variables(catalog: Catalog) -> None:
    ocean.name_first(catalog, ocean.POTENTIAL_TEMPERATURE, "temp")
    ocean.name_first(catalog, ocean.PRACTICAL_SALINITY, "salt")
    ocean.name_first(catalog, ocean.SEA_LEVEL, "zeta")
    ocean.name_first(catalog, ocean.X_VELOCITY, "u")
    ocean.name_first(catalog, ocean.Y_VELOCITY, "v")
    catalog.suggest(["u"], angle=catalog.first("angle"))
