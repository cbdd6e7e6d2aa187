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
    r"psu|pss(-?78)?|practical[ _]salinity[ _]units?|1\.?e-0?3|0\.001|‰": "1e-3",
    r"ppt": "ppt",
    r"msu": "kg/kg",
    r"nondimensional|dimensionless|unitless|fraction": "1",
}
# Files label the same salinities, near 35, with any of these.
_PER_THOUSAND = {"1e-3", "ppt", "g/kg", "g kg-1"}
_SALINITY_UNITS = {"1", "", *_PER_THOUSAND}
# UDUNITS takes all of these for plain numbers, but a gas's molar mass lies between the two kinds.
_BY_VOLUME = r"pp[mbt]v|[mµunp]?mole?s? ?(/ ?mole?|[ .]mole?\^?-1)"
_BY_MASS = r"[kmµun]?g ?(/ ?k?g|[ .]k?g(\^|\*\*)?-1)"
# Longer text is a description and no unit, so UDUNITS is not asked about it.
_LONGEST_UNITS = 200
# A conversion is measured at 0 and at one and two times this, far enough apart that an offset such
# as 273.15 costs the slope no digits.
_PROBE = 1e3
# The share of their range by which those three values may be off a straight line.
_LINEAR_TOLERANCE = 1e-9


def spelled(units: object) -> str:
    """Respell units as UDUNITS knows them. The result is "" if the text states no units."""
    text = "" if units is None else str(units).strip()
    for pattern, name in _SPELLINGS.items():
        if re.fullmatch(pattern, text, re.IGNORECASE):
            return name
    return "" if text.lower() in ("nan", "none", "-", "unknown") else text


@functools.cache
def conversion(source: str, target: str) -> tuple[float, float] | None:
    """Find (a, b) such that a·x + b is in the target's units; None if there are none."""
    source = spelled(source)
    target = spelled(target)
    if source == target:
        return 1.0, 0.0
    # Beside a unit of salinity, ppt is parts per thousand. Otherwise it is per trillion.
    if {source, target} <= _PER_THOUSAND:
        return 1.0, 0.0
    if _is_volume_and_mass(source, target) or _is_volume_and_mass(target, source):
        return None
    if not source or not target or len(source + target) > _LONGEST_UNITS:
        return None
    import cf_units

    try:
        with cf_units.suppress_errors():
            unit = cf_units.Unit(source)
            start, middle, end = (float(unit.convert(x, target)) for x in (0.0, _PROBE, 2 * _PROBE))
    except (ValueError, OSError):
        return None
    # UDUNITS also converts between reciprocals and logarithms.
    bend = abs(end - 2 * middle + start)
    is_linear = bend <= _LINEAR_TOLERANCE * abs(end - start) < float("inf")
    if not is_linear:
        return None
    return _without_rounding((middle - start) / _PROBE), _without_rounding(start)


def _is_volume_and_mass(first: str, second: str) -> bool:
    """Whether the first is a share by volume, and the second a share by mass."""
    if not re.fullmatch(_BY_MASS, second):
        return False
    # Bare parts per million may be either. Models hold gases in kg/kg, and these are by volume.
    is_gas = first in ("ppm", "ppb", "ppt") and second.startswith("kg")
    return is_gas or re.fullmatch(_BY_VOLUME, first) is not None


def salinity_conversion(source: str, target: str) -> tuple[float, float] | None:
    """As `conversion`, for a salinity: ppt is per thousand, and so is a field's 1 or no unit."""
    source = spelled(source)
    target = spelled(target)
    if {source, target} <= _SALINITY_UNITS:
        return 1.0, 0.0
    if source in _PER_THOUSAND:
        source = "1e-3"
    if target in _SALINITY_UNITS:
        target = "1e-3"
    return conversion(source, target)


def _without_rounding(number: float) -> float:
    """Drop a float's last digits, so that a factor of 1 or 100 comes out exactly."""
    return float(f"{number:.14g}")


def is_known(units: str) -> bool:
    """Whether UDUNITS can read these units."""
    if not spelled(units):
        return False
    # Equal texts convert without being read, so ask for a conversion to twice the unit.
    return conversion(units, f"2 ({spelled(units)})") is not None


def scale(units: str, target: str) -> float | None:
    """Find the factor that converts a difference to the target's units; None if there is none."""
    factor_and_offset = conversion(units, target)
    return None if factor_and_offset is None else factor_and_offset[0]


def is_salinity(*names: str) -> bool:
    """Whether any name is that of a salinity, whose units 1 and 1e-3 mean the same numbers."""
    return any(re.search(r"salin|^(p?sal|salt|so|sss|sos)$", name, re.IGNORECASE) for name in names)
