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
from .covariance.learned import CovarianceNetwork
from .covariance.online import (
    CorrelationTarget,
    RecentTarget,
    ShiftedTarget,
    SumTarget,
)
from .covariance.replacement import replace_failed
from .covariance.shrunk import ShrunkCovariance
from .covariance.targets import AbstractTarget, DiagonalTarget, IdentityTarget, LowRankTarget
from .cycle.assimilate import assimilate
from .cycle.batch import batch
from .cycle.solution import Save, Solution
from .filters.base import AbstractFilter
from .filters.denkf import DEnKF
from .filters.dual import DualEnKF
from .filters.eakf import EAKF
from .filters.enkf import EnKF
from .filters.enoi import EnOI
from .filters.ensrf import EnSRF
from .filters.etkf import ETKF
from .filters.finite_size import FiniteSizeEnKF
from .filters.full_space import FullSpaceEnKF
from .filters.learned import LearnedEnKF
from .filters.letkf import LETKF
from .filters.local_denkf import LocalDEnKF
from .filters.local_shrinkage import LocalShrinkageEnKF
from .filters.particle import ParticleFilter
from .filters.rank_histogram import RankHistogramFilter
from .filters.reduced_space import ReducedSpaceEnKF
from .filters.results import Analysis, Update
from .filters.var3d import Var3D
from .foundation.ensemble import CentredEnsemble
from .foundation.status import AssimilationError, Cause, Status
from .inflation.adaptive import AdaptiveInflation
from .inflation.base import AbstractInflation, Evidence
from .inflation.relaxation import RTPP, RTPS
from .linalg.lowrank import ShermanMorrison, Woodbury
from .localization.geometry import AbstractGeometry, Grid, Line, Points, Ring, Sphere
from .localization.localization import Localization
from .localization.tapers import AbstractTaper, GaspariCohn, Gaussian
from .models.augmented import AugmentedModel
from .models.calling import HostModel
from .models.flatten import FlatModel
from .models.kuramoto import KuramotoSivashinsky
from .models.lorenz import Lorenz63, Lorenz96
from .models.qg import QG
from .models.stepping import AbstractStepper
from .observations.innovation import Innovation
from .observations.interpolate import Interpolate
from .observations.noise import AbstractNoise, BlockNoise, DenseNoise, DiagonalNoise
from .observations.observation import Observation
from .observations.operators import AbstractOperator, Linear, PerCycle, Select
from .observations.stacking import stack_observations
from .settings.filter_names import FILTERS
from .settings.filter_settings import FilterSettings
from .smoothers.calibration import Calibration, calibrate
from .smoothers.iterative import IterativeEnKS
from .smoothers.var4d import Var4D
from .tuning.descent import Tuning, tune

__all__ = [
    "EAKF",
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
    "AugmentedModel",
    "BlockNoise",
    "Calibration",
    "Cause",
    "CentredEnsemble",
    "CorrelationTarget",
    "CovarianceNetwork",
    "DEnKF",
    "DenseNoise",
    "DiagonalNoise",
    "DiagonalTarget",
    "DualEnKF",
    "EnKF",
    "EnOI",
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
    "IterativeEnKS",
    "KuramotoSivashinsky",
    "LearnedEnKF",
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
    "ParticleFilter",
    "PerCycle",
    "Points",
    "RankHistogramFilter",
    "RaoBlackwellLedoitWolf",
    "RecentTarget",
    "ReducedSpaceEnKF",
    "Ring",
    "Save",
    "Select",
    "ShermanMorrison",
    "ShiftedTarget",
    "ShrunkCovariance",
    "Solution",
    "Sphere",
    "Status",
    "SumTarget",
    "Tuning",
    "Update",
    "Var3D",
    "Var4D",
    "Woodbury",
    "__version__",
    "assimilate",
    "batch",
    "calibrate",
    "experiments",
    "replace_failed",
    "scores",
    "stack_observations",
    "tune",
]
