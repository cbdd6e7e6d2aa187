"""Parameter estimation: the state's analysis, and the same observations on the parameters."""

import dataclasses
import math
from collections.abc import Callable

import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array

from ..covariance.earlier import EarlierCorrection
from ..filters.base import AbstractFilter, Inputs, localization_of, run_analysis
from ..filters.denkf import DEnKF
from ..filters.enkf import EnKF
from ..filters.etkf import ETKF
from ..filters.letkf import LETKF
from ..filters.results import Analysis
from ..filters.serial import AbstractSerialFilter
from ..filters.shrinkage import AbstractShrinkageFilter
from ..filters.static import AbstractStaticFilter
from ..filters.streaming import target_of
from ..foundation.arrays import safe_reciprocal, safe_sqrt
from ..foundation.bounds import bounded, unbounded
from ..foundation.ensemble import CentredEnsemble
from ..inflation.base import Memory
from ..models.augmented import AugmentedModel, limits, shapes
from ..models.calling import Model
from ..observations.innovation import Innovation
from ..smoothers.base import AbstractWindowMethod


def state_of(model: Model, ensemble: Array) -> Array:
    return model.split(ensemble)[0] if isinstance(model, AugmentedModel) else ensemble


def require_estimable(filter: AbstractFilter) -> None:
    if isinstance(filter, AbstractStaticFilter | AbstractWindowMethod) or getattr(
        filter, "keep", 0
    ):
        raise ValueError(
            f"This {type(filter).__name__} cannot estimate parameters; use an ensemble filter that "
            "keeps no synthetic members, such as ETKF or LETKF."
        )


def begin(model: Model, ensemble: Array) -> Memory:
    if not isinstance(model, AugmentedModel):
        return {}
    free = unbounded(ensemble[:, -len(limits(model)[0]) :], limits(model))
    return {"parameter_spread": safe_sqrt(free.var(0, ddof=1))}


def analyse_jointly(
    model: AugmentedModel,
    filter: AbstractFilter,
    joint: Array,
    inputs: Inputs,
    options: tuple[Mesh | None, bool],
) -> tuple[Analysis, Callable[[Array], Array]]:
    """As `run_analysis`, for members that end in their parameters."""
    state, bounds = state_of(model, joint), limits(model)
    analysis, smooth = run_analysis(filter, state, inputs, *options)
    if smooth is None:
        raise ValueError("To estimate parameters, a filter of your own gives Update(smooth=...).")
    size, counterpart = state.shape[1], _without_places(filter)

    def globally(values: Array) -> Array:
        if counterpart is None:
            return smooth(values)
        innovation = Innovation(CentredEnsemble(state), inputs.observation)
        return counterpart.update(CentredEnsemble(values), innovation, inputs.key).ensemble

    def locally(values: Array) -> Array:
        # A target's own patterns are of the state, and say nothing of a parameter.
        return (smooth.through_members if isinstance(smooth, EarlierCorrection) else smooth)(values)

    def corrected(members: Array) -> Array:
        free, start, parts = unbounded(members[:, size:], bounds), 0, []
        everywhere = globally(free)
        for shape in shapes(model):
            own = slice(start, start := start + math.prod(shape))
            is_field = shape == (size,) and localization_of(filter) is not None
            parts.append(locally(free[:, own]) if is_field else everywhere[:, own])
        return jnp.hstack(parts)

    def earlier(members: Array) -> Array:
        return jnp.hstack([smooth(members[:, :size]), bounded(corrected(members), bounds)])

    free = CentredEnsemble(corrected(joint))
    least = model.floor.astype(joint.dtype) * inputs.memory["parameter_spread"]
    factor = jnp.maximum(1, least * safe_reciprocal(safe_sqrt(free.variance())))
    after = bounded(free.mean + factor * free.anomalies, bounds)
    ensemble = jnp.hstack([analysis.ensemble, jnp.where(analysis.used > 0, after, joint[:, size:])])
    return dataclasses.replace(analysis, ensemble=ensemble), earlier


def _without_places(filter: AbstractFilter) -> AbstractFilter | None:
    """The global filter that pairs the members as this one does; None if it is that already."""
    if localization_of(filter) is None and target_of(filter) is None:
        return None
    if isinstance(filter, AbstractSerialFilter):
        return type(filter)(rotate=filter.rotate)
    if isinstance(filter, LETKF):
        return ETKF(rotate=filter.rotate)
    return EnKF() if isinstance(filter, EnKF | AbstractShrinkageFilter) else DEnKF()
