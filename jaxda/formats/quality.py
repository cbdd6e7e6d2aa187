"""Which values a quality flag refuses. A meaning that is not known is not good."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from .evidence import Entry
from .roles import Aligned, Roles
from .table import BAD_CODES

GOOD_FLAG, BAD_FLAG, UNKNOWN_FLAG = "good", "bad", "unknown"
# Says whether a number is a good code, for a format with a scale of its own.
Scale = Callable[[float], bool]

# The scale of Argo, OceanSITES and QARTOD, which a flag has unless it states another.
_USUAL_CODES = range(10)
# GHRSST counts upward: 4 is acceptable and 5 the best.
_LEAST_QUALITY_LEVEL = 4
# More codes than this are too many to show.
_MOST_CODES_SHOWN = 20

_GOOD_WORDS = (
    r"good|ok(ay)?|pass(ed)?|accept(ed|able)?|valid|best|excellent|nominal|normal|correct|clear|"
    r"success(ful)?|usable|high(est)?_quality"
)
_BAD_WORDS = (
    r"bad|fail\w*|missing|suspect|suspicious|reject\w*|invalid|doubtful|dubious|erroneous|errors?|"
    r"no_data|questionable|poor|worst|low_quality|fault\w*|spike|outlier|out_of_range|unusable|"
    r"unreliable|contaminat\w*|cloudy?|land|rain|offline|maintenance"
)
# Meanings that are understood, and say nothing against a value.
_HARMLESS = (
    r"no_qc(_\w+)?|no_quality_control|(qc_|quality_)?not_(evaluated|checked|performed|applied)|"
    r"unknown|unchecked|(value_)?changed(_value)?|(interpolated|estimated)(_value)?|"
    r"value_(interpolated|estimated)|adjusted|corrected|(small|large)_wind\w*|mode_\w|day(time)?|"
    r"night(time)?|ascending|descending|(open_)?(ocean|sea|water)|microwave|infrared"
)


def meaning_of(words: str) -> str:
    """Judge one of a flag's meanings, such as "probably_good_data"."""
    words = re.sub(r"[^a-z0-9]+", "_", words.lower()).strip("_")

    def holds(pattern: str) -> bool:
        return bool(re.search(rf"(^|_)({pattern})($|_)", words))

    if re.fullmatch(_HARMLESS, words):
        return GOOD_FLAG
    if holds(rf"(not?|non|never)_(\w+_)?({_GOOD_WORDS})|(outside|beyond|above|below)_\w*valid"):
        return BAD_FLAG
    if re.fullmatch(rf"(not?|non)_({_BAD_WORDS})(_data|_detected)?|({_BAD_WORDS})_free", words):
        return GOOD_FLAG
    if holds(_BAD_WORDS):
        return BAD_FLAG
    return GOOD_FLAG if holds(_GOOD_WORDS) else UNKNOWN_FLAG


def refused_by(
    roles: Roles, flag: Entry, samples: Aligned, scale: Scale | None = None
) -> np.ndarray:
    """Say which values a flag refuses, and record what each of its codes was taken to mean."""
    positions, codes = pd.factorize(samples.at(flag.name))
    texts = [_written(code) for code in codes]
    verdicts = [_verdict(roles, flag, text, scale) for text in texts]
    shown = sorted(zip(texts, verdicts, strict=True))[:_MOST_CODES_SHOWN]
    roles.note_meanings(flag, {text: verdict for text, verdict in shown if text})
    unknown = [
        text for text, verdict in zip(texts, verdicts, strict=True) if verdict == UNKNOWN_FLAG
    ]
    if unknown:
        roles.warn(
            f"The flag {flag.name} holds {', '.join(map(repr, sorted(unknown)[:5]))}, whose "
            "meaning is not known to be good, so those rows are left out. To keep them, give "
            f"--good-flags {flag.name}=CODES or --read-as {flag.name}=ignored."
        )
    # A missing flag has the position −1. It refuses nothing, but for a level of quality.
    refuses = [verdict != GOOD_FLAG for verdict in verdicts]
    return np.array([*refuses, flag.key == "quality_level"])[positions]


def _written(code: object) -> str:
    """One spelling for a code, whether it is stored as a number or as text."""
    text = str(code).strip()
    try:
        number = float(text.replace(",", "."))
    except ValueError:
        return text
    if np.isnan(number):
        return ""
    return str(int(number)) if number.is_integer() else str(number)


