"""CAM: pressure is hyam·P0 + hybm·PS. The finite-volume core staggers US and VS."""

from ..catalog import Catalog

# As a fraction of P0, the coefficient `a` is below 1. In pascals it reaches thousands.
_LARGEST_FRACTION = 2
_STANDARD_NAMES = {
    "air_temperature": ["T", "TREFHT"],
    "specific_humidity": ["Q", "QREFHT"],
    "surface_air_pressure": ["PS"],
    "surface_geopotential": ["PHIS"],
}


def recognises(catalog: Catalog) -> bool:
    older = "lev" in catalog and catalog.text("lev", "units") == "hybrid_sigma_pressure"
    return older or "hyam" in catalog


def describe(catalog: Catalog) -> None:
    catalog.suggest(
        catalog.matching(r"hy[ab][mi]|gw|w_stag|area|PHIS|LANDFRAC"), role="grid metric"
    )
    for standard_name, names in _STANDARD_NAMES.items():
        catalog.suggest(names, standard_name=standard_name)
    # Where there are staggered winds, the model starts from those.
    catalog.suggest([catalog.first("US", "U")], standard_name="eastward_wind")
    catalog.suggest([catalog.first("VS", "V")], standard_name="northward_wind")
    catalog.suggest(catalog.on("slat"), stagger="lat>slat")
    catalog.suggest(catalog.on("slon"), stagger="lon<slon")
    for dim, suffix in ("lev", "m"), ("ilev", "i"):
        if dim in catalog and catalog.text(dim, "formula_terms"):
            continue
        catalog.suggest(catalog.on(dim), vertical=dim, pressures=_pressures(catalog, suffix))


def _pressures(catalog: Catalog, suffix: str) -> str:
    """Write the formula for the middles of the layers ("m") or for their interfaces ("i")."""
    a_name = f"hya{suffix}"
    # CAM's `a` is a fraction of P0. ECHAM and ICON use the same names for pascals.
    in_pascals = a_name in catalog and catalog.values(a_name).max() > _LARGEST_FRACTION
    terms = f"{'ap' if in_pascals else 'a'}: {a_name} b: hyb{suffix} ps: PS"
    if "P0" in catalog:
        terms += " p0: P0"
    return f"atmosphere_hybrid_sigma_pressure_coordinate {terms}"
