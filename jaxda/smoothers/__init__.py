"""Methods that run the model themselves: over a window of cycles, or to calibrate it."""

from .calibration import Calibration, calibrate
from .iterative import IterativeEnKS
from .var4d import Var4D

__all__ = [
    "Calibration",
    "IterativeEnKS",
    "Var4D",
    "calibrate",
]
