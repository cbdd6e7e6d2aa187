"""Targets made from the ensemble itself, which need no free run."""

from collections.abc import Sequence
from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, DTypeLike, Float

from ..foundation.arrays import (
    Values,
    as_array,
    as_float,
    require_count,
    require_range,
    safe_reciprocal,
    safe_sqrt,
)
from ..foundation.ensemble import CentredEnsemble
from ..localization.geometry import AbstractGeometry
from ..localization.lattice import Lattice, lattice_of
from .targets import AbstractTarget, Correlated, factors_of, require_target

Memory = dict[str, Array]
SHIFTS = 2.5, 6.0


class _AbstractOfSpread(AbstractTarget):
    def _reads_spread(self) -> bool:
        return True


@final
class ShiftedTarget(_AbstractOfSpread):
    """Copies of the anomalies, moved both ways along each axis (Buehner and Charron 2007).

    Args:
        geometry: a `Line`, `Ring` or `Grid`.
        shift: how far, in grid points, which need not be whole; or several such distances.
    """

    shift: Array
    _lattice: Lattice = eqx.field(static=True)

    def __init__(self, geometry: AbstractGeometry, shift: Values = SHIFTS) -> None:
        self._lattice, self.shift = lattice_of(geometry, "A shifted target"), as_float(shift)
        require_range("shift", self.shift, 0)
        if self.shift.ndim > 1 or not self.shift.size:
            raise ValueError("The shift must be one distance, or a list of them.")

    def factors(self, ensemble: CentredEnsemble) -> Array:
        each = (self._lattice.around(ensemble.anomalies, own) for own in self.shift.ravel())
        copies = [copy for own in each for copy in own]
        return jnp.concatenate(copies) * (len(copies) * (ensemble.count - 1)) ** -0.5

    def _followed(self, ensemble: CentredEnsemble, earlier: CentredEnsemble) -> Array:
        return self.factors(earlier)


@final
class RecentTarget(_AbstractOfSpread):
    """The forecast anomalies of recent cycles, which the run remembers.

    Args:
        cycles: how many are kept.
        decay: each has this times the weight of the one after it.
        every: one is kept for each so many cycles.
    """

    decay: Array
    cycles: int = eqx.field(static=True)
    every: int = eqx.field(static=True)
    _anomalies: Float[Array, "cycles members state"] | None

    def __init__(self, cycles: int = 8, decay: Values = 0.9, *, every: int = 4) -> None:
        require_count("cycles", cycles, 1)
        require_count("every", every, 1)
        self.cycles, self.every, self.decay, self._anomalies = cycles, every, as_float(decay), None
        require_range("decay", self.decay, 0, 1)

    def factors(self, ensemble: CentredEnsemble) -> Array:
        if self._anomalies is None:
            raise ValueError("A target of recent cycles needs a filter's memory, in `assimilate`.")
        weights = jnp.cumprod(jnp.full(self.cycles, self.decay).at[0].set(1))
        weights = safe_sqrt(weights / weights.sum() / (ensemble.count - 1))
        return (weights[:, None, None] * self._anomalies).reshape(-1, ensemble.mean.size)

    def _start(self, shape: tuple[int, ...], dtype: DTypeLike) -> Memory:
        return {
            "recent": jnp.zeros((self.cycles, *shape), dtype),
            "recent_age": jnp.zeros((), dtype),
        }

    def _recalling(
        self, ensemble: CentredEnsemble, memory: Memory
    ) -> tuple[AbstractTarget, Memory]:
        recent, age = memory["recent"], memory["recent_age"]
        newer = jnp.where(
            age == 0, jnp.concatenate([ensemble.anomalies[None], recent[:-1]]), recent
        )
        target = eqx.tree_at(lambda t: t._anomalies, self, newer, is_leaf=lambda x: x is None)
        return target, {"recent": newer, "recent_age": (age + 1) % self.every}


