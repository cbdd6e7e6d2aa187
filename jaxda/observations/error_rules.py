"""The errors that `--std` states: a number, a percentage, or a profile of either."""

import dataclasses
import math
import re
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

StatedError: TypeAlias = float | str | Mapping[float | str, float | str]

_METRES = {"": 1.0, "m": 1.0, "km": 1e3}
_PASCALS = {"pa": 1.0, "hpa": 1e2}
_FORMS = "such as 0.5, 5%, 5%+0.1 or, by depth in metres, 0:0.5,1000:0.1"


@dataclasses.dataclass(frozen=True)
class ErrorRule:
    """std = share · |value| + constant. Both are linear between levels, and constant beyond."""

    shares: tuple[float, ...]
    constants: tuple[float, ...]
    levels: tuple[float, ...] = (0.0,)  # rising, in m or Pa
    by_pressure: bool = False

    @classmethod
    def of(cls, stated: StatedError) -> "ErrorRule":
        if isinstance(stated, Mapping):
            stated = ",".join(f"{level}:{error}" for level, error in stated.items())
        if not isinstance(stated, str):
            _require_size(float(stated))
            return cls((0.0,), (float(stated),))
        if ":" not in stated:
            share, constant = _share_and_constant(stated)
            return cls((share,), (constant,))
        entries = [entry.partition(":") for entry in stated.split(",")]
        levels, are_pressures = zip(*(_level(level) for level, _, _ in entries), strict=True)
        if len(set(are_pressures)) > 1 or len(set(levels)) < len(levels):
            raise ValueError(
                f"The levels of the std {stated} must differ, and be all lengths or all pressures."
            )
        errors = [_share_and_constant(error) for _, _, error in entries]
        shares, constants = zip(*(errors[i] for i in np.argsort(levels)), strict=True)
        return cls(shares, constants, tuple(sorted(levels)), are_pressures[0])

    @property
    def varies_with_level(self) -> bool:
        return len(self.levels) > 1

    def at(self, sizes: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """The errors of values of these sizes; NaN where the rule gives none above 0."""
        std = np.interp(levels, self.levels, self.constants)
        if any(self.shares):
            std += sizes * np.interp(levels, self.levels, self.shares)
        return np.where(std > 0, std, np.nan)


def number_or_text(text: str) -> float | str:
    """What follows the = of `--std`. The options check it, and can say what is wrong with it."""
    if "%" in text or ":" in text:
        return text
    return float(text)


def _share_and_constant(text: str) -> tuple[float, float]:
    share = 0.0
    constant = 0.0
    try:
        percentage, sign, rest = text.replace(" ", "").partition("%")
        if not sign:
            constant = float(text)
        elif not rest or rest.startswith("+"):
            share = float(percentage) / 100
            constant = float(rest or 0)
        else:
            raise ValueError(rest)
    except ValueError:
        raise ValueError(f"The std cannot be {text!r}; give one {_FORMS}.") from None
    _require_size(min(share, constant) or max(share, constant))
    _require_size(share + constant)
    return share, constant


def _level(text: str) -> tuple[float, bool]:
    """In m or Pa, and whether it is a pressure."""
    match = re.fullmatch(r"(\d+\.?\d*(?:e\+?\d+)?) *([a-z]*)", text.strip().lower())
    factors = _METRES | _PASCALS
    if not match or match[2] not in factors:
        raise ValueError(
            f"The std cannot be given at {text!r}; a level is a number from 0 up, in m, km, Pa or "
            "hPa."
        )
    return float(match[1]) * factors[match[2]], match[2] in _PASCALS


def _require_size(std: float) -> None:
    if not std > 0:
        raise ValueError(f"The std must be above 0, but is {std:g}.")
    if std == math.inf:
        raise ValueError("The std must be above 0 and finite, but is inf.")
