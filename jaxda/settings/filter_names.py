"""The filters' names on the command line and in stored files."""

from ..filters.base import AbstractFilter
from ..filters.denkf import DEnKF
from ..filters.dual import DualEnKF
from ..filters.eakf import EAKF
from ..filters.enkf import EnKF
from ..filters.enoi import EnOI
from ..filters.ensrf import EnSRF
from ..filters.etkf import ETKF
from ..filters.finite_size import FiniteSizeEnKF
from ..filters.full_space import FullSpaceEnKF
from ..filters.hybrid import HybridEnKF
from ..filters.learned import LearnedEnKF
from ..filters.letkf import LETKF
from ..filters.local_denkf import LocalDEnKF
from ..filters.local_shrinkage import LocalShrinkageEnKF
from ..filters.particle import ParticleFilter
from ..filters.rank_histogram import RankHistogramFilter
from ..filters.reduced_space import ReducedSpaceEnKF
from ..filters.var3d import Var3D
from ..smoothers.iterative import IterativeEnKS
from ..smoothers.var4d import Var4D

FILTERS: dict[str, type[AbstractFilter]] = {
    "enkf": EnKF,
    "ensrf": EnSRF,
    "etkf": ETKF,
    "denkf": DEnKF,
    "enkf-n": FiniteSizeEnKF,
    "enkf-du": DualEnKF,
    "enkf-fs": FullSpaceEnKF,
    "enkf-rs": ReducedSpaceEnKF,
    "letkf": LETKF,
    "enkf-ls": LocalShrinkageEnKF,
    "ldenkf": LocalDEnKF,
    "eakf": EAKF,
    "rhf": RankHistogramFilter,
    "pf": ParticleFilter,
    "enoi": EnOI,
    "var3d": Var3D,
    "var4d": Var4D,
    "ienks": IterativeEnKS,
    "learned": LearnedEnKF,
    "hybrid": HybridEnKF,
}
