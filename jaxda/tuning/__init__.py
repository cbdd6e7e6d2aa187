"""Tuning by gradient descent."""

from .descent import Tuning, tune

__all__ = [
    "Tuning",
    "tune",
]
