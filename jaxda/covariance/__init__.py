"""What the forecast covariance B is, and how it acts among observations and on state points."""

from .estimators import (
    AbstractEstimator,
    FixedShrinkage,
    LedoitWolf,
    OracleApproximating,
    RaoBlackwellLedoitWolf,
)
from .fit import Fit
from .learned import CovarianceNetwork
from .online import CorrelationTarget, RecentTarget, ShiftedTarget, SumTarget
from .replacement import replace_failed
from .shrunk import ShrunkCovariance
from .targets import AbstractTarget, DiagonalTarget, IdentityTarget, LowRankTarget

__all__ = [
    "AbstractEstimator",
    "AbstractTarget",
    "CorrelationTarget",
    "CovarianceNetwork",
    "DiagonalTarget",
    "Fit",
    "FixedShrinkage",
    "IdentityTarget",
    "LedoitWolf",
    "LowRankTarget",
    "OracleApproximating",
    "RaoBlackwellLedoitWolf",
    "RecentTarget",
    "ShiftedTarget",
    "ShrunkCovariance",
    "SumTarget",
    "replace_failed",
]
