"""What a sample covariance is shrunk toward: T in B = (1 − γ) P + γ μ T, with μ = tr P / tr T."""

import abc
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, DTypeLike, Float

from ..foundation.arrays import (
    LAYOUT,
    Values,
    as_array,
    as_float,
    as_optional_float,
    is_traced,
)
from ..foundation.ensemble import CentredEnsemble
from ..localization.layout import StateLayout

Memory = dict[str, Array]


class AbstractTarget(eqx.Module):
    """A covariance T to shrink toward, or to use as it is.

    A subclass defines `factors`, which sees the whole state at once. To work on files that do not
    fit in memory too, subclass `AbstractPatterns` instead.

    Shrinkage ignores T's overall size, and on a `StateSpace` its size for each variable. `EnOI`,
    `HybridEnKF` and the variational methods take it as it is.
    """

    @abc.abstractmethod
    def factors(self, ensemble: CentredEnsemble) -> Array:
        """T in a form that needs no matrix of the state's size. It is called in every analysis.

        Args:
            ensemble: the forecast, after any inflation that comes before the analysis.

        Returns:
            T's diagonal, as one number or (state,); or patterns aⱼ as (rank, state), for
            T = Σ aⱼaⱼᵀ. For example, `ensemble.variance()` keeps the variances alone.
        """

    def _parts(self) -> tuple["AbstractTarget", ...]:
        """The targets that this one adds up."""
        return (self,)

    def _scales(self, traces: Float[Array, "parts fields"]) -> Float[Array, "parts fields"]:
        """What each part's patterns are multiplied by, given their traces."""
        return jnp.ones_like(traces)

    def _layout(self) -> StateLayout | None:
        """The fields that it was built for, if it was told of any."""
        return None

    def _evaluate(
        self, ensemble: CentredEnsemble, layout: StateLayout, memory: Memory | None
    ) -> Array:
        return self.factors(ensemble)

    def _correlation_radius(self) -> Array | None:
        """Not None if the patterns are standard deviations, whose correlation is a taper."""
        return None

    def _reads_spread(self) -> bool:
        return False

    def _follows_members(self) -> bool:
        """Whether it is linear in the anomalies, so that an earlier time has it too."""
        return False

    def _streams(self) -> bool:
        """Whether it can be evaluated a window at a time."""
        return False

    def _start(self, shape: tuple[int, ...], dtype: DTypeLike) -> Memory:
        return {}

    def _remember(self, ensemble: CentredEnsemble, memory: Memory) -> Memory:
        return {}


def require_target(target: object) -> None:
    if not isinstance(target, AbstractTarget):
        raise ValueError(
            "The target must be IdentityTarget(), DiagonalTarget(), LowRankTarget(patterns) or "
            "another subclass of AbstractTarget."
        )


def parts_of(target: AbstractTarget) -> tuple[AbstractTarget, ...]:
    return target._parts()


def correlation_radius_of(part: AbstractTarget) -> Array | None:
    return part._correlation_radius()


def streams(target: AbstractTarget) -> bool:
    """Whether it can be evaluated a window at a time."""
    return all(part._streams() for part in target._parts())


def reads_spread(target: AbstractTarget) -> bool:
    """Whether it would be 0 for one member."""
    return any(part._reads_spread() for part in target._parts())


def can_draw(target: AbstractTarget) -> bool:
    """Whether it is a covariance with no taper and no memory."""
    is_tapered = any(part._correlation_radius() is not None for part in target._parts())
    return not is_tapered and not start_memory(target, (2, 1), float)


def start_memory(target: AbstractTarget, shape: tuple[int, ...], dtype: DTypeLike) -> Memory:
    """What it remembers before the first cycle, for an ensemble of this shape."""
    memory: Memory = {}
    for part in target._parts():
        entries = part._start(shape, dtype)
        if shared := entries.keys() & memory.keys():
            raise ValueError(
                f"A sum takes one target of recent cycles, but two remember {min(shared)!r}."
            )
        memory |= entries
    return memory


