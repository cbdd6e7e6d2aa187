"""Differentiable ensemble data assimilation in JAX. An ensemble is an array (members, state)."""

from . import experiments, scores
from ._version import __version__
from .covariance.estimators import (
    AbstractEstimator,
    FixedShrinkage,
    LedoitWolf,
    OracleApproximating,
    RaoBlackwellLedoitWolf,
)
from .covariance.fit import Fit
from .covariance.replacement import replace_failed
from .covariance.shrunk import ShrunkCovariance
from .covariance.targets import AbstractTarget, DiagonalTarget, IdentityTarget, LowRankTarget
from .cycle.assimilate import assimilate
from .cycle.batch import batch
from .cycle.solution import Save, Solution
from .experiments.filter_names import FILTERS
from .experiments.filter_settings import FilterSettings
from .filters.base import AbstractFilter
from .filters.denkf import DEnKF
from .filters.dual import DualEnKF
from .filters.enkf import EnKF
from .filters.ensrf import EnSRF
from .filters.etkf import ETKF
from .filters.finite_size import FiniteSizeEnKF
from .filters.full_space import FullSpaceEnKF
from .filters.letkf import LETKF
from .filters.local_denkf import LocalDEnKF
from .filters.local_shrinkage import LocalShrinkageEnKF
from .filters.reduced_space import ReducedSpaceEnKF
from .filters.results import Analysis, Update
from .foundation.ensemble import CentredEnsemble
from .foundation.status import AssimilationError, Cause, Status
from .inflation.adaptive import AdaptiveInflation
from .inflation.base import AbstractInflation, Evidence
from .inflation.relaxation import RTPP, RTPS
from .linalg.lowrank import ShermanMorrison, Woodbury
from .localization.geometry import AbstractGeometry, Grid, Line, Points, Ring, Sphere
from .localization.localization import Localization
from .localization.tapers import AbstractTaper, GaspariCohn, Gaussian
from .models.calling import HostModel
from .models.flatten import FlatModel
from .models.lorenz import Lorenz63, Lorenz96
from .models.qg import QG
from .models.stepping import AbstractStepper
from .observations.innovation import Innovation
from .observations.interpolate import Interpolate
from .observations.noise import AbstractNoise, BlockNoise, DenseNoise, DiagonalNoise
from .observations.observation import Observation
from .observations.operators import AbstractOperator, Linear, PerCycle, Select
from .observations.stacking import stack_observations
from .tuning.descent import Tuning, tune

__all__ = [
    "ETKF",
    "FILTERS",
    "LETKF",
    "QG",
    "RTPP",
    "RTPS",
    "AbstractEstimator",
    "AbstractFilter",
    "AbstractGeometry",
    "AbstractInflation",
    "AbstractNoise",
    "AbstractOperator",
    "AbstractStepper",
    "AbstractTaper",
    "AbstractTarget",
    "AdaptiveInflation",
    "Analysis",
    "AssimilationError",
    "BlockNoise",
    "Cause",
    "CentredEnsemble",
    "DEnKF",
    "DenseNoise",
    "DiagonalNoise",
    "DiagonalTarget",
    "DualEnKF",
    "EnKF",
    "EnSRF",
    "Evidence",
    "FilterSettings",
    "FiniteSizeEnKF",
    "Fit",
    "FixedShrinkage",
    "FlatModel",
    "FullSpaceEnKF",
    "GaspariCohn",
    "Gaussian",
    "Grid",
    "HostModel",
    "IdentityTarget",
    "Innovation",
    "Interpolate",
    "LedoitWolf",
    "Line",
    "Linear",
    "LocalDEnKF",
    "LocalShrinkageEnKF",
    "Localization",
    "Lorenz63",
    "Lorenz96",
    "LowRankTarget",
    "Observation",
    "OracleApproximating",
    "PerCycle",
    "Points",
    "RaoBlackwellLedoitWolf",
    "ReducedSpaceEnKF",
    "Ring",
    "Save",
    "Select",
    "ShermanMorrison",
    "ShrunkCovariance",
    "Solution",
    "Sphere",
    "Status",
    "Tuning",
    "Update",
    "Woodbury",
    "__version__",
    "assimilate",
    "batch",
    "experiments",
    "replace_failed",
    "scores",
    "stack_observations",
    "tune",
]
