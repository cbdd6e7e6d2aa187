"""What all filters share: input checks, missing values, inflation, memory and the status."""

import abc
import warnings
from collections.abc import Callable, Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jax.sharding import Mesh
from jaxtyping import Array, DTypeLike, PRNGKeyArray

from ..covariance.points import StatePoints
from ..covariance.replacement import lost_members
from ..foundation.arrays import (
    Values,
    as_ensemble,
    as_float,
    cast,
    floats_as_arrays,
    full_precision,
    is_traced,
)
from ..foundation.blocks import map_columns
from ..foundation.devices import Devices, as_mesh, split_last_axis
from ..foundation.ensemble import CentredEnsemble
from ..foundation.status import Cause, Status, fail_where, first_of, raise_on_failure, success
from ..inflation.adaptive import AdaptiveInflation
from ..inflation.base import Chain, Evidence, Inflation, Memory, as_inflation
from ..inflation.evidence import (
    Terms,
    evidence_at,
    evidence_terms,
    variables_observed,
    variables_taught,
)
from ..inflation.order import update_with_inflation
from ..localization.localization import Localization
from ..localization.prepared import PreparedObservation
from ..localization.tiles import Network, Tiles
from ..observations.innovation import Innovation
from ..observations.observation import Observation, check_observation, guarded, require_observation
from .results import Analysis, Update

# Names the ensemble before inflation, which a run's gradient keeps rather than computes again.
UPDATED = "updated"


class AbstractFilter(eqx.Module):
    """An analysis, and nothing else. A new filter subclasses this and defines `update`.

    Attributes:
        inflation: a factor on the analysis anomalies, one number or (state,); or `RTPS`, `RTPP`,
            `AdaptiveInflation`, or a tuple of these to apply in turn. It is skipped when nothing
            was observed.
    """

    inflation: Inflation = eqx.field(default=1.0, converter=as_inflation, kw_only=True)

    def __check_init__(self) -> None:
        Chain(self.inflation).check()

    @abc.abstractmethod
    def update(
        self, forecast: CentredEnsemble, innovation: Innovation, key: PRNGKeyArray | None
    ) -> Update:
        """The method itself: one analysis, with no inflation.

        `analyse` and `assimilate` call it once the inputs are checked, and do the rest: missing
        values, inflation, the status. It is traced, so it must be written in JAX.

        Args:
            forecast: the members, their mean and their anomalies.
            innovation: the departures and the observed anomalies, whitened so that R = I. A
                missing observation is a column of zeros. Its arrays have the ensemble's dtype.
            key: a JAX random key for this analysis, or None if the user gave none.

        Returns:
            An `Update`, with the analysis members (members, state) and the log-likelihood. For
            example, `Update(forecast.members, jnp.zeros(()))` leaves the members as they are.
        """

    def prepare(self, observation: Observation) -> Observation:
        """The observation, or series, with this filter's neighbour tables attached.

        `analyse` and `assimilate` do this themselves. Call it first to search only once for many
        calls, or when the observation will be an argument of `jit`, `vmap` or `grad`.
        """
        return observation

    def analyse(
        self,
        ensemble: Values,
        observation: Observation,
        *,
        key: PRNGKeyArray | None = None,
        throw: bool = True,
        devices: Devices = None,
        memory: Mapping[str, Values] | None = None,
        likelihood: bool = True,
    ) -> Analysis:
        """Update an ensemble with the observations of one time.

        Args:
            ensemble: (members, state). The analysis is computed in its dtype.
            observation: with values of shape (observed,).
            key: a JAX random key, for the filters that draw.
            throw: raise on a failure. If False, read `status` instead.
            devices: True, or a list of devices, to split the state across them.
            memory: from the analysis before, for a filter that remembers.
            likelihood: False saves the cost of the log-likelihood.
        """
        ensemble = as_ensemble(ensemble, fewest_members(self))
        require_observation(observation, 1)
        filter, observation = floats_as_arrays((self, observation))
        inputs = Inputs(filter.prepare(observation), key, as_memory(memory))
        analysis = _check_and_analyse(filter, ensemble, inputs, as_mesh(devices), likelihood)
        warn_of_likelihood(analysis.likelihood_converged, analysis.status)
        return raise_on_failure(analysis.status, analysis) if throw else analysis

    def _check(self, observation: Observation, size: int) -> Status:
        """Raise if a setting does not fit a state of this size, and report faults in its values."""
        Chain(self.inflation).check(size)
        return success()

    def _fewest_members(self) -> int:
        return 2

    def _start(self, shape: tuple[int, ...], dtype: DTypeLike) -> Memory:
        """What the method itself remembers before the first cycle."""
        return {}

    def _update(
        self,
        forecast: CentredEnsemble,
        innovation: Innovation,
        key: PRNGKeyArray | None,
        memory: Memory,
    ) -> Update:
        return self.update(forecast, innovation, key)

    def _unobserved(self, forecast: CentredEnsemble, key: PRNGKeyArray | None) -> Array:
        """The ensemble to return when nothing was observed."""
        return forecast.members


