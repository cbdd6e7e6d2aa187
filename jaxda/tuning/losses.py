"""What `tune` minimises when it is given the truth."""

import warnings
from collections.abc import Callable
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .. import scores
from ..cycle.parameters import state_of
from ..cycle.problem import Problem
from ..filters.base import AbstractFilter
from ..models.calling import Model
from ..models.flatten import FlatModel

# From a window's analysis means and its truth, each (cycles, state), to the loss.
Loss = Callable[[Array, Array], Array]

# Keeps the logarithm finite for a field that is known exactly. It is above float32's rounding.
_SMALLEST_RELATIVE_ERROR = 1e-6
# A field whose spread is this many times smaller has a thousandth of the weight in the rmse.
_UNLIKE_SPREADS = 30.0


@final
class LogErrorByField(eqx.Module):
    """The mean over the fields of log(rmse / scale).

    A gain of 1% then counts the same in every field. The scales only rid the value of units.
    """

    space: scores.Fields
    scales: dict[str, Array]

    def __call__(
        self, mean: Float[Array, "cycles state"], truth: Float[Array, "cycles state"]
    ) -> Array:
        # Estimated parameters follow the fields, and are not scored.
        size = len(self.space.areas)
        errors = scores.rmse_by_field(mean[:, :size], truth[:, :size], self.space)
        ratios = jnp.stack([errors[name].mean() / scale for name, scale in self.scales.items()])
        return jnp.log(ratios + _SMALLEST_RELATIVE_ERROR).mean()


def choose_loss(
    loss: Loss | None, model: Model, filter: AbstractFilter, problem: Problem
) -> Loss | None:
    """The user's loss, or the one that suits the state. None stands for the log-likelihood."""
    if problem.truth is None:
        if loss is not None:
            raise ValueError("`loss(mean, truth)` needs `truth=`, of shape (cycles, state).")
        return None
    if loss is not None:
        if not callable(loss):
            raise ValueError("`loss` must be a function (mean, truth), such as scores.rmse.")
        return loss
    spaces = _parts_of_kind((model, filter), scores.Fields)
    if spaces:
        return LogErrorByField(spaces[0], _scales(spaces[0], problem.truth, problem.ensemble))
    _warn_of_mixed_units(model, problem.ensemble)
    return scores.rmse


def _parts_of_kind(tree: PyTree, kind: type) -> list:
    """Those that a model or a filter is or holds, however deeply they are wrapped."""
    parts = jax.tree.leaves(tree, is_leaf=lambda part: isinstance(part, kind))
    return [part for part in parts if isinstance(part, kind)]


def _scales(space: scores.Fields, truth: Array, ensemble: Array) -> dict[str, Array]:
    """How much each field varies, in the truth or among the members. Constant ones are left out."""
    scales = {}
    for name, span in space.spans.items():
        if span.stop > span.start:
            scale = jnp.sqrt(truth[:, span].var() + ensemble[:, span].var(0).mean())
            if scale != 0:
                scales[name] = scale
    if not scales:
        raise ValueError("No field varies in the truth or the ensemble: there is nothing to tune.")
    return scales


def _warn_of_mixed_units(model: Model, ensemble: Array) -> None:
    flat_models = _parts_of_kind(model, FlatModel)
    if not flat_models:
        return
    groups = flat_models[0].groups
    variances = np.asarray(state_of(model, ensemble)).var(0)
    if len(variances) != len(groups):
        return  # The model refuses this ensemble in its own words.
    spreads = np.sqrt([variances[groups == group].mean() for group in np.unique(groups)])
    spreads = spreads[spreads > 0]
    if spreads.size and spreads.max() > _UNLIKE_SPREADS * spreads.min():
        warnings.warn(
            f"The spreads of the model's fields run from {spreads.min():.3g} to "
            f"{spreads.max():.3g}, so the rmse, which mixes their units, sees only the largest. "
            "Pass `loss=`, or name the fields with a StateSpace so that each counts alike.",
            stacklevel=4,
        )
