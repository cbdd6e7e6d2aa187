"""What a sample covariance is shrunk toward: T in B = (1 − γ) P + γ μ T, with μ = tr P / tr T."""

import abc
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..foundation.arrays import (
    LAYOUT,
    as_array,
    as_float,
    as_optional_float,
    full_precision,
    is_traced,
    require_count,
)
from ..foundation.ensemble import CentredEnsemble
from ..linalg.factorize import eigh


class AbstractTarget(eqx.Module):
    """A covariance to shrink toward. A subclass defines `factors`; its overall size is ignored."""

    @abc.abstractmethod
    def factors(self, ensemble: CentredEnsemble) -> Array:
        """T's diagonal, one number or (state,); or patterns aⱼ (rank, state), for T = Σ aⱼaⱼᵀ."""


def factors_of(target: AbstractTarget, ensemble: CentredEnsemble) -> Array:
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

    def __init__(self, *, variance: Any = None, groups: Any = None) -> None:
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


@final
class LowRankTarget(AbstractTarget):
    """T = Σ aⱼaⱼᵀ over patterns aⱼ that errors are expected to take. Its overall size is ignored.

    Args:
        patterns: (rank, state).
    """

    _modes: Float[Array, "state rank"]

    def __init__(self, patterns: Any) -> None:
        patterns = _finite_rows("patterns", patterns, 1)
        # Stored by point, since local analyses read all patterns at a few points.
        self._modes = patterns.T

    @classmethod
    def from_snapshots(cls, snapshots: Any, *, rank: int | None = None) -> "LowRankTarget":
        """From the differences of consecutive snapshots (snapshots, state) of a free model run.

        Differences hold the fast, small features in which forecasts err. The snapshots' own
        anomalies are mostly slow and large ones. With `rank`, only so many leading principal
        components of the differences are kept; the cost of an analysis is in proportion.
        """
        differences = jnp.diff(_finite_rows("snapshots", snapshots, 2), axis=0)
        if rank is None:
            return cls(differences)
        require_count("rank", rank, 1)
        return cls(_leading_components(differences, rank))

    def factors(self, ensemble: CentredEnsemble) -> Array:
        return self._modes.T

    @property
    def rank(self) -> int:
        """How many patterns there are."""
        return self._modes.shape[1]


@full_precision
def _leading_components(rows: Array, rank: int) -> Array:
    return eigh(rows @ rows.T)[1][:, -rank:].T @ rows


def _finite_rows(name: str, value: Any, least: int) -> Array:
    rows = as_float(value)
    if rows.ndim != 2 or len(rows) < least:
        raise ValueError(
            f"The {name} must have shape ({name}, state) with at least {least}, but have shape "
            f"{rows.shape}."
        )
    if not is_traced(rows) and not np.isfinite(rows).all():
        raise ValueError(f"The {name} hold NaN or infinity.")
    return rows