class Inputs(NamedTuple):
    observation: Observation
    key: PRNGKeyArray | None
    memory: Memory


def check_settings(filter: AbstractFilter, observation: Observation, size: int) -> Status:
    return filter._check(observation, size)


def fewest_members(filter: AbstractFilter) -> int:
    return filter._fewest_members()


def localization_of(filter: AbstractFilter) -> Localization | None:
    localization = getattr(filter, "localization", None)
    return localization if isinstance(localization, Localization) else None


def tables_of(
    filter: AbstractFilter, observation: Observation
) -> tuple[Tiles | None, Network | None]:
    localization = localization_of(filter)
    if localization is None or not isinstance(observation, PreparedObservation):
        return None, None
    return observation.tiled(localization)


def as_memory(memory: Mapping[str, Values] | None) -> Memory:
    return {name: as_float(value) for name, value in (memory or {}).items()}


def first_memory(filter: AbstractFilter, ensemble: Array | jax.ShapeDtypeStruct) -> Memory:
    own = filter._start(ensemble.shape, ensemble.dtype)
    return Chain(filter.inflation).start(ensemble.shape[1], ensemble.dtype) | own


def resumed(fresh: Memory, given: Memory) -> Memory:
    """The memory that was given, if any was, once it is seen to be of this method."""
    shapes = [{name: x.shape for name, x in sorted(m.items())} for m in (fresh, given)]
    if given and shapes[0] != shapes[1]:
        raise ValueError(f"The memory holds {shapes[1]}, but these settings need {shapes[0]}.")
    return {name: given.get(name, x).astype(x.dtype) for name, x in fresh.items()}


def warn_of_likelihood(converged: Array, status: Status) -> None:
    """A failure has a message of its own."""
    if not is_traced((converged, status)) and not np.all(converged) and np.all(status.ok):
        warnings.warn(
            "The estimate of the log-likelihood did not converge; see `likelihood_converged`. "
            "The analysis does not depend on it.",
            stacklevel=3,
        )


@eqx.filter_jit
@full_precision
def _check_and_analyse(
    filter: AbstractFilter, ensemble: Array, inputs: Inputs, mesh: Mesh | None, likelihood: bool
) -> Analysis:
    ensemble = split_last_axis(ensemble, mesh)
    filter, inputs = cast((filter, inputs), ensemble.dtype)
    status = first_of(
        filter._check(inputs.observation, ensemble.shape[1]),
        check_observation(inputs.observation, ensemble[0]),
        fail_where(lost_members(ensemble), Cause.BAD_MEMBER),
    )
    inputs = inputs._replace(memory=resumed(first_memory(filter, ensemble), inputs.memory))
    analysis, _ = run_analysis(filter, ensemble, inputs, mesh, likelihood)
    return eqx.tree_at(lambda a: a.status, analysis, first_of(status, analysis.status))


