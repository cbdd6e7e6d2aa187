"""Distance tapers, and the neighbour tables that keep their cost local."""

from .geometry import AbstractGeometry, Grid, Line, Points, Ring, Sphere
from .layout import FieldWindow
from .localization import Localization
from .tapers import AbstractTaper, GaspariCohn, Gaussian

__all__ = [
    "AbstractGeometry",
    "AbstractTaper",
    "FieldWindow",
    "GaspariCohn",
    "Gaussian",
    "Grid",
    "Line",
    "Localization",
    "Points",
    "Ring",
    "Sphere",
]
