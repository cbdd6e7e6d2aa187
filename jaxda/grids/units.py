"""Units, by UDUNITS, after the spellings that models use and it does not know."""

import functools
import re

_SPELLINGS = {
    r"(°|deg(rees?)?)?[ _.]?c(elsius|entigrade)?|℃": "degC",
    r"(°|deg(rees?)?)[ _.]?f(ahrenheit)?|f": "degF",
    r"(°|deg(rees?)?)?[ _.]?k(elvins?)?": "K",
    r"mb|mbars?|millibars?|hpa": "hPa",
    r"db|dbars?|decibars?": "dbar",
    r"pa|pascals?": "Pa",
    r"m|met(er|re)s?|gpm": "m",
    r"kts?|kn": "knot",
    r"psu|pss(-?78)?|ppt|practical[ _]salinity[ _]units?|1\.?e-0?3|0\.001|‰": "1e-3",
    r"nondimensional|dimensionless|unitless|fraction": "1",
}


def spelled(units: object) -> str:
    text = "" if units is None else str(units).strip()
    for pattern, name in _SPELLINGS.items():
        if re.fullmatch(pattern, text, re.IGNORECASE):
            return name
    return "" if text.lower() in ("nan", "none", "-", "unknown") else text


@functools.cache
def conversion(source: str, target: str) -> tuple[float, float] | None:
    """(a, b) such that a·x + b is in the target's units; None if it cannot be."""
    source, target = spelled(source), spelled(target)
    if source == target:
        return 1.0, 0.0
    if not source or not target or len(source + target) > 200:
        return None
    import cf_units

    try:
        with cf_units.suppress_errors():
            zero, one, two = (cf_units.Unit(source).convert(x, target) for x in (0.0, 1e3, 2e3))
    except (ValueError, OSError):
        return None
    # UDUNITS also converts between reciprocals and logarithms.
    is_linear = abs(two - 2 * one + zero) <= 1e-9 * abs(two - zero) < float("inf")
    return (float(f"{(one - zero) / 1e3:.14g}"), float(f"{zero:.14g}")) if is_linear else None


def is_known(units: str) -> bool:
    return bool(spelled(units)) and conversion(units, f"2 ({spelled(units)})") is not None


def scale(units: str, target: str) -> float | None:
    found = conversion(units, target)
    return None if found is None else found[0]


def is_salinity(*names: str) -> bool:
    """CF gives practical salinity the units 1 or 1e-3 for the same numbers."""
    return any(re.search(r"salin|^(p?sal|salt|so|sss|sos)$", name, re.IGNORECASE) for name in names)
