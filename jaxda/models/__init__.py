"""Forecast models. A model is any callable `(state, t0, t1) -> state` on one flat member."""

from .augmented import AugmentedModel
from .flatten import FlatModel
from .host import HostModel
from .kuramoto import KuramotoSivashinsky
from .lorenz import Lorenz63, Lorenz96
from .qg import QG
from .stepped import SteppedModel
from .stepping import AbstractStepper

__all__ = [
    "QG",
    "AbstractStepper",
    "AugmentedModel",
    "FlatModel",
    "HostModel",
    "KuramotoSivashinsky",
    "Lorenz63",
    "Lorenz96",
    "SteppedModel",
]
