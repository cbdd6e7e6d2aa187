"""What a filter returns, and what its user gets."""

from collections.abc import Callable
from typing import final

import equinox as eqx
from jaxtyping import Array

from ..foundation.status import Status
from ..inflation.base import Memory


@final
class Update(eqx.Module):
    """What a filter's `update` returns.

    Attributes:
        ensemble: the analysis before inflation, (members, state).
        log_likelihood: from `Innovation.log_likelihood`.
        shrinkage: γ, if the filter shrinks.
        implied_inflation: the factor by which the filter itself scaled the forecast anomalies.
        converged: False if an iteration gave up.
        likelihood_converged: False if the log-likelihood is an estimate short of its tolerance.
        smooth: makes the same correction to the members of an earlier time, for `lag`.
        memory: the filter's own entries of the memory, for the next cycle.
    """

    ensemble: Array
    log_likelihood: Array
    shrinkage: Array | float = 0.0
    implied_inflation: Array | float = 1.0
    converged: Array | bool = True
    likelihood_converged: Array | bool = eqx.field(default=True, kw_only=True)
    smooth: Callable[[Array], Array] | None = eqx.field(default=None, kw_only=True)
    memory: Memory | None = eqx.field(default=None, kw_only=True)


@final
class Analysis(eqx.Module):
    """The result of one analysis.

    Attributes:
        ensemble: (members, state).
        log_likelihood: log N(y − Hx̄; 0, R + HBHᵀ) over the observations used, with the
            covariance B that the filter uses. NaN if it was not asked for.
        shrinkage: γ; 0 for a filter that does not shrink.
        implied_inflation: the EnKF-N's own scaling of the forecast anomalies; else 1.
        rejected: which observations were left out as outliers, (observed,).
        status: a `Status`.
        used: how many observations were.
        likelihood_converged: False if the log-likelihood is an estimate short of its tolerance.
        memory: what the filter remembers, to pass to its next analysis.
    """

    ensemble: Array
    log_likelihood: Array
    shrinkage: Array
    implied_inflation: Array
    rejected: Array
    status: Status
    used: Array
    likelihood_converged: Array
    memory: Memory
