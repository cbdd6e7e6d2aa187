"""Which of a CF file's variables are quality flags, and which values they refuse."""

import re
import warnings
from collections.abc import Collection

import numpy as np

from ..grids.catalog import Catalog
from .samples import Samples

_OWN = "{}_qc", "{}_QC", "{}_flag", "{}_qc_agg", "{}_quality_flag", "{}_quality_control"
_OF_ALL = "POSITION_QC", "position_qc", "TIME_QC", "time_qc", "DEPH_QC", "depth_qc"
_REFUSED = (
    r"(?<!not_)(bad|fail|missing|suspect|reject|invalid|doubtful|erroneous|no_data|not_valid)"
)


def own_flags(catalog: Catalog, name: str) -> set[str]:
    """Those that a variable names, or that are named after it."""
    ancillary = catalog.text(name, "ancillary_variables").split()
    # Altimetry names its flags in this attribute, and its errors too.
    listed = [*ancillary, *catalog.text(name, "quality_flag").split()]
    return {pattern.format(name) for pattern in _OWN if pattern.format(name) in catalog} | {
        own
        for own in listed
        if own in catalog
        and (
            catalog.text(own, "flag_meanings")
            or (
                own in ancillary
                and re.search("flag|qc|quality", catalog.text(own, "standard_name") + own.lower())
            )
        )
    }


def shared_flags(catalog: Catalog, names: Collection[str]) -> set[str]:
    """Those of every variable. A file's only unclaimed flag is one, if it says what it means."""
    claimed = {flag for name in names for flag in own_flags(catalog, name)}
    loose = [n for n in names if re.search("quality_?flag", n, re.IGNORECASE) and n not in claimed]
    if len(loose) == 1 and catalog.text(loose[0], "flag_meanings"):
        return {*_OF_ALL, *loose}
    if loose:
        warnings.warn(
            f"The flags {', '.join(loose)} are not applied: the file does not say what they mean, "
            "or which variables they are for. Leave out what they refuse beforehand.",
            stacklevel=1,
        )
    return set(_OF_ALL)


def refused(catalog: Catalog, samples: Samples, flags: set[str]) -> np.ndarray:
    bad = np.zeros(len(samples.values), bool)
    for flag in filter(samples.has, flags - {"quality_level"}):
        bad |= _is_refused(catalog, flag, samples.flags(flag))
    if samples.has("quality_level"):
        # GHRSST counts upward: 4 is acceptable and 5 the best.
        bad |= ~(samples.at("quality_level") >= 4)
    return bad


def _is_refused(catalog: Catalog, flag: str, values: np.ndarray) -> np.ndarray:
    meanings = [
        bool(re.search(_REFUSED, word))
        for word in catalog.text(flag, "flag_meanings").lower().split()
    ]
    for attribute in "flag_values", "flag_masks":
        stated = catalog.get(flag, attribute)
        codes = np.array(
            re.findall(r"-?\d+", stated) if isinstance(stated, str) else np.ravel(stated or []),
            float,
        )
        if meanings and len(codes) == len(meanings):
            refused = codes[meanings].astype(int)
            if attribute == "flag_values":
                return np.isin(values, refused)
            return np.nan_to_num(values).astype(int) & np.bitwise_or.reduce(refused) != 0
    return np.isin(values, (3, 4, 9))
