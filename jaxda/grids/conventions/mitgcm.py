"""MITgcm, as its MNC package or xmitgcm writes it: a C grid with U and V west and south of C."""

from ..catalog import Catalog
from . import ocean_names as ocean

_METRICS = r"[hH]Fac[CWS]|mask\w+|d[xy][CGFVU]|dr[CF]|rA[wsz]?|Depth|R_low|Ro_surf|fCori\w?|R[CFLU]"
# Each dimension of cell faces, with that of the cells' centres.
_FACES = {"Xp1": "X", "Yp1": "Y", "XG": "XC", "YG": "YC", "i_g": "i", "j_g": "j"}


def recognises(catalog: Catalog) -> bool:
    if catalog.setting("MITgcm_version") is not None:
        return True
    return bool(catalog.on("Xp1", "Yp1", "XC") or catalog.first("hFacC", "HFacC"))


def describe(catalog: Catalog) -> None:
    _name_sea_variables(catalog)
    catalog.suggest(catalog.matching(_METRICS), role="grid metric")
    catalog.suggest(catalog.matching(r"Z(l|u|p1)?"), units="m", positive="up")
    # MNC's time is in plain seconds with no date, so its units do not show that it is a time.
    catalog.suggest([name for name in catalog.on("T") if name == "T"], axis="T")
    for name in catalog.on(*_FACES, *_FACES.values()):
        faces = [dim for dim in catalog[name].dims if dim in _FACES]
        point = _point(faces)
        stagger = " ".join(f"{_FACES[dim]}<{dim}" for dim in faces) or None
        mask = catalog.first(f"hFac{point}", f"HFac{point}", f"mask{point}")
        catalog.suggest([name], stagger=stagger, mask=mask)
    catalog.suggest(["Temp", "S", "THETA", "SALT"], land_value=0)


def _point(face_dims: list[str]) -> str:
    """Name a field's points as MITgcm does: a cell's centre, or its west or south face."""
    if not face_dims:
        return "C"
    return "W" if face_dims[-1].startswith(("X", "i")) else "S"


def _name_sea_variables(catalog: Catalog) -> None:
    ocean.name_first(catalog, ocean.POTENTIAL_TEMPERATURE, "Temp", "THETA")
    ocean.name_first(catalog, ocean.PRACTICAL_SALINITY, "S", "SALT")
    ocean.name_first(catalog, ocean.SEA_LEVEL, "Eta", "ETAN")
    ocean.name_first(catalog, ocean.X_VELOCITY, "U", "UVEL")
    ocean.name_first(catalog, ocean.Y_VELOCITY, "V", "VVEL")
    for cosine, sine in ("AngleCS", "AngleSN"), ("CS", "SN"):
        if cosine in catalog and sine in catalog:
            catalog.suggest(["U", "UVEL"], angle=f"{cosine} {sine}")
