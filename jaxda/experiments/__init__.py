"""Twin experiments: the named ones, a user's own, and their runs."""

import functools
from collections.abc import Callable

from ..cycle.problem import Problem
from ..foundation.names import choose
from .experiment import Experiment, Settings
from .lorenz import lorenz63, lorenz96
from .ocean import ocean, ocean_model_error
from .paper import paper
from .problem import twin
from .record import Run
from .runner import run, run_seeds

__all__ = ["NAMES", "Experiment", "Problem", "Run", "Settings", "named", "run", "run_seeds", "twin"]

_NAMED: dict[str, Callable[[], Experiment]] = {
    **{f"qg{points}": functools.partial(paper, points) for points in (33, 65, 129)},
    "ocean": ocean,
    "ocean-model-error": ocean_model_error,
    "lorenz96": lorenz96,
    "lorenz63": lorenz63,
}
NAMES = tuple(_NAMED)


def named(name: str) -> Experiment:
    """One of `NAMES`, such as "qg33", "ocean" or "lorenz96"."""
    return choose("experiment", name, _NAMED)()
