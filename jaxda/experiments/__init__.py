"""Twin experiments: the named ones, a user's own, and their runs."""

import functools
import importlib.util
from collections.abc import Callable

from ..cycle.problem import Problem
from ..foundation.names import choose
from .experiment import Experiment, Settings
from .kuramoto import kuramoto
from .lorenz import (
    lorenz63,
    lorenz63_anderson,
    lorenz96,
    lorenz96_every_4,
    lorenz96_every_12,
    lorenz96_spantini,
    lorenz96_sparse,
)
from .ocean import ocean, ocean_model_error, ocean_tuned
from .paper import paper
from .problem import twin
from .record import Run
from .runner import run, run_seeds

__all__ = ["NAMES", "Experiment", "Problem", "Run", "Settings", "named", "run", "run_seeds", "twin"]


def _atmosphere() -> Experiment:
    if importlib.util.find_spec("dinosaur") is None:
        raise ModuleNotFoundError(
            "The experiment atmosphere needs the model Dinosaur, which is not installed. Install "
            'the optional extra "jaxda[atmosphere]", or run: pip install dinosaur',
            name="dinosaur",
        )
    # Dinosaur and xarray take seconds to import, so they wait until they are needed.
    from .atmosphere import atmosphere

    return atmosphere()


_NAMED: dict[str, Callable[[], Experiment]] = {
    **{f"qg{points}": functools.partial(paper, points) for points in (33, 65, 129)},
    "ocean": ocean,
    "ocean-tuned": ocean_tuned,
    "ocean-model-error": ocean_model_error,
    "lorenz96": lorenz96,
    "lorenz63": lorenz63,
    "lorenz63-anderson": lorenz63_anderson,
    "lorenz96-every-4": lorenz96_every_4,
    "lorenz96-every-12": lorenz96_every_12,
    "lorenz96-spantini": lorenz96_spantini,
    "lorenz96-sparse": lorenz96_sparse,
    "kuramoto": kuramoto,
    "atmosphere": _atmosphere,
}
NAMES = tuple(_NAMED)


def named(name: str) -> Experiment:
    """One of `NAMES`, such as "qg33", "ocean" or "lorenz96"."""
    return choose("experiment", name, _NAMED)()
