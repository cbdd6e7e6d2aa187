"""A global atmosphere, observed by 200 stations. It shows how to bring a model of your own.

1. The model advances a dictionary of named fields (`held_suarez.advance`).
2. An xarray Dataset says where those fields are, and in what units (`held_suarez.as_dataset`).
   jaxda reads it as a `StateSpace`, which is also the geometry for localization.
3. The observations are rows of a table.
"""

import functools
from importlib.metadata import version

import jax
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import PRNGKeyArray

from ..analysis.flat_observation import as_observation
from ..cycle.problem import Problem
from ..models.stepped import SteppedModel
from ..state.model import FieldModel
from ..state.space import StateSpace
from . import held_suarez
from .atmosphere_settings import FILTER_SETTINGS
from .experiment import Experiment, Settings
from .problem import twin
from .spinup import Arrays, cached, with_progress

STATIONS = 200
# The standard deviation of each variable's observation error, in its own units.
ERRORS = {"u": 1.0, "v": 1.0, "T": 1.0, "ps": 100.0}

# One free run gives the first members, and then the truths' starts. These are its days.
MEMBER_DAYS = range(155, 355, 5)
# Each truth starts one whole experiment after the last, so that none overlaps another.
TRUTH_DAYS = range(370, 610, 30)
_CYCLES_PER_DAY = round(86_400 / held_suarez.SECONDS)
_FIRST_PRESSURE_NOISE = 100.0  # Pa


def atmosphere() -> Experiment:
    template = held_suarez.as_dataset(held_suarez.at_rest())
    space = StateSpace.from_dataset(template)
    return Experiment(
        name="atmosphere",
        model=FieldModel(SteppedModel(held_suarez.advance, held_suarez.SECONDS, steps=1), space),
        geometry=space,
        scored_field="u",
        problem=functools.partial(_problem, space, stations(template)),
        defaults={"filter": "enkf-ls", "members": 5, "cycles": 120, "precision": "float32"},
        burn_in=60,
        filters=FILTER_SETTINGS,
        compared=("enkf-ls", "denkf", "letkf", "denkf:10", "letkf:10"),
        seeds=2,
        tuning={"steps": 40, "window": 2},
        # Windows so short cannot see the spread decay, so they would tune the relaxation away.
        tuned_leaves=("radius", "shrinkage"),
    )


def stations(template: xr.Dataset) -> pd.DataFrame:
    """A row for each value that is observed in a cycle. The values are left to the twin."""
    random = np.random.default_rng(0)
    # The sine of the latitude is uniform over the area of a sphere.
    latitudes = np.degrees(np.arcsin(random.uniform(-1, 1, STATIONS)))
    # The grid stops short of the poles.
    latitudes = latitudes.clip(float(template.lat.min()), float(template.lat.max()))
    sites = pd.DataFrame({"lat": latitudes, "lon": random.uniform(0, 360, STATIONS)})
    soundings = [
        sites.assign(variable=name, level=sigma, std=ERRORS[name])
        for name in ("u", "v", "T")
        for sigma in template.sigma.values
    ]
    barometers = sites.assign(variable="ps", std=ERRORS["ps"])
    return pd.concat([*soundings, barometers], ignore_index=True).assign(value=np.nan)


def _problem(
    space: StateSpace, table: pd.DataFrame, model: FieldModel, settings: Settings, key: PRNGKeyArray
) -> Problem:
    if settings.members > len(MEMBER_DAYS):
        raise ValueError(
            f"The atmosphere has {len(MEMBER_DAYS)} states to draw members from, so it cannot have "
            f"{settings.members} members."
        )
    member_key, noise_key = jax.random.split(key)
    member_days = jax.random.permutation(member_key, np.array(MEMBER_DAYS))[: settings.members]
    truth_day = TRUTH_DAYS[settings.seed % len(TRUTH_DAYS)]
    states = free_run()
    network = as_observation(space, table)
    return twin(
        model,
        space.flatten(states[truth_day]),
        np.stack([space.flatten(states[day]) for day in member_days.tolist()]),
        network.operator,
        network.noise,
        times=held_suarez.SECONDS * np.arange(1, settings.cycles + 1),
        key=noise_key,
    )


@functools.cache
def free_run() -> dict[int, Arrays]:
    """The fields on each of `MEMBER_DAYS` and `TRUTH_DAYS`, by day."""
    days = [*MEMBER_DAYS, *TRUTH_DAYS]

    def integrate() -> Arrays:
        advance = jax.jit(held_suarez.advance)
        fields = held_suarez.at_rest(_FIRST_PRESSURE_NOISE)
        kept = []
        message = f"Spinning up the atmosphere, once: {max(days)} days."
        for day in with_progress(range(1, max(days) + 1), message):
            for _ in range(_CYCLES_PER_DAY):
                fields = jax.block_until_ready(advance(fields))
            if day in days:
                kept.append(fields)
        return jax.tree.map(lambda *values: np.stack(values), *kept)

    recipe = version("dinosaur"), held_suarez.RECIPE, _FIRST_PRESSURE_NOISE, days
    series = cached("atmosphere", recipe, integrate)
    return {
        day: {name: values[row] for name, values in series.items()} for row, day in enumerate(days)
    }
