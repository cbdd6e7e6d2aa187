"""The filters' names on the command line and in stored files."""

from ..filters.base import AbstractFilter
from ..filters.denkf import DEnKF
from ..filters.dual import DualEnKF
from ..filters.enkf import EnKF
from ..filters.ensrf import EnSRF
from ..filters.etkf import ETKF
from ..filters.finite_size import FiniteSizeEnKF
from ..filters.full_space import FullSpaceEnKF
from ..filters.letkf import LETKF
from ..filters.local_denkf import LocalDEnKF
from ..filters.local_shrinkage import LocalShrinkageEnKF
from ..filters.reduced_space import ReducedSpaceEnKF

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
}
