"""Named fields as a state, and reading the members that hold them."""

from .model import FieldModel
from .space import StateSpace

__all__ = ["FieldModel", "StateSpace"]
