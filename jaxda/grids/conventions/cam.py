"""CAM: pressure is hyam·P0 + hybm·PS. The finite-volume core staggers US and VS."""

from ..catalog import Catalog


def recognises(catalog: Catalog) -> bool:
    older = "lev" in catalog and catalog.text("lev", "units") == "hybrid_sigma_pressure"
    return older or "hyam" in catalog


def describe(catalog: Catalog) -> None:
    catalog.suggest(
        catalog.matching(r"hy[ab][mi]|gw|w_stag|area|PHIS|LANDFRAC"), role="grid metric"
    )
    catalog.suggest(catalog.on("slat"), stagger="lat>slat")
    catalog.suggest(catalog.on("slon"), stagger="lon<slon")
    for dim, suffix in ("lev", "m"), ("ilev", "i"):
        if dim in catalog and catalog.text(dim, "formula_terms"):
            continue
        # CAM's `a` is a fraction of P0. ECHAM and ICON use the same names for pascals.
        in_pascals = f"hya{suffix}" in catalog and catalog.values(f"hya{suffix}").max() > 2
        terms = f"{'ap' if in_pascals else 'a'}: hya{suffix} b: hyb{suffix} ps: PS"
        formula = f"atmosphere_hybrid_sigma_pressure_coordinate {terms}" + " p0: P0" * (
            "P0" in catalog
        )
        catalog.suggest(catalog.on(dim), vertical=dim, pressures=formula)
