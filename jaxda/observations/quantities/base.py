"""What a quantity is."""

from ..quantity import AbstractQuantity, Arrays

__all__ = ["AbstractQuantity", "Arrays"]