def run_analysis(
    filter: AbstractFilter, ensemble: Array, inputs: Inputs, mesh: Mesh | None, likelihood: bool
) -> tuple[Analysis, Callable[[Array], Array] | None]:
    """One analysis of inputs that are already checked, and its correction for earlier members."""
    (observation, key, memory), inflation = inputs, Chain(filter.inflation)
    forecast, yes = CentredEnsemble(ensemble, mesh=mesh), jnp.array(True)
    zero, one = jnp.zeros((), ensemble.dtype), jnp.ones((), ensemble.dtype)
    unchanged = filter._unobserved(forecast, key)
    if not observation.values.size:
        nothing = jnp.zeros(0, bool), success(), jnp.int32(0), yes, memory
        return Analysis(unchanged, zero, zero, one, *nothing), lambda earlier: earlier

    observation = guarded(observation, forecast)
    solved: list[tuple[Innovation, Update]] = []

    def update_members(prior: CentredEnsemble) -> Array:
        innovation = Innovation(prior, observation)
        solved.append((innovation, filter._update(prior, innovation, key, memory)))
        return checkpoint_name(solved[0][1].ensemble, UPDATED)

    def evidence() -> Evidence:
        return _evidence(filter, forecast, observation.only(solved[0][0].present))

    members, learned = update_with_inflation(inflation, forecast, memory, update_members, evidence)
    innovation, update = solved[0]
    observed = innovation.present.any()
    members = map_columns(lambda new, old: jnp.where(observed, new, old), mesh, members, unchanged)
    learned = dict(update.memory or {}) | (learned or {})
    analysis = Analysis(
        members,
        jnp.where(observed, update.log_likelihood, zero) if likelihood else zero + jnp.nan,
        zero + update.shrinkage,
        jnp.where(observed, update.implied_inflation, one),
        innovation.rejected,
        first_of(
            fail_where(observed & lost_members(members).any(), Cause.ANALYSIS_FAILED),
            fail_where(observed & ~jnp.asarray(update.converged), Cause.NOT_CONVERGED),
        ),
        innovation.present.sum(dtype=jnp.int32),
        ~observed | (update.likelihood_converged & ~jnp.isnan(update.log_likelihood))
        if likelihood
        else yes,
        {name: jnp.where(observed, learned.get(name, old), old) for name, old in memory.items()},
    )
    return analysis, update.smooth


def _evidence(filter: AbstractFilter, forecast: CentredEnsemble, used: Observation) -> Evidence:
    """What the observations near each point say of the spread before any inflation."""
    innovation = Innovation(forecast, used)
    terms = evidence_terms(
        innovation.raw_departure,
        (innovation.raw_anomalies**2).sum(0),
        innovation.whiten.variance,
        innovation.present,
    )
    tiles, network = tables_of(filter, used)
    counts_for = None
    variables = None
    sizes = _variable_sizes(filter, forecast.mean.size)
    if len(sizes) > 1:
        variables = jnp.concatenate([jnp.full(size, i, jnp.int32) for i, size in enumerate(sizes)])
        observes = variables_observed(used.operator, variables, len(sizes))
        if observes is not None:
            counts_for = variables_taught(observes, innovation.present)
    points = StatePoints(forecast, tiles=tiles)
    return evidence_at(
        points, Terms(terms, counts_for), localization_of(filter), network, variables
    )


def _variable_sizes(filter: AbstractFilter, state_size: int) -> tuple[int, ...]:
    """How many values each named variable has, in the state's order; none for a flat array."""
    for part in Chain(filter.inflation).parts:
        if isinstance(part, AdaptiveInflation) and part.variables:
            if sum(part.variables) != state_size:
                raise ValueError(
                    f"The adaptive inflation's `variables` have {sum(part.variables)} values, but "
                    f"the state has {state_size}; give the `spans` of this state's space."
                )
            return part.variables
    localization = localization_of(filter)
    layout = None if localization is None else localization.geometry.layout
    if layout is None or not layout.is_named or layout.size != state_size:
        return ()
    return tuple(field.stop - field.start for field in layout.fields)
