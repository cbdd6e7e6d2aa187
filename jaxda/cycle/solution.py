"""What a run keeps, and what it returns."""

from collections.abc import Callable
from typing import final

import equinox as eqx
import jax
from jaxtyping import Array, PyTree

from ..foundation.arrays import safe_reciprocal, safe_sqrt
from ..foundation.ensemble import CentredEnsemble
from ..foundation.status import Status
from ..inflation.base import Memory


@final
class Save(eqx.Module):
    """What `assimilate` keeps from each cycle. With `mean=False` alone, no state is kept.

    Attributes:
        mean: the analysis mean.
        spread: the analysis standard deviation at each point.
        ensembles: the whole analysis ensemble.
        forecast_mean: the mean before the analysis.
        function: `function(cycle, forecast, analysis)` of the two ensembles. `cycle` counts from
            0 in this call. What it returns is stacked in `Solution.saved`.
    """

    mean: bool = eqx.field(default=True, static=True, kw_only=True)
    spread: bool = eqx.field(default=False, static=True, kw_only=True)
    ensembles: bool = eqx.field(default=False, static=True, kw_only=True)
    forecast_mean: bool = eqx.field(default=False, static=True, kw_only=True)
    function: Callable[[Array, Array, Array], PyTree] | None = eqx.field(default=None, kw_only=True)

    def _record(
        self, cycle: Array, before: tuple[Array, Memory], after: tuple[Array, Memory]
    ) -> dict[str, PyTree]:
        (forecast, _), (analysis, _), (mean, variance) = before, after, _moments(*after)
        return {
            "mean": mean if self.mean else None,
            "spread": safe_sqrt(variance) if self.spread else None,
            "ensembles": analysis if self.ensembles else None,
            "forecast_mean": _moments(*before)[0] if self.forecast_mean else None,
            "saved": None if self.function is None else self.function(cycle, forecast, analysis),
        }


def _moments(members: Array, memory: Memory) -> tuple[Array, Array]:
    centred = CentredEnsemble(members)
    if "log_weights" not in memory:
        return centred.mean, centred.variance()
    weights = jax.nn.softmax(memory["log_weights"])
    shift = weights @ centred.anomalies
    variance = weights @ (centred.anomalies - shift) ** 2
    return centred.mean + shift, variance * safe_reciprocal(1 - weights @ weights)


@final
class Solution(eqx.Module):
    """The result of `assimilate`. What was not saved is None. From a failure on, values are NaN.

    Attributes:
        ensemble: after the last good analysis, (members, state).
        mean: (cycles, state).
        spread: (cycles, state).
        ensembles: (cycles, members, state).
        forecast_mean: (cycles, state).
        saved: what `Save.function` returned, with a leading axis of cycles.
        log_likelihood: (cycles,).
        shrinkage: γ, (cycles,).
        implied_inflation: (cycles,).
        replaced: how many failed members were replaced, (cycles,).
        rejected: which observations were outliers, (cycles, observed), if there is a threshold.
        status: a `Status`.
        memory: what the method remembers, to pass to a run that goes on from this one.
        smoothed_mean: with a lag, the mean at each cycle given so many later analyses, or those
            that the run has, (cycles, state).
        likelihood_converged: False where `log_likelihood` is an estimate short of its tolerance.
        carried: the members' carried parts that go with `ensemble`, if the run was given any.
    """

    ensemble: Array
    mean: Array
    spread: Array
    ensembles: Array
    forecast_mean: Array
    saved: PyTree
    log_likelihood: Array
    shrinkage: Array
    implied_inflation: Array
    replaced: Array
    rejected: Array
    status: Status
    memory: Memory
    smoothed_mean: Array
    likelihood_converged: Array
    carried: PyTree = None
