"""The filters. Each analyses one ensemble with one set of observations."""

from .base import AbstractFilter
from .denkf import DEnKF
from .dual import DualEnKF
from .eakf import EAKF
from .enkf import EnKF
from .enoi import EnOI
from .ensrf import EnSRF
from .etkf import ETKF
from .finite_size import FiniteSizeEnKF
from .full_space import FullSpaceEnKF
from .hybrid import HybridEnKF
from .learned import LearnedEnKF
from .letkf import LETKF
from .local_denkf import LocalDEnKF
from .local_shrinkage import LocalShrinkageEnKF
from .particle import ParticleFilter
from .rank_histogram import RankHistogramFilter
from .reduced_space import ReducedSpaceEnKF
from .results import Analysis, Update
from .var3d import Var3D

__all__ = [
    "EAKF",
    "ETKF",
    "LETKF",
    "AbstractFilter",
    "Analysis",
    "DEnKF",
    "DualEnKF",
    "EnKF",
    "EnOI",
    "EnSRF",
    "FiniteSizeEnKF",
    "FullSpaceEnKF",
    "HybridEnKF",
    "LearnedEnKF",
    "LocalDEnKF",
    "LocalShrinkageEnKF",
    "ParticleFilter",
    "RankHistogramFilter",
    "ReducedSpaceEnKF",
    "Update",
    "Var3D",
]
