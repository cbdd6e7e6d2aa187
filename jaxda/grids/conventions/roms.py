"""ROMS and CROCO: an Arakawa C grid, and s-levels that count from the floor."""

import numpy as np

from ..catalog import Catalog

_METRICS = (
    r"h|hraw|f|pm|pn|angle|dndx|dmde|(wetdry_)?mask_\w+|Cs_[rw]|sc_[rw]|"
    r"(x|y|lat|lon)_(rho|u|v|psi|vert)|z_(rho|u|v|w)|rdrag2?|ZoBot|(visc|diff)_factor"
)


def recognises(catalog: Catalog) -> bool:
    return bool(catalog.on("xi_rho", "eta_rho"))


def describe(catalog: Catalog) -> None:
    catalog.suggest(catalog.matching(_METRICS), role="grid metric")
    catalog.suggest(catalog.matching(r"lat_(rho|u|v|psi)"), units="degrees_north")
    catalog.suggest(catalog.matching(r"lon_(rho|u|v|psi)"), units="degrees_east")
    for name in catalog.on("xi_rho", "xi_u", "xi_v", "xi_psi"):
        dims = catalog[name].dims
        x, y = {"xi_u", "xi_psi"} & {*dims}, {"eta_v", "eta_psi"} & {*dims}
        point = "psi" if x and y else "u" if x else "v" if y else "rho"
        # ROMS names both dimensions after the point; CROCO only the staggered one.
        stagger = [
            f"{d.split('_')[0]}_rho{'>' if d in x | y else '='}{d}"
            for d in dims
            if d.startswith(("xi_", "eta_")) and "rho" not in d
        ]
        catalog.suggest(
            [name],
            stagger=" ".join(stagger) or None,
            mask=catalog.first(f"mask_{point}", "mask_rho"),
        )
    for dim, suffix in ("s_rho", "r"), ("s_w", "w"):
        if names := catalog.on(dim):
            catalog.suggest(names, vertical=dim, heights=_heights(catalog, dim, suffix))


def _heights(catalog: Catalog, dim: str, suffix: str) -> str | None:
    if dim in catalog and catalog.text(dim, "formula_terms") and f"Cs_{suffix}" in catalog:
        return None
    count = catalog.member.sizes[dim]
    s = np.linspace(-1, 0, count) if dim == "s_w" else (np.arange(count) + 0.5) / count - 1
    own = catalog.coordinate(dim)
    levels = (
        own if own and catalog.values(own).min() < 0 else catalog.define(f"sc_{suffix}", [dim], s)
    )
    curve, critical = catalog.setting(f"Cs_{suffix}"), catalog.setting("hc")
    if (
        f"Cs_{suffix}" not in catalog
        and (curve := _stretching(catalog, s) if curve is None else curve) is not None
    ):
        catalog.define(f"Cs_{suffix}", [dim], curve)
    if "hc" not in catalog and critical is not None:
        catalog.define("hc", [], np.ravel(critical)[0])
    transform = catalog.setting("Vtransform")
    if transform is None and (kind := catalog.setting("VertCoordType")) is not None:
        transform = 2 if str(kind).upper().startswith("NEW") else 1
    if transform is None:
        # The two transforms differ by tens of metres, so neither is assumed.
        return "ocean_s_coordinate_g2 s: Vtransform"
    formula = f"ocean_s_coordinate_g{int(np.ravel(transform)[0])}"
    return f"{formula} s: {levels} C: Cs_{suffix} eta: zeta depth: h depth_c: hc"


def _stretching(catalog: Catalog, s: np.ndarray) -> np.ndarray | None:
    kind, top, bottom = map(catalog.setting, ("Vstretching", "theta_s", "theta_b"))
    if top is None or bottom is None or top <= 0 or kind is None:
        return None
    if kind == 1:
        middle = np.tanh(top * (s + 0.5)) / (2 * np.tanh(top / 2)) - 0.5
        return (1 - bottom) * np.sinh(top * s) / np.sinh(top) + bottom * middle
    if kind != 4:
        return None
    curve = (1 - np.cosh(top * s)) / (np.cosh(top) - 1)
    return np.expm1(bottom * curve) / -np.expm1(-bottom) if bottom > 0 else curve
