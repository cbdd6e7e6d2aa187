"""MITgcm, as its MNC package or xmitgcm writes it: a C grid with U and V west and south of C."""

from ..catalog import Catalog

_METRICS = r"[hH]Fac[CWS]|mask\w+|d[xy][CGFVU]|dr[CF]|rA[wsz]?|Depth|R_low|Ro_surf|fCori\w?|R[CFLU]"
_FACES = {"Xp1": "X", "Yp1": "Y", "XG": "XC", "YG": "YC", "i_g": "i", "j_g": "j"}


def recognises(catalog: Catalog) -> bool:
    return catalog.setting("MITgcm_version") is not None or bool(
        catalog.on("Xp1", "Yp1") or catalog.first("hFacC", "HFacC") or catalog.on("XC")
    )


def describe(catalog: Catalog) -> None:
    catalog.suggest(catalog.matching(_METRICS), role="grid metric")
    catalog.suggest(catalog.matching(r"Z(l|u|p1)?"), units="m", positive="up")
    # MNC's time is in plain seconds, since no date.
    catalog.suggest([name for name in catalog.on("T") if name == "T"], axis="T")
    for name in catalog.on(*_FACES, *_FACES.values()):
        faces = [dim for dim in catalog[name].dims if dim in _FACES]
        point = "C" if not faces else "W" if faces[-1][0] in "Xi" else "S"
        stagger = " ".join(f"{_FACES[dim]}<{dim}" for dim in faces) or None
        mask = catalog.first(f"hFac{point}", f"HFac{point}", f"mask{point}")
        catalog.suggest([name], stagger=stagger, mask=mask)
    catalog.suggest(["Temp", "S", "THETA", "SALT"], land_value=0)
