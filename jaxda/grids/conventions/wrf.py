"""WRF: pressure is P + PB, height (PH + PHB)/g, and T is potential temperature less 300 K."""

from ..catalog import Catalog

_METRICS = (
    r"MAPFAC_\w+|MF_VX_INV|F|E|(SIN|COS)ALPHA|HGT|PB|PHB|MUB|ALB|T_INIT|CLAT|VAR(_SSO)?|Z(NU|NW|S)|"
    r"DZS|R?DNW?|FN[MP]|C[1-4][HF]|NEST_POS|TOPOSLP[XY]"
)
_FLAGS = r"LU_INDEX|LANDMASK|LAKEMASK|XLAND|IVGTYP|ISLTYP|SNOWC"
_AMOUNTS = r"Q(VAPOR|CLOUD|RAIN|ICE|SNOW|GRAUP|HAIL|N[A-Z]+|2)|SNOWH?|SMOIS|SH2O|CANWAT"
_BASE_POTENTIAL_TEMPERATURE = 300  # K
_STANDARD_NAMES = {
    "air_temperature": ["T2"],
    "humidity_mixing_ratio": ["QVAPOR", "Q2"],
    "surface_air_pressure": ["PSFC"],
    "surface_altitude": ["HGT"],
}


def recognises(catalog: Catalog) -> bool:
    return bool(catalog.on("west_east", "west_east_stag"))


def describe(catalog: Catalog) -> None:
    catalog.suggest(catalog.matching(_METRICS), role="grid metric")
    catalog.suggest(catalog.matching(_FLAGS), role="flag")
    catalog.suggest(["Times"], role="date")
    _describe_dependence(catalog)
    catalog.suggest(catalog.matching(r"T(HM)?(_[12])?"), offset=_BASE_POTENTIAL_TEMPERATURE)
    for standard_name, names in _STANDARD_NAMES.items():
        catalog.suggest(names, standard_name=standard_name)
    # A restart file has two time levels, of which the second is the present.
    catalog.suggest([catalog.first("T", "T_2")], standard_name="air_potential_temperature")

    _name_winds(catalog)
    catalog.suggest(["ZS"], units="m", positive="down")
    for dim in "west_east", "south_north":
        catalog.suggest(catalog.on(f"{dim}_stag"), stagger=f"{dim}<{dim}_stag")
    for name in catalog.on("south_north", "south_north_stag"):
        suffix = _position_suffix(catalog[name].dims)
        if f"XLAT{suffix}" in catalog:
            catalog.suggest([name], latitude=f"XLAT{suffix}", longitude=f"XLONG{suffix}")
    geopotential = f"phi: {catalog.first('PH', 'PH_2') or 'PH'} base: PHB"
    pressures = "pressures p: P base_pressure: PB"
    if "PSFC" in catalog:
        pressures += " ps: PSFC"
    catalog.suggest(
        catalog.on("bottom_top"),
        vertical="bottom_top",
        heights=f"between_geopotentials {geopotential}",
        pressures=pressures,
    )
    catalog.suggest(
        catalog.on("bottom_top_stag"),
        vertical="bottom_top_stag",
        heights=f"geopotential {geopotential}",
    )


def _describe_dependence(catalog: Catalog) -> None:
    """From version 4 the model starts from THM, and a restart from the second of two times."""
    catalog.suggest(catalog.matching(_AMOUNTS), sign="positive")
    for name in catalog.matching(r"\w+_1"):
        catalog.suggest([name], needs=catalog.first(f"{name[:-2]}_2"))
    if moist := catalog.first("THM", "THM_2"):
        catalog.suggest(["T"], followers=moist)
        catalog.suggest([moist], followers="T")
        if catalog.setting("USE_THETA_M") != 0:
            catalog.suggest(["QVAPOR"], followers=moist)


def _name_winds(catalog: Catalog) -> None:
    """The winds are along the grid, at 10 m too. A restart's current time level ends in _2."""
    x_winds = [catalog.first("U", "U_2"), "U10"]
    catalog.suggest(x_winds, standard_name="x_wind")
    catalog.suggest([catalog.first("V", "V_2"), "V10"], standard_name="y_wind")
    if "COSALPHA" in catalog and "SINALPHA" in catalog:
        catalog.suggest(x_winds, angle="COSALPHA SINALPHA")


def _position_suffix(dims: tuple[str, ...]) -> str:
    """Give the ending of XLAT and XLONG for a field with these dimensions."""
    if "west_east_stag" in dims:
        return "_U"
    if "south_north_stag" in dims:
        return "_V"
    return ""
