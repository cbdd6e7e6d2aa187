"""What a sample covariance is shrunk toward: T in B = (1 − γ) P + γ μ T, with μ = tr P / tr T."""

import abc
from typing import NamedTuple, final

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
    full_precision,
    is_traced,
    require_count,
    safe_sqrt,
)
from ..foundation.ensemble import CentredEnsemble
from ..linalg.factorize import eigh


class Correlated(NamedTuple):
    """So many of the last patterns are standard deviations, under a taper of this radius."""

    patterns: int
    radius: Array


class AbstractTarget(eqx.Module):
    """A covariance to shrink toward. A subclass defines `factors`.

    Shrinkage ignores its overall size. `EnOI` and the variational methods take it as it is.
    """

    @abc.abstractmethod
    def factors(self, ensemble: CentredEnsemble) -> Array:
        """T's diagonal, one number or (state,); or patterns aⱼ (rank, state), for T = Σ aⱼaⱼᵀ."""

    def _correlated(self) -> Correlated | None:
        return None

    def _reads_spread(self) -> bool:
        return False

    def _followed(self, ensemble: CentredEnsemble, earlier: CentredEnsemble) -> Array | None:
        """What each pattern was at an earlier time, or 0 where that is unknown; None if all are."""
        return None

    def _start(self, shape: tuple[int, ...], dtype: DTypeLike) -> dict[str, Array]:
        return {}

    def _recalling(
        self, ensemble: CentredEnsemble, memory: dict[str, Array]
    ) -> tuple["AbstractTarget", dict[str, Array]]:
        return self, {}


def require_target(target: object) -> None:
    if not isinstance(target, AbstractTarget):
        raise ValueError(
            "The target must be IdentityTarget(), DiagonalTarget(), LowRankTarget(patterns) or "
            "another subclass of AbstractTarget."
        )


def correlated_part(target: AbstractTarget | None) -> Correlated | None:
    return None if target is None else target._correlated()


def reads_spread(target: AbstractTarget) -> bool:
    """Whether it would be 0 for one member."""
    return target._reads_spread()


def can_draw(target: AbstractTarget) -> bool:
    """Whether it is a covariance with no taper and no memory."""
    return not target._correlated() and not target._start((2, 1), float)


def target_memory(target: AbstractTarget, shape: tuple[int, ...], dtype: DTypeLike) -> dict:
    return target._start(shape, dtype)


def recalling(
    target: AbstractTarget, ensemble: CentredEnsemble, memory: dict[str, Array]
) -> tuple[AbstractTarget, dict[str, Array]]:
    """The target for this cycle, and its entries of the memory for the next."""
    return target._recalling(ensemble, memory)


def followed_patterns(
    target: AbstractTarget, ensemble: CentredEnsemble, earlier: CentredEnsemble
) -> Array | None:
    return target._followed(ensemble, earlier)


def factors_of(target: AbstractTarget, ensemble: CentredEnsemble, tapered: bool = False) -> Array:
    if target._correlated() and not tapered:
        raise ValueError("A correlation target needs a radius, and the filter enkf-ls or enoi.")
    factors = as_float(target.factors(ensemble)).astype(ensemble.mean.dtype)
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

    def factors(self, ensemble: CentredEnsemble) -> Array:
        return jnp.ones((), ensemble.mean.dtype)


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
        self.groups, self._group_count = None, 0
        if groups is not None:
            labels, numbers = np.unique(np.ravel(groups), return_inverse=True)
            self.groups, self._group_count = as_array(numbers.astype(np.int32)), len(labels)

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


@final
class LowRankTarget(AbstractTarget):
    """T = Σ aⱼaⱼᵀ over patterns aⱼ that errors are expected to take.

    Args:
        patterns: (rank, state).
    """

    _modes: Float[Array, "state rank"]
    _is_climatology: bool = eqx.field(static=True)

    def __init__(self, patterns: Values) -> None:
        patterns, self._is_climatology = _finite_rows("patterns", patterns, 1), False
        # Stored by point, since local analyses read all patterns at a few points.
        self._modes = patterns.T

    @classmethod
    def from_snapshots(cls, snapshots: Values, *, rank: int | None = None) -> "LowRankTarget":
        """From the differences of consecutive snapshots (snapshots, state) of a free model run.

        Differences hold the fast, small features in which forecasts err. The snapshots' own
        anomalies are mostly slow and large ones. With `rank`, only so many leading principal
        components of the differences are kept; the cost of an analysis is in proportion.
        """
        differences = jnp.diff(_finite_rows("snapshots", snapshots, 2), axis=0)
        return cls(_leading_components(differences * len(differences) ** -0.5, rank))

    @classmethod
    def from_climatology(cls, snapshots: Values, *, rank: int | None = None) -> "LowRankTarget":
        """The covariance of the snapshots (snapshots, state) themselves, as `EnOI` usually has.

        With `rank`, only so many leading principal components are kept.
        """
        rows = _finite_rows("snapshots", snapshots, 2)
        rank = rows.shape[1] if rank is None and len(rows) > rows.shape[1] else rank
        target = cls(_leading_components((rows - rows.mean(0)) * (len(rows) - 1) ** -0.5, rank))
        object.__setattr__(target, "_is_climatology", True)
        return target

    def factors(self, ensemble: CentredEnsemble) -> Array:
        return self._modes.T

    @property
    def rank(self) -> int:
        """How many patterns there are."""
        return self._modes.shape[1]


@final
class GivenPatterns(AbstractTarget):
    """Patterns that were made elsewhere, of which the last may be `Correlated`."""

    patterns: Float[Array, "rank state"]
    count: int = eqx.field(default=0, static=True)
    correlation_radius: Array | None = None

    def factors(self, ensemble: CentredEnsemble) -> Array:
        return self.patterns

    def _correlated(self) -> Correlated | None:
        radius = self.correlation_radius
        return None if radius is None else Correlated(self.count, radius)


def is_climatology(target: LowRankTarget) -> bool:
    return target._is_climatology


@full_precision
def _leading_components(rows: Array, rank: int | None) -> Array:
    if rank is None:
        return rows
    require_count("rank", rank, 1)
    if len(rows) <= rows.shape[1]:
        return eigh(rows @ rows.T)[1][:, -rank:].T @ rows
    values, vectors = eigh(rows.T @ rows)
    return (vectors * safe_sqrt(values)).T[-rank:]


def _finite_rows(name: str, value: Values, least: int) -> Array:
    rows = as_float(value)
    if rows.ndim != 2 or len(rows) < least:
        raise ValueError(
            f"The {name} must have shape ({name}, state) with at least {least}, but have shape "
            f"{rows.shape}."
        )
    if not is_traced(rows) and not np.isfinite(rows).all():
        raise ValueError(f"The {name} hold NaN or infinity.")
    return rows
