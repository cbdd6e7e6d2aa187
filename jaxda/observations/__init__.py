"""Observations: their values, operators and errors."""

from .innovation import Innovation
from .interpolate import Interpolate
from .noise import AbstractNoise, BlockNoise, DenseNoise, DiagonalNoise
from .observation import Observation
from .operators import AbstractOperator, Linear, PerCycle, Select
from .quantity import AbstractQuantity
from .stacking import stack_observations

__all__ = [
    "AbstractNoise",
    "AbstractOperator",
    "AbstractQuantity",
    "BlockNoise",
    "DenseNoise",
    "DiagonalNoise",
    "Innovation",
    "Interpolate",
    "Linear",
    "Observation",
    "PerCycle",
    "Select",
    "stack_observations",
]
