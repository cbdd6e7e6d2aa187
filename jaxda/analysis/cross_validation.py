"""Choosing a radius by how well it predicts observations that are held back."""

import dataclasses
from typing import Any

import numpy as np

from ..files.workers import Workers
from ..observations.guards import require_some
from . import method, stages
from .plan import Plan
from .stages import Comparison, Survey

_FOLDS = 5
# The search doubles or halves the radius until it has tried so many, and then refines twice.
_MOST_COARSE_RADII = 7
# Fewer folds are scored once they hold back this many observations.
_ENOUGH_HELD = 8000
# In units of the observations' spacing: the side of a block that is held back; the first radius.
_BLOCK_SIDE, _FIRST_RADIUS = 2, 4
# The spacing is the distance to the third nearest neighbour, in a sample of about so many places.
_SAMPLED_PLACES = 5000


def cross_validate(
    plan: Plan, survey: Survey, comparison: Comparison, workers: Workers
) -> dict[str, Any]:
    """Blocks span the whole depth and a few neighbours, whose errors may be shared."""
    require_some(comparison.rows)
    if plan.streamed is None:
        raise ValueError("--cross-validate needs a built-in filter, with no --patch.")
    given_radius = method.horizontal_radius(plan.streamed)
    observed, values = comparison.observed, comparison.assimilated
    is_used = ~np.isnan(values)
    places = observed.places[:, : observed.cells.places.shape[1]]
    spacing = _spacing(places[is_used])
    fold = _folds(places, _BLOCK_SIDE * spacing)
    fold_count = min(_FOLDS, int(np.ceil(_ENOUGH_HELD * _FOLDS / is_used.sum())))
    is_held = is_used & (fold < fold_count)
    dtype, radii = stages.arithmetic_dtype(plan, comparison), plan.options.radii
    quick_options = dataclasses.replace(plan.options, stride=1, likelihood=False)
    scores: dict[float, dict[str, Any]] = {}

    def score(radius: float) -> None:
        trial = stages.with_radius(dataclasses.replace(plan, options=quick_options), radius)
        misses = np.zeros(len(values))
        for number in range(fold_count):
            others = np.where(fold == number, np.nan, values)
            solved = stages.solve_streamed(trial, survey, comparison, others, dtype)
            withheld = np.flatnonzero(is_used & (fold == number))
            points = observed.as_points(withheld)
            solved.correct(points)
            misses[withheld] = values[withheld] - points.members[:, 0].mean(0)
        scores[radius] = _scores(misses, is_held, comparison)
        workers.show(len(scores) / (len(radii) or _MOST_COARSE_RADII))

    def best() -> float:
        return min(scores, key=lambda radius: scores[radius]["score"])

    with workers.stage("cross-validate"):
        start = given_radius
        if not np.isfinite(start):
            start = float(f"{_FIRST_RADIUS * spacing:.2g}")
        for radius in radii or (start / 2, start, start * 2):
            score(radius)
        if not radii:
            while len(scores) < _MOST_COARSE_RADII and best() in (min(scores), max(scores)):
                score(best() * (2 if best() == max(scores) else 0.5))
            for radius in [float(f"{best() * 2**power:.3g}") for power in (-0.5, 0.5)]:
                score(radius)
    return {
        "best_radius": best(),
        "held_back": int(is_held.sum()),
        "block": _BLOCK_SIDE * spacing,
        "forecast": _scores(values - comparison.mean, is_held, comparison),
        "radii": [{"radius": radius} | scores[radius] for radius in sorted(scores)],
    }


def _spacing(places: np.ndarray) -> float:
    from scipy.spatial import KDTree

    distinct = np.unique(places.round(6), axis=0)
    if len(distinct) < 2 * _FOLDS:
        raise ValueError(f"--cross-validate needs observations at {2 * _FOLDS} places or more.")
    sample = distinct[:: 1 + len(distinct) // _SAMPLED_PLACES]
    return float(np.median(KDTree(distinct).query(sample, 4)[0][:, -1]))


def _folds(places: np.ndarray, side: float) -> np.ndarray:
    """Each observation's fold, which the others in its block share."""
    blocks = np.unique(np.floor(places / side), axis=0, return_inverse=True)[1].ravel()
    return (np.random.default_rng(0).permutation(blocks.max() + 1) % _FOLDS)[blocks]


def _scores(misses: np.ndarray, is_held: np.ndarray, comparison: Comparison) -> dict[str, Any]:
    kinds = comparison.rows.kind[comparison.observed.rows]
    by_type = {
        comparison.rows.types[kind]: float(np.sqrt(np.mean(misses[is_held & (kinds == kind)] ** 2)))
        for kind in np.unique(kinds[is_held])
    }
    return {
        "score": float(np.sqrt(np.mean((misses / comparison.std)[is_held] ** 2))),
        "rms": by_type,
    }
