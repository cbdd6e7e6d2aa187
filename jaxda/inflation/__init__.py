"""Making up for spread that a small ensemble or a wrong model loses."""

from .adaptive import AdaptiveInflation
from .base import AbstractInflation, Evidence
from .relaxation import RTPP, RTPS

__all__ = [
    "RTPP",
    "RTPS",
    "AbstractInflation",
    "AdaptiveInflation",
    "Evidence",
]
