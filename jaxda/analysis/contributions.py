"""What each type of observation contributes to an analysis."""

from typing import Any

import numpy as np
import pandas as pd

from ..filters.eakf import EAKF
from ..filters.ensrf import EnSRF
from ..filters.etkf import ETKF
from ..filters.letkf import LETKF
from ..filters.static import AbstractStaticFilter
from ..inflation.base import Chain
from ..observations.rows import Rows
from .plan import Plan

# Filters whose members get the Kalman filter's covariance, with no sampling noise.
_SQUARE_ROOT_FILTERS = ETKF, LETKF, EnSRF, EAKF


def contributions(plan: Plan, rows: Rows, table: pd.DataFrame) -> dict[str, dict[str, Any]]:
    """The degrees of freedom for signal, and the share of the spread removed, for each type used.

    The first is the type's part of the trace of HK. Since HK = H Pᵃ Hᵀ R⁻¹, a square-root
    filter's members give it. For other filters it is estimated from the departures before and
    after the analysis (Lupu, Gauthier and Laroche 2011).
    """
    before, after = table["prior_spread"].to_numpy(), table["posterior_spread"].to_numpy()
    inflation = _inflation_of_kalman_spread(plan)
    if inflation is None:
        increment = (table["posterior_mean"] - table["prior_mean"]).to_numpy()
        influence = increment * (table["innovation"].to_numpy() - increment) / rows.std**2
    else:
        influence = np.minimum((after / inflation / rows.std) ** 2, 1)
    is_used = table["used"].to_numpy()
    types = {}
    for kind in np.unique(rows.kind[is_used]):
        of_type = is_used & (rows.kind == kind)
        reduction = None
        # A static covariance is not the members', so their spread says nothing of it.
        if before[of_type].any() and not isinstance(plan.streamed, AbstractStaticFilter):
            reduction = float(1 - np.linalg.norm(after[of_type]) / np.linalg.norm(before[of_type]))
        types[rows.types[kind]] = {
            "dfs": float(influence[of_type].sum()),
            "dfs_from": "departures" if inflation is None else "spread",
            "spread_reduction": reduction,
        }
    return types


def _inflation_of_kalman_spread(plan: Plan) -> float | None:
    """The one factor by which the analysed spread exceeds the Kalman filter's, if there is one."""
    if type(plan.streamed) not in _SQUARE_ROOT_FILTERS or plan.updates:
        return None
    assert plan.streamed is not None
    chain = Chain(plan.streamed.inflation)
    factors = {float(chain.fixed_factor())}
    if plan.fixed_inflation is not None:
        factors = set(plan.fixed_inflation.values())
    if chain.relaxes or len(factors) > 1:
        return None
    return factors.pop()
