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
from .online import CorrelationTarget, EnsemblePatterns, RecentTarget, ShiftedTarget
from .patterns import AbstractPatterns
from .replacement import replace_failed
from .shrunk import ShrunkCovariance
from .snapshots import LowRankTarget
from .sums import SumTarget, Term
from .targets import AbstractTarget, DiagonalTarget, IdentityTarget

__all__ = [
    "AbstractEstimator",
    "AbstractPatterns",
    "AbstractTarget",
    "CorrelationTarget",
    "CovarianceNetwork",
    "DiagonalTarget",
    "EnsemblePatterns",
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
    "Term",
    "replace_failed",
]
