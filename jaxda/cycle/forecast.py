"""An ensemble forecast: the model's run from an analysis, with no observations."""

import functools
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray, PyTree

from ..covariance.replacement import lost_members
from ..foundation.arrays import Values, as_ensemble, cast, floats_as_arrays, full_precision
from ..foundation.devices import Devices, as_mesh
from ..foundation.status import Cause, Status, fail_where, first_of, in_cycle, raise_on_failure
from ..models.calling import Model
from ..models.stepped import require_whole_steps
from ..observations.noise import AbstractNoise
from .advance import CarriedMembers, check_model_noise
from .carried import as_carried
from .forcing import as_forcing, rows_of
from .parameters import state_of
from .scan import Schedule, blank_unless, forecast_cycle
from .solution import Save
from .times import Times, model_times


@final
class Forecast(eqx.Module):
    """The result of `forecast`. What was not saved is None. From a failure on, values are NaN.

    Attributes:
        mean: (times, state).
        spread: the standard deviation at each point, (times, state).
        ensembles: (times, members, state).
        saved: what `Save.function` returned, with a leading axis of times.
        ensemble: at the last good time, (members, state).
        carried: the members' carried parts at that time, if there are any.
        status: a `Status`.
    """

    mean: Array
    spread: Array
    ensembles: Array
    saved: PyTree
    ensemble: Array
    carried: PyTree
    status: Status


def forecast(
    model: Model,
    ensemble: Values,
    *,
    times: Times,
    t0: Times = 0.0,
    key: PRNGKeyArray | None = None,
    forcing: PyTree = None,
    carried: PyTree = None,
    model_noise: AbstractNoise | None = None,
    save: Save | None = None,
    throw: bool = True,
    devices: Devices = None,
) -> Forecast:
    """Run every member to each of the times, as one compiled, differentiable scan.

    Args:
        model: as for `assimilate`.
        ensemble: at `t0`, (members, state), such as `Solution.ensemble`. One member is enough.
        times: at which the forecast is kept, in order; numbers or dates.
        t0: the time of `ensemble`; a date if `times` are dates.
        key: a JAX random key, for a random model or for model noise.
        forcing: as for `assimilate`, with a row for each time.
        carried: as for `assimilate`, such as `Solution.carried`.
        model_noise: as for `assimilate`.
        save: what to keep at each time; by default the mean, the spread and the ensembles. Its
            `function` gets the members as both the forecast and the analysis.
        throw: raise on a failure. If False, read `status` instead.
        devices: True, or a list of devices, to split the members across them.
    """
    if not callable(model):
        raise ValueError("forecast takes (model, ensemble): a callable model, then its members.")
    if not isinstance(save, Save | None):
        raise ValueError("`save` must be a Save(...), such as Save(mean=True, spread=True).")
    if not isinstance(model_noise, AbstractNoise | None):
        raise ValueError("`model_noise` must be a noise, such as DiagonalNoise(variance=0.1).")
    if save is None:
        save = Save(spread=True, ensembles=True)
    ensemble = as_ensemble(ensemble, fewest=1)
    times, t0 = model_times(times, t0)
    require_whole_steps(model, times, t0)
    schedule = Schedule(times, t0, jnp.int32(0), as_forcing(forcing, len(times)))
    members = CarriedMembers(ensemble, as_carried(carried, len(ensemble)))
    model, save = floats_as_arrays((model, save))
    result = _scan_forecast(model, members, schedule, key, model_noise, save, as_mesh(devices))
    return raise_on_failure(result.status, result) if throw else result


@eqx.filter_jit
def _scan_forecast(
    model: Model,
    first: CarriedMembers,
    schedule: Schedule,
    key: PRNGKeyArray | None,
    model_noise: AbstractNoise | None,
    save: Save,
    mesh: Mesh | None,
) -> Forecast:
    times = schedule.times
    model_noise = cast(model_noise, first.states.dtype)

    @jax.checkpoint
    def step(carry: tuple[CarriedMembers, Status], inputs: tuple) -> tuple[tuple, dict]:
        before, status = carry
        cycle, start, end = inputs
        is_ordered = (end >= start) & jnp.isfinite(end - start)
        checks = [fail_where(~is_ordered, Cause.BAD_TIME)]
        noise = None
        if model_noise is not None:
            states = state_of(model, before.states)
            checks.append(check_model_noise(model_noise, cycle, len(times), states))
            noise = model_noise.at(cycle)
        cycle_key = None if key is None else jax.random.fold_in(key, cycle)
        forcing = rows_of(schedule.forcing, cycle)
        after = forecast_cycle(model, before, start, end, forcing, noise, cycle_key, mesh)
        checks.append(fail_where(lost_members(after.states), Cause.FORECAST_FAILED))
        status = first_of(status, in_cycle(first_of(*checks), cycle))

        record = full_precision(save._record)(cycle, (after.states, {}), (after.states, {}))
        del record["forecast_mean"]
        record = jax.tree.map(functools.partial(blank_unless, status.ok), record)
        kept = jax.tree.map(functools.partial(jnp.where, status.ok), after, before)
        return (kept, status), record

    status = fail_where(lost_members(first.states), Cause.BAD_MEMBER)
    cycles = jnp.arange(len(times), dtype=jnp.int32), jnp.append(schedule.t0, times[:-1]), times
    (last, status), record = jax.lax.scan(step, (first, status), cycles)
    return Forecast(ensemble=last.states, carried=last.carried, status=status, **record)
