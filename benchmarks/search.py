"""The one search that tunes every filter of a comparison, so that all get the same effort."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .harness import Bench

# Every filter loses seed 9 at times in its first cycles, which says nothing of its settings.
TUNING_SEEDS, TRIALS = (8, 10), 6


def _stepped(name: str, value: float, direction: int) -> float:
    if name == "inflation":
        return round(1 + (value - 1) * 1.7**direction, 4)
    return round(value * (1.7 if name == "scale" else 1.3) ** direction, 4)


def tuned(
    bench: Bench,
    experiment: str,
    filter: str,
    start: Mapping[str, float],
    cycles: int,
    **fixed: Any,
) -> dict[str, Any]:
    """The best of `TRIALS` settings on the tuning seeds, each a step from the best so far."""

    def score(settings: Mapping[str, float]) -> float:
        runs = bench.runs(experiment, filter, TUNING_SEEDS, cycles=cycles, **settings, **fixed)
        return float(np.mean([run["rmse"] or 100 for run in runs]))

    tried = [(score(start), dict(start))]
    moves = [(name, direction) for direction in (-1, 1) for name in start]
    while len(tried) < (1 if bench.quick else TRIALS):
        least, best = min(tried, key=lambda trial: trial[0])
        steps = [
            (move, best | {move[0]: _stepped(move[0], best[move[0]], move[1])}) for move in moves
        ]
        fresh = [step for step in steps if not any(_close(step[1], old) for _, old in tried)]
        if not fresh:
            break
        move, settings = fresh[0]
        tried.append((score(settings), settings))
        # A move that helped is tried again; one that did not goes last.
        moves.remove(move)
        moves.insert(0 if tried[-1][0] < least else len(moves), move)
    return min(tried, key=lambda trial: trial[0])[1] | fixed


def _close(first: Mapping[str, float], second: Mapping[str, float]) -> bool:
    return all(np.isclose(first[name], second[name], rtol=1e-3) for name in first)
