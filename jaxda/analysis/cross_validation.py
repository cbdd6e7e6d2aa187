"""Choosing a radius by how well it predicts observations that are held back."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..observations.guards import require_some
from .run import Analysis
from .solve import at_observations

_FOLDS, _MOST_RADII, _ENOUGH_HELD = 5, 9, 8000


def _spacing(places: np.ndarray) -> float:
    from scipy.spatial import KDTree

    distinct = np.unique(places.round(6), axis=0)
    if len(distinct) < 2 * _FOLDS:
        raise ValueError(f"--cross-validate needs observations at {2 * _FOLDS} places or more.")
    return float(
        np.median(KDTree(distinct).query(distinct[:: 1 + len(distinct) // 5000], 4)[0][:, -1])
    )


def cross_validate(analysis: Analysis, radii: Sequence[float] = ()) -> dict[str, Any]:
    """Blocks span the whole depth and a few neighbours, whose errors may be shared."""
    require_some(analysis.rows)
    if not analysis.method.streams(analysis.options):
        raise ValueError("--cross-validate needs a filter by name, with no --patch.")
    observed, targets, rows = analysis.observed, analysis.targets, analysis.rows
    used = ~np.isnan(targets)
    places = observed.places[:, : observed.cells.places.shape[1]]
    spacing = _spacing(places[used])
    blocks = np.unique(np.floor(places / (2 * spacing)), axis=0, return_inverse=True)[1].ravel()
    fold = (np.random.default_rng(0).permutation(blocks.max() + 1) % _FOLDS)[blocks]
    folds = range(min(_FOLDS, int(np.ceil(_ENOUGH_HELD * _FOLDS / used.sum()))))
    held = used & (fold < len(folds))
    std, kinds, found = rows.std[observed.rows], rows.kind[observed.rows], {}

    def scores(misses: np.ndarray) -> dict[str, Any]:
        each = {
            rows.types[k]: float(np.sqrt(np.mean(misses[held & (kinds == k)] ** 2)))
            for k in np.unique(kinds[held])
        }
        return {"score": float(np.sqrt(np.mean((misses / std)[held] ** 2))), "rms": each}

    def trial(radius: float) -> None:
        misses = np.zeros(len(targets))
        for number in folds:
            own = np.flatnonzero(used & (fold == number))
            batches = analysis.batches(
                np.where(fold == number, np.nan, targets), analysis.dtype, radius
            )
            block = at_observations(observed, own, observed.values)
            analysis.solver(batches, 1, False).corrector(block)
            misses[own] = targets[own] - block.members[:, 0].mean(0)
        found[radius] = scores(misses)
        analysis.workers.show(len(found) / max(len(radii), 6))

    def best() -> float:
        return min(found, key=lambda radius: found[radius]["score"])

    with analysis.workers.stage("cross-validate"):
        given = analysis.method.radius
        start = given if given is not None and np.isfinite(given) else float(f"{4 * spacing:.2g}")
        for radius in radii or (start / 2, start, start * 2):
            trial(radius)
        while not radii and len(found) < _MOST_RADII - 2 and best() in (min(found), max(found)):
            trial(best() * (2 if best() == max(found) else 0.5))
        for radius in [] if radii else [float(f"{best() * 2**power:.3g}") for power in (-0.5, 0.5)]:
            trial(radius)
    return {
        "best_radius": best(),
        "held_back": int(held.sum()),
        "block": 2 * spacing,
        "forecast": scores(targets - analysis.mean),
        "radii": [{"radius": radius} | found[radius] for radius in sorted(found)],
    }
