"""The entry to a run."""

from collections.abc import Mapping

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray, PyTree

from ..covariance.estimators import AbstractEstimator, RaoBlackwellLedoitWolf
from ..covariance.targets import DiagonalTarget, can_draw
from ..filters.base import AbstractFilter, as_memory, fewest_members, warn_of_likelihood
from ..foundation.arrays import (
    Values,
    as_ensemble,
    floats_as_arrays,
    is_traced,
    require_count,
)
from ..foundation.devices import Devices, as_mesh
from ..foundation.status import raise_on_failure
from ..inflation.base import Memory
from ..models.augmented import AugmentedModel
from ..models.calling import Model, needs_key
from ..models.stepped import require_whole_steps
from ..observations.noise import AbstractNoise
from ..observations.observation import Observation, require_observation
from ..smoothers.base import AbstractWindowMethod
from .carried import as_carried
from .forcing import as_forcing
from .parameters import require_estimable, state_of
from .progress import Progress, print_progress
from .scan import Carry, ScanOptions, Schedule, check_run, scan_cycles
from .solution import Save, Solution
from .times import Times, are_dates, model_times


def assimilate(
    model: Model,
    filter: AbstractFilter,
    ensemble: Values,
    observations: Observation,
    *,
    times: Times,
    key: PRNGKeyArray | None = None,
    t0: Times = 0.0,
    first_cycle: Values = 0,
    save: Save | None = None,
    replace_failed: bool = False,
    throw: bool = True,
    progress: bool | Progress = False,
    devices: Devices = None,
    memory: Mapping[str, Values] | None = None,
    likelihood: bool = True,
    lag: int = 0,
    model_noise: AbstractNoise | None = None,
    forcing: PyTree = None,
    carried: PyTree = None,
) -> Solution:
    """Forecast to each time and analyse there, as one compiled, differentiable scan.

    Args:
        model: any JAX callable `(state, t0, t1) -> state` on one flat member. A further
            argument with no default gets a key for each member and cycle, unless it is named
            `forcing` or `carried`.
        filter: such as `ETKF()`.
        ensemble: at `t0`, (members, state). The run is computed in its dtype.
        observations: with values of shape (cycles, observed).
        times: of the observations, (cycles,), in order. The first may equal `t0`. They are
            numbers or dates; the model gets dates as seconds since `t0`.
        key: a JAX random key. Cycle k draws from `fold_in(key, k)`.
        t0: the time of `ensemble`; a date if `times` are dates.
        first_cycle: the number of the first cycle. To resume a run and get the numbers of a whole
            one, pass its last ensemble and time, the count of cycles done, and the same key.
        save: what to keep from each cycle; `Save()`, the analysis mean, by default.
        replace_failed: draw a synthetic member for one whose forecast is NaN or infinite, and go
            on. The draw uses the filter's estimator, if it has one.
        throw: raise on a failure. If False, read `status` instead; one bad run in a batch then
            spoils no other, and the kernel holds no host callback.
        progress: True to count cycles on standard error, or a function `(done, total)`.
        devices: True, or a list of devices, to split the members across them for the forecast and
            the state for the analysis.
        memory: from the run before, to resume a method that remembers.
        likelihood: False saves the cost of the log-likelihood, which is then NaN.
        lag: also correct so many earlier analyses, for `Solution.smoothed_mean`.
        model_noise: an error that is drawn for each member and added to each forecast.
        forcing: a pytree with a leading axis of cycles. The model gets row k as `forcing=` for
            the forecast that ends at `times[k]`.
        carried: a pytree of any dtypes with a leading axis of members, which is never analysed.
            The model gets one member's as `carried=`, and returns `(state, carried)`.
    """
    if not callable(model) or not isinstance(filter, AbstractFilter):
        raise ValueError(
            "assimilate takes (model, filter, ensemble, observations): a callable model, then a "
            "filter such as ETKF()."
        )
    if not isinstance(save, Save | None):
        raise ValueError("`save` must be a Save(...), such as Save(mean=True, spread=True).")
    ensemble = as_ensemble(ensemble, fewest_members(filter))
    require_count("lag", lag, 0)
    if not isinstance(model_noise, AbstractNoise | None):
        raise ValueError("`model_noise` must be a noise, such as DiagonalNoise(variance=0.1).")
    if isinstance(filter, AbstractWindowMethod) and (
        lag or replace_failed or model_noise is not None or needs_key(model)
    ):
        raise ValueError(
            f"{type(filter).__name__} has its own `lag`, and takes the model as exact: it cannot "
            "have model noise, a random model or replaced members."
        )
    if isinstance(filter, AbstractWindowMethod) and carried is not None:
        raise ValueError(
            f"{type(filter).__name__} runs the model again from states of its own, which have no "
            "`carried` part. Use a filter with `lag=`, or make that part of the state."
        )
    if isinstance(model, AugmentedModel):
        require_estimable(filter)
    require_observation(observations, 2)
    model, filter, observations, save = floats_as_arrays(
        (model, filter, observations, save or Save())
    )
    observations = filter.prepare(observations)
    cycles = len(observations.values)
    memory = as_memory(memory)
    if are_dates(t0):
        memory = _on_new_clock(memory)
    times, t0 = model_times(times, t0, cycles)
    require_whole_steps(model, times, t0)
    schedule = Schedule(times, t0, jnp.asarray(first_cycle, jnp.int32))
    forcing = as_forcing(forcing, cycles, first_cycle)
    carried = as_carried(carried, len(ensemble))

    status = check_run(filter, state_of(model, ensemble), observations, schedule, model_noise)
    if throw and not is_traced(status):
        raise_on_failure(status, None)
    options = ScanOptions(
        save=save,
        replacement=_replacement(model, filter) if replace_failed else None,
        model_noise=model_noise,
        lag=lag,
        likelihood=likelihood,
        progress=print_progress if progress is True else progress or None,
        mesh=as_mesh(devices),
    )
    first = Carry(ensemble, memory, status, carried)
    schedule = schedule._replace(forcing=forcing)
    solution = scan_cycles(model, filter, first, observations, schedule, key, options)
    warn_of_likelihood(solution.likelihood_converged, solution.status)
    return raise_on_failure(solution.status, solution) if throw else solution


def _on_new_clock(memory: Memory) -> Memory:
    """A window's times as seconds since its end, which is the `t0` of a run resumed by date."""
    if "window_times" not in memory:
        return memory
    return memory | {"window_times": memory["window_times"] - memory["window_times"][-1]}


def _replacement(model: Model, filter: AbstractFilter) -> AbstractEstimator:
    """The filter's own estimator, if that can draw a whole member from the others alone."""
    own = getattr(filter, "estimator", None)
    if own is None or isinstance(model, AugmentedModel) or not can_draw(own.target):
        return RaoBlackwellLedoitWolf(target=DiagonalTarget())
    return own
