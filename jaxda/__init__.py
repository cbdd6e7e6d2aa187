"""Differentiable ensemble data assimilation in JAX. An ensemble is an array (members, state).

The parts of a method are grouped by kind, as in `jaxda.filters.LETKF`. Each also has a flat name,
as in `jaxda.LETKF`.
"""

# A name in the `__all__` of a package that is imported with a star needs no line here.
from . import (
    covariance,
    experiments,
    filters,
    inflation,
    localization,
    models,
    observations,
    scores,
    smoothers,
    state,
    tuning,
)
from ._version import __version__
from .covariance import *
from .cycle.assimilate import assimilate
from .cycle.batch import batch
from .cycle.forecast import Forecast, forecast
from .cycle.solution import Save, Solution
from .filters import *
from .foundation.ensemble import CentredEnsemble
from .foundation.status import AssimilationError, Cause, Status
from .inflation import *
from .linalg.lowrank import ShermanMorrison, Woodbury
from .localization import *
from .models import *
from .observations import *
from .settings.filter_names import FILTERS
from .settings.filter_settings import FilterSettings
from .smoothers import *
from .state import *
from .tuning import *

__all__ = [
    "FILTERS",
    "AssimilationError",
    "Cause",
    "CentredEnsemble",
    "FilterSettings",
    "Forecast",
    "Save",
    "ShermanMorrison",
    "Solution",
    "Status",
    "Woodbury",
    "__version__",
    "assimilate",
    "batch",
    "covariance",
    "experiments",
    "filters",
    "forecast",
    "inflation",
    "localization",
    "models",
    "observations",
    "scores",
    "smoothers",
    "state",
    "tuning",
]
__all__ += covariance.__all__
__all__ += filters.__all__
__all__ += inflation.__all__
__all__ += localization.__all__
__all__ += models.__all__
__all__ += observations.__all__
__all__ += smoothers.__all__
__all__ += state.__all__
__all__ += tuning.__all__