def remember(target: AbstractTarget, ensemble: CentredEnsemble, memory: Memory) -> Memory:
    """Its entries of the memory, with this forecast in them."""
    entries = [part._remember(ensemble, memory) for part in target._parts()]
    return {name: values for entry in entries for name, values in entry.items()}


def checked_factors(
    part: AbstractTarget, ensemble: CentredEnsemble, layout: StateLayout, memory: Memory | None
) -> Array:
    factors = as_float(part._evaluate(ensemble, layout, memory)).astype(ensemble.mean.dtype)
    if factors.ndim > 2:
        raise ValueError(f"A target's factors must have at most 2 axes, but have {factors.ndim}.")
    if factors.ndim:
        _require_size(("variances", "patterns")[factors.ndim - 1], factors.shape[-1], ensemble)
    return factors


def _require_size(name: str, size: int, ensemble: CentredEnsemble) -> None:
    if size != ensemble.mean.size:
        raise ValueError(
            f"The target's {name} are for a state of {size} values, but the ensemble's has "
            f"{ensemble.mean.size}; {LAYOUT}."
        )


@final
class IdentityTarget(AbstractTarget):
    """T = I, as in the paper. It suits a state whose entries share one unit."""

    _is_unstated: bool = eqx.field(static=True)

    def __init__(self) -> None:
        self._is_unstated = False

    def factors(self, ensemble: CentredEnsemble) -> Array:
        return jnp.ones((), ensemble.mean.dtype)

    def _streams(self) -> bool:
        return True


def unstated_target() -> IdentityTarget:
    """An estimator's default: the identity on a flat array, and the diagonal on named fields."""
    target = IdentityTarget()
    object.__setattr__(target, "_is_unstated", True)
    return target


def stated(target: AbstractTarget, layout: StateLayout) -> AbstractTarget:
    """The target itself, or what a default stands for on these fields."""
    is_unstated = isinstance(target, IdentityTarget) and target._is_unstated
    return DiagonalTarget() if is_unstated and layout.is_named else target


@final
class DiagonalTarget(AbstractTarget):
    """T = diag(t), which makes shrinkage independent of each variable's units.

    The state is divided by √t, shrunk toward I, and scaled back. With no argument, t is the
    ensemble's variance at each point.

    Args:
        variance: t itself, (state,).
        groups: a label for each entry, (state,); t is then the ensemble's variance averaged over
            each group, such as each physical variable.
    """

    variance: Array | None
    groups: Array | None
    _group_count: int = eqx.field(static=True)

    def __init__(self, *, variance: Values | None = None, groups: Values | None = None) -> None:
        if variance is not None and groups is not None:
            raise ValueError("DiagonalTarget takes `variance` or `groups`, not both.")
        self.variance = as_optional_float(variance)
        if self.variance is not None and not is_traced(self.variance):
            known = np.asarray(self.variance)
            if not (np.isfinite(known) & (known >= 0)).all():
                raise ValueError("The target's variances must be finite and not negative.")
        self.groups, self._group_count = (None, 0) if groups is None else number_groups(groups)

    def factors(self, ensemble: CentredEnsemble) -> Array:
        variance = ensemble.variance() if self.variance is None else self.variance.ravel()
        _require_size("variances", variance.size, ensemble)
        if self.groups is not None:
            _require_size("groups", self.groups.size, ensemble)
            sums = jax.ops.segment_sum(variance, self.groups, self._group_count)
            counts = jnp.bincount(self.groups, length=self._group_count).astype(sums.dtype)
            variance = (sums / counts)[self.groups]
        return variance

    def _reads_spread(self) -> bool:
        return self.variance is None

    def _streams(self) -> bool:
        return self.variance is None and self.groups is None


def number_groups(labels: Values) -> tuple[Array, int]:
    """Each entry's group as a number from 0, and how many groups there are."""
    distinct, numbers = np.unique(np.ravel(labels), return_inverse=True)
    return as_array(numbers.astype(np.int32)), len(distinct)
