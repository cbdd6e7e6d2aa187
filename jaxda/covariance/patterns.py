"""Patterns that are made a window at a time, so that one definition serves arrays and files."""

import abc

import jax.numpy as jnp
from jaxtyping import Array, DTypeLike, Float

from ..foundation.ensemble import CentredEnsemble
from ..localization.layout import FieldWindow, StateLayout
from .targets import AbstractTarget, Memory


class AbstractPatterns(AbstractTarget):
    """The patterns E of a covariance term EEᵀ, made from the forecast near each cell.

    A subclass defines `patterns`; `halo` if that reads neighbouring cells; and `start` and
    `remember` if it keeps anything between cycles. It then works as a shrinkage target, in a
    `SumTarget` and in a `Term`, on arrays, datasets and files of any size.
    """

    @abc.abstractmethod
    def patterns(self, window: FieldWindow) -> Float[Array, "rank levels *plane"]:
        """The patterns on one window of one field, in the field's units.

        A state in memory is one window for each field. Files are cut into many, each with a margin
        of `halo` cells that is dropped afterwards. So the result at a cell may depend only on the
        cells within `halo` of it, and must reach them with `window.moved`, which knows the
        field's edges and land. Moves may follow one another, and the halo is then their sum.

        Row j of every field belongs to the same pattern, which is how a term couples variables.
        Return the same number of rows for every field. What is returned on land is ignored.

        Args:
            window: the forecast on the field's grid.

        Returns:
            (rank, levels, *horizontal axes). For example, the anomalies' differences along the
            last axis are `window.moved(window.anomalies, window.axis_count - 1, 1) -
            window.anomalies`, with a halo of 1.
        """

    def halo(self) -> int:
        """How many cells away, along a horizontal axis, `patterns` reads."""
        return 0

    def start(self, shape: tuple[int, ...], dtype: DTypeLike) -> Memory:
        """What is remembered before the first cycle, for an ensemble (members, state).

        Each entry is one number, or an array whose last axis is the state's.
        """
        return {}

    def remember(self, forecast: CentredEnsemble, memory: Memory) -> Memory:
        """Its own entries of the memory once this forecast is in it, as `patterns` then gets them.

        It must treat every state point on its own, and one number must not depend on the forecast.
        """
        return {}

    def factors(self, ensemble: CentredEnsemble) -> Array:
        return self._evaluate(ensemble, StateLayout.single(ensemble.mean.shape), None)

    def _evaluate(
        self, ensemble: CentredEnsemble, layout: StateLayout, memory: Memory | None
    ) -> Array:
        entries = self.start((2, 1), float).keys()
        if entries and memory is None:
            raise ValueError("A target of recent cycles needs a filter's memory, in `assimilate`.")
        layout = self._layout() or layout
        windows = layout.windows(ensemble, {name: (memory or {})[name] for name in entries})
        patterns = [checked_patterns(self, window) for window in windows]
        require_one_rank({w.name: len(x) for w, x in zip(windows, patterns, strict=True)})
        return jnp.hstack([f.off_grid(x) for f, x in zip(layout.fields, patterns, strict=True)])

    def _reads_spread(self) -> bool:
        return True

    def _streams(self) -> bool:
        return True

    def _start(self, shape: tuple[int, ...], dtype: DTypeLike) -> Memory:
        return self.start(shape, dtype)

    def _remember(self, ensemble: CentredEnsemble, memory: Memory) -> Memory:
        return self.remember(ensemble, memory)


def checked_patterns(part: AbstractPatterns, window: FieldWindow) -> Array:
    patterns = jnp.asarray(part.patterns(window), window.mean.dtype)
    if patterns.shape[1:] != window.mean.shape:
        raise ValueError(
            f"{type(part).__name__}.patterns gave shape {patterns.shape} for {window.name}, but "
            f"must give (rank, {', '.join(map(str, window.mean.shape))})."
        )
    return patterns


def require_one_rank(ranks: dict[str, object]) -> None:
    if len(set(ranks.values())) > 1:
        listed = ", ".join(f"{name} {rank}" for name, rank in ranks.items())
        raise ValueError(
            f"Every field needs the same number of patterns, but they have: {listed}. Shifted "
            "copies need fields with the same number of horizontal axes."
        )
