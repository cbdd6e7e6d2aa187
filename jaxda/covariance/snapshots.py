"""Patterns that are given, or taken from a free run of the model."""

from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..foundation.arrays import (
    Values,
    as_float,
    full_precision,
    is_traced,
    require_count,
    safe_reciprocal,
    safe_sqrt,
)
from ..foundation.ensemble import CentredEnsemble
from ..linalg.factorize import eigh
from ..localization.geometry import AbstractGeometry
from ..localization.layout import FieldWindow
from .patterns import AbstractPatterns
from .targets import AbstractTarget


@final
class LowRankTarget(AbstractTarget):
    """T = Σ aⱼaⱼᵀ over patterns aⱼ that errors are expected to take.

    Args:
        patterns: (rank, state).
    """

    _modes: Float[Array, "state rank"]
    _is_climatology: bool = eqx.field(static=True)

    def __init__(self, patterns: Values) -> None:
        # Stored by point, since local analyses read all patterns at a few points.
        self._modes = _finite_rows("patterns", patterns, 1).T
        self._is_climatology = False

    @classmethod
    def from_snapshots(
        cls, snapshots: Values, *, rank: int | None = None, space: AbstractGeometry | None = None
    ) -> "LowRankTarget":
        """From the differences of consecutive snapshots (snapshots, state) of a free model run.

        Differences hold the fast, small features in which forecasts err. The snapshots' own
        anomalies are mostly slow and large ones. With `rank`, only so many leading principal
        components of the differences are kept; the cost of an analysis is in proportion. Give
        the `StateSpace` as `space`, and those components do not depend on the variables' units.
        """
        patterns = snapshot_patterns(_finite_rows("snapshots", snapshots, 2), False)
        return cls(_leading_components(patterns, rank, space))

    @classmethod
    def from_climatology(
        cls, snapshots: Values, *, rank: int | None = None, space: AbstractGeometry | None = None
    ) -> "LowRankTarget":
        """The covariance of the snapshots (snapshots, state) themselves, as `EnOI` usually has.

        `rank` and `space` are as for `from_snapshots`.
        """
        patterns = snapshot_patterns(_finite_rows("snapshots", snapshots, 2), True)
        count, size = patterns.shape
        if rank is None and count > size and not _is_named(space):
            rank = size
        target = cls(_leading_components(patterns, rank, space))
        object.__setattr__(target, "_is_climatology", True)
        return target

    def factors(self, ensemble: CentredEnsemble) -> Array:
        return self._modes.T

    def _streams(self) -> bool:
        return True

    @property
    def rank(self) -> int:
        """How many patterns there are."""
        return self._modes.shape[1]


def is_climatology(target: LowRankTarget) -> bool:
    return target._is_climatology


def patterns_of(target: LowRankTarget) -> Float[Array, "rank state"]:
    return target._modes.T


@final
class StoredPatterns(AbstractPatterns):
    """A `LowRankTarget` whose rows stay outside the kernel, and arrive with each window."""

    entry: str = eqx.field(static=True)  # of the window's memory
    # None if the rows are the patterns; else they are snapshots, and this says of which kind.
    is_climatology: bool | None = eqx.field(default=None, static=True)
    combinations: Float[Array, "rank patterns"] | None = None

    def patterns(self, window: FieldWindow) -> Array:
        rows = window.memory[self.entry]
        if self.is_climatology is not None:
            rows = snapshot_patterns(rows, self.is_climatology)
        if self.combinations is None:
            return rows
        return jnp.tensordot(self.combinations.astype(rows.dtype), rows, 1)

    def _reads_spread(self) -> bool:
        return False


def snapshot_patterns(snapshots: Float[Array, "snapshots ..."], is_climatology: bool) -> Array:
    """The snapshots' anomalies, or else their differences, scaled to give a covariance."""
    scale = (len(snapshots) - 1) ** -0.5
    if not is_climatology:
        return scale * jnp.diff(snapshots, axis=0)
    # Taking one snapshot away first keeps the digits of a small variation about a large value.
    departures = snapshots - snapshots[0]
    return scale * (departures - departures.mean(0))


@full_precision
def leading_combinations(
    grams: Float[Array, "fields patterns patterns"], sizes: Values, rank: int
) -> Float[Array, "rank patterns"]:
    """Those that give the leading principal components, once each field has unit variance."""
    require_count("rank", rank, 1)
    weights = jnp.asarray(sizes, grams.dtype) * safe_reciprocal(jnp.trace(grams, 0, 1, 2))
    gram = grams[0] if len(grams) == 1 else jnp.tensordot(weights, grams, 1)
    return eigh(gram)[1][:, -rank:].T


def _is_named(space: AbstractGeometry | None) -> bool:
    return space is not None and space.layout.is_named


@full_precision
def _leading_components(rows: Array, rank: int | None, space: AbstractGeometry | None) -> Array:
    if rank is None:
        return rows
    require_count("rank", rank, 1)
    if len(rows) > rows.shape[1] and not _is_named(space):
        values, vectors = eigh(rows.T @ rows)
        return (vectors * safe_sqrt(values)).T[-rank:]
    spans = space.layout.spans.values() if space and _is_named(space) else [slice(None)]
    fields = [rows[:, span] for span in spans]
    grams = jnp.stack([field @ field.T for field in fields])
    return leading_combinations(grams, [field.shape[1] for field in fields], rank) @ rows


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