def _verdict(roles: Roles, flag: Entry, code: str, scale: Scale | None) -> str:
    if not code:
        return GOOD_FLAG
    if (good_codes := roles.good_codes(flag)) is not None:
        return _good_if(code in map(_written, good_codes))
    is_number = bool(re.fullmatch(r"-?\d+(\.\d+)?(e-?\d+)?", code))
    if is_number and scale is not None:
        return _good_if(scale(float(code)))
    if is_number and flag.key == "quality_level":
        return _good_if(float(code) >= _LEAST_QUALITY_LEVEL)
    meanings = flag.text("flag_meanings").replace(",", " ").split()
    values = _listed_codes(flag, "flag_values")
    masks = _listed_codes(flag, "flag_masks")
    if meanings and len(masks) == len(meanings) and re.fullmatch(r"-?\d+", code):
        return _verdict_of_bits(roles, flag, int(code), meanings, masks, values)
    if meanings and len(values) == len(meanings):
        return _verdict_of_state(roles, flag, code, dict(zip(values, meanings, strict=True)))
    if not is_number:
        return meaning_of(code)
    if _has_a_bit_for_each_test(flag):
        # ARM's tests of the time ask only whether the samples are evenly spaced.
        return _good_if(float(code) == 0 or flag.key == "qc_time")
    if float(code) not in _USUAL_CODES:
        return UNKNOWN_FLAG
    if meanings or masks:
        roles.warn(
            f"The meanings of the flag {flag.name} do not match its codes, so 3, 4 and 9 are taken "
            f"as bad. If that is wrong, give --good-flags {flag.name}=CODES."
        )
    return _good_if(float(code) not in BAD_CODES)


def _has_a_bit_for_each_test(flag: Entry) -> bool:
    """Whether a flag sets a bit for each failed test, and says so without CF's masks, as in ARM."""
    if flag.text("flag_method") == "bit" or "bit_1_description" in flag.attrs:
        return True
    description = f"{flag.text('description')} {flag.text('long_name')}".lower()
    return bool(re.search(r"\bbit[- ]?(packed|mask|field|descriptions)", description))


def _good_if(is_good: bool) -> str:
    return GOOD_FLAG if is_good else BAD_FLAG


def _listed_codes(flag: Entry, attribute: str) -> list[str]:
    stated = flag.attrs.get(attribute, [])
    if not isinstance(stated, str):
        return [_written(code) for code in np.ravel(stated)]
    # Text may keep the suffix that CDL gives to a byte or a short.
    words = re.findall(r"[-\w.]+", stated)
    return [_written(re.sub(r"(?<=\d)[bsL]$", "", word)) for word in words]


def _is_about_quality(flag: Entry) -> bool:
    return bool(re.search("qc|qual", f"{flag.key} {flag.standard_name} {flag.text('long_name')}"))


def _verdict_of_state(roles: Roles, flag: Entry, code: str, meanings: dict[str, str]) -> str:
    if code not in meanings:
        return UNKNOWN_FLAG
    is_understood = any(meaning_of(words) != UNKNOWN_FLAG for words in meanings.values())
    if is_understood or _is_about_quality(flag):
        return meaning_of(meanings[code])
    roles.warn(
        f"The flag {flag.name} is not applied, as none of its meanings speaks of quality. To apply "
        f"it, give --good-flags {flag.name}=CODES."
    )
    return GOOD_FLAG


def _verdict_of_bits(
    roles: Roles, flag: Entry, code: int, meanings: list[str], masks: list[str], values: list[str]
) -> str:
    """Judge the conditions that hold. With values too, one holds where code & mask is its value."""
    if len(values) == len(masks):
        holding = [
            code & int(mask) == int(value) for mask, value in zip(masks, values, strict=True)
        ]
    else:
        holding = [code & int(mask) != 0 for mask in masks]
    conditions = [words for words, holds in zip(meanings, holding, strict=True) if holds]
    if any(meaning_of(words) == BAD_FLAG for words in conditions):
        return BAD_FLAG
    unknown = [words for words in conditions if meaning_of(words) == UNKNOWN_FLAG]
    undeclared_bits = code & ~int(np.bitwise_or.reduce([int(mask) for mask in masks]))
    if (unknown or undeclared_bits) and _is_about_quality(flag):
        return UNKNOWN_FLAG
    # The bits of a status word mostly describe the instrument, and not the value.
    for words in unknown:
        roles.warn(
            f"The status {words} of the flag {flag.name} is not known, and is not applied. To "
            f"apply it, give --good-flags {flag.name}=CODES."
        )
    return GOOD_FLAG