@final
class CorrelationTarget(_AbstractOfSpread):
    """T = σ C σ, for the members' spread σ and the localization's taper C at a radius of its own.

    It is for `LocalShrinkageEnKF` and a localized `EnOI`.

    Args:
        radius: of the correlation, in the geometry's units.
        groups: a label for each entry, (state,), such as its variable. Groups are uncorrelated.
    """

    correlation_radius: Array
    _groups: Array | None
    _count: int = eqx.field(static=True)

    def __init__(self, radius: Values, *, groups: Values | None = None) -> None:
        self.correlation_radius, self._groups, self._count = as_float(radius), None, 1
        require_range("correlation radius", self.correlation_radius, 0)
        if groups is not None:
            labels, numbers = np.unique(np.ravel(groups), return_inverse=True)
            self._groups, self._count = as_array(numbers.astype(np.int32)), len(labels)

    def factors(self, ensemble: CentredEnsemble) -> Array:
        spread = safe_sqrt(ensemble.variance())[None]
        if self._groups is None:
            return spread
        if self._groups.size != spread.size:
            raise ValueError(f"There are {self._groups.size} labels for {spread.size} values.")
        return spread * (self._groups == jnp.arange(self._count)[:, None])

    def _correlated(self) -> Correlated:
        return Correlated(self._count, self.correlation_radius)


@final
class SumTarget(AbstractTarget):
    """A weighted sum of targets of patterns, each scaled to the trace of the first.

    Args:
        targets: at most one may be a `CorrelationTarget`, and it comes last.
        mixture: their weights, which are divided by their sum; equal by default.
    """

    targets: tuple[AbstractTarget, ...]
    mixture: Array

    def __init__(self, targets: Sequence[AbstractTarget], mixture: Values | None = None) -> None:
        self.targets = tuple(targets)
        self.mixture = as_float(np.ones(len(targets)) if mixture is None else mixture)
        for target in self.targets:
            require_target(target)
        if not self.targets or self.mixture.shape != (len(self.targets),):
            raise ValueError(f"The mixture needs a weight for each of {len(self.targets)} targets.")
        require_range("weights of the mixture", self.mixture, 0)
        if any(target._correlated() for target in self.targets[:-1]):
            raise ValueError("A sum takes one correlation target, as its last.")
        if sum(bool(target._start((2, 1), float)) for target in self.targets) > 1:
            raise ValueError("A sum takes one target of recent cycles.")

    def factors(self, ensemble: CentredEnsemble) -> Array:
        return self._joined(ensemble, None)

    def _followed(self, ensemble: CentredEnsemble, earlier: CentredEnsemble) -> Array:
        return self._joined(ensemble, earlier)

    def _joined(self, ensemble: CentredEnsemble, earlier: CentredEnsemble | None) -> Array:
        parts = [factors_of(target, ensemble, tapered=True) for target in self.targets]
        if any(part.ndim < 2 for part in parts):
            raise ValueError("A sum takes targets of patterns, and not diagonal ones.")
        scales = mixed(self.mixture, jnp.stack([(part**2).sum() for part in parts]))
        if earlier is not None:
            known = (target._followed(ensemble, earlier) for target in self.targets)
            parts = [0 * now if x is None else x for now, x in zip(parts, known, strict=True)]
        return jnp.concatenate([scale * part for scale, part in zip(scales, parts, strict=True)])

    def _correlated(self) -> Correlated | None:
        return self.targets[-1]._correlated()

    def _reads_spread(self) -> bool:
        return any(target._reads_spread() for target in self.targets)

    def _start(self, shape: tuple[int, ...], dtype: DTypeLike) -> Memory:
        return {k: v for target in self.targets for k, v in target._start(shape, dtype).items()}

    def _recalling(
        self, ensemble: CentredEnsemble, memory: Memory
    ) -> tuple[AbstractTarget, Memory]:
        targets, memories = zip(
            *(t._recalling(ensemble, memory) for t in self.targets), strict=True
        )
        newer = {name: value for own in memories for name, value in own.items()}
        return eqx.tree_at(lambda t: t.targets, self, targets), newer


def mixed(mixture: Values, traces: Values) -> Array:
    """What each part's patterns are multiplied by."""
    mixture, traces = as_float(mixture), as_float(traces)
    return safe_sqrt(mixture / mixture.sum() * traces[0] * safe_reciprocal(traces))
