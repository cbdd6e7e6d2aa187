"""An experiment: a model, a way to make its data, and good settings for each filter."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
from jaxtyping import PRNGKeyArray

from ..cycle.problem import Problem
from ..filters.base import AbstractFilter
from ..foundation.arrays import cast, require_count, usual_precision
from ..foundation.memory import require_memory
from ..foundation.names import choose
from ..localization.geometry import AbstractGeometry
from ..models.calling import Model
from ..models.qg import QG
from ..settings.filter_settings import FilterSettings, Radius, needs_snapshots, takes
from ..state.space import StateSpace

_FILTER_KEYS = {field.name for field in dataclasses.fields(FilterSettings)} - {"name"}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """Everything that decides a run's numbers. `Experiment.settings` fills it in.

    Attributes:
        experiment: its name.
        filter: a `FilterSettings`.
        members: how many.
        cycles: how many.
        seed: decides the truth, the observations and the first ensemble, for every filter alike.
        observed: the fraction of the state that is observed, where the experiment has one.
        background_error: the size of the first ensemble's error, where the experiment has one.
        stepper: for a `QG` model.
        precision: "float32" or "float64".
        replace_failed: as for `assimilate`.
    """

    experiment: str
    filter: FilterSettings
    members: int
    cycles: int
    seed: int = 0
    observed: float | None = None
    background_error: float | None = None
    stepper: str | None = None
    precision: str = "float64"
    replace_failed: bool | None = None

    def __post_init__(self) -> None:
        for name, least in ("members", fewest(self.filter.name)), ("cycles", 1), ("seed", 0):
            require_count(name, getattr(self, name), least)
        if self.seed >= 2**31:
            raise ValueError(f"`seed` must be below 2³¹, but is {self.seed}.")
        if self.observed is not None and not 0 < self.observed <= 1:
            raise ValueError(f"`observed` must be above 0 and at most 1, but is {self.observed}.")
        if self.background_error is not None and not 0 < self.background_error < math.inf:
            raise ValueError(
                f"The background error must be above 0, but is {self.background_error}."
            )
        choose("precision", self.precision, dict.fromkeys(("float32", "float64")))

    def flat(self) -> dict[str, Any]:
        """As one dictionary, with the filter's name under "filter" and without what is None."""
        own = {name: value for name, value in vars(self).items() if value is not None}
        return own | {"filter": self.filter.name} | self.filter.given()

    @classmethod
    def from_flat(cls, values: Mapping[str, Any]) -> "Settings":
        """The inverse of `flat`."""
        values = dict(values)
        of_filter = {name: values.pop(name) for name in _FILTER_KEYS & set(values)}
        return cls(filter=FilterSettings(values.pop("filter"), **of_filter), **values)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Experiment:
    """What `jaxda run`, `compare` and `tune` work on.

    Attributes:
        model: a callable `(state, t0, t1) -> state`.
        problem: a `Problem`, or a function `(model, settings, key) -> Problem`.
        name: for tables and stored runs.
        defaults: values for `Settings` and `FilterSettings` fields, whatever the filter. Only an
            experiment with an `observed` or a `background_error` here takes those settings.
        filters: for a filter's name, its own defaults, or a function from the number of members
            to them. A name and a target, as "enkf-ls online", hold those for that target.
        compared: the filters that `compare` shows unless told otherwise. "letkf:10" stands for
            that filter with ten members.
        seeds: how many `compare` runs unless told otherwise.
        burn_in: cycles left out of `rmse` and `spread`; half the run if that is no longer.
        geometry: where the state's entries are, for localized filters. With a `StateSpace`, each
            field is also scored by itself, weighted by area.
        scored_field: the field of a `StateSpace` that `rmse` and `spread` are of; the first by
            default, since fields of different units have no common score.
        snapshots: a function that gives (snapshots, state), for the targets made of them.
        shape: of the state as a field, for plots.
        points: how many points `rmse` divides by, if not the state's size.
        tuning: default `steps` and `window` for `jaxda tune`.
        tuned_leaves: the `leaves` that `jaxda tune` takes by default, of those that a filter's
            settings name. Without them it takes all that the filter has.
        training: `tuning` for a learned filter, with its `batch` and the `cycles` to train on.
    """

    model: Model
    problem: Problem | Callable[[Any, Settings, PRNGKeyArray], Problem]
    name: str = "experiment"
    defaults: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    filters: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    compared: Sequence[str] = ("enkf", "etkf", "enkf-fs")
    seeds: int = 8
    burn_in: int = 0
    geometry: AbstractGeometry | None = None
    scored_field: str | None = None
    snapshots: Callable[[], Any] | None = None
    shape: tuple[int, ...] | None = None
    points: int | None = None
    tuning: Mapping[str, int] = dataclasses.field(default_factory=dict)
    training: Mapping[str, int] = dataclasses.field(default_factory=dict)
    tuned_leaves: Sequence[str] = ()

    def __post_init__(self) -> None:
        if self.scored_field is None:
            return
        if self.space is None:
            raise ValueError(
                "A `scored_field` needs named fields: give a StateSpace as `geometry`."
            )
        choose("scored field", self.scored_field, self.space.spans)

    @property
    def space(self) -> StateSpace | None:
        """The geometry, if it is one of named fields."""
        return self.geometry if isinstance(self.geometry, StateSpace) else None

    def settings(self, filter: str | FilterSettings | None = None, **changes: Any) -> Settings:
        """The defaults for a filter, with `changes` to any field of `Settings` or `FilterSettings`.

        A change of None is no change. `FilterSettings` replace the filter's defaults altogether.
        """
        changes = {name: value for name, value in changes.items() if value is not None}
        unknown = set(changes) - _FILTER_KEYS - {f.name for f in dataclasses.fields(Settings)}
        unused = {"observed", "background_error"} - set(self.defaults)
        unused |= set() if isinstance(self.model, QG) else {"stepper"}
        for name in sorted(unknown | unused & set(changes)):
            raise ValueError(f"The experiment {self.name} has no {name.replace('_', ' ')} setting.")
        filter = filter or self.defaults.get("filter", "etkf")
        name = filter.name if isinstance(filter, FilterSettings) else str(filter)
        values: dict[str, Any] = {"experiment": self.name, "members": 20, "cycles": 100}
        values["precision"] = usual_precision()
        if isinstance(self.problem, Problem):
            values |= {"members": len(self.problem.ensemble), "cycles": len(self.problem.times)}
        values |= {
            k: v for k, v in self.defaults.items() if k not in _FILTER_KEYS or takes(name, k)
        }
        own = self.filters.get(f"{name} {changes.get('target')}", self.filters.get(name, {}))
        members = changes.get("members", values["members"])
        require_count("members", members, fewest(name))
        values |= own if isinstance(own, Mapping) else own(members)
        if isinstance(filter, FilterSettings):
            values = {k: v for k, v in values.items() if k not in _FILTER_KEYS} | filter.given()
        of_filter = {key: changes.pop(key) for key in _FILTER_KEYS & set(changes)}
        settings = Settings.from_flat(values | changes | {"filter": name})
        return dataclasses.replace(settings, filter=settings.filter.changed(**of_filter))

    def build_model(self, settings: Settings) -> Model:
        """The model, with the stepper that the settings ask for."""
        if settings.stepper is None or not isinstance(self.model, QG):
            return self.model
        return dataclasses.replace(self.model, stepper=settings.stepper)

    def build_filter(
        self, settings: Settings, *, max_radius: Radius | None = None
    ) -> AbstractFilter:
        """The filter, on this experiment's geometry and snapshots."""
        wanted = needs_snapshots(settings.filter) and self.snapshots
        return settings.filter.build(
            self.geometry, wanted() if wanted else None, max_radius=max_radius
        )

    def build_problem(self, settings: Settings) -> Problem:
        """The data for the settings' seed, in their precision."""
        if settings.precision == "float64" and jax.numpy.result_type(float).name != "float64":
            raise ValueError('float64 needs jax.config.update("jax_enable_x64", True).')
        members, synthetic = settings.members, settings.filter.synthetic or 0
        size = getattr(self.model, "size", 1)
        entries = size * (8 * (members + synthetic) + 4 * settings.cycles) + 4 * members**2
        require_memory(8 * entries, "use fewer members, synthetic members or cycles")
        problem = self.problem
        if not isinstance(problem, Problem):
            problem = problem(self.build_model(settings), settings, keys(settings)[0])
        if not isinstance(problem, Problem):
            raise ValueError("An experiment's `problem` must give a Problem, as twin(...) does.")
        if len(problem.ensemble) < members:
            raise ValueError(f"The experiment has {len(problem.ensemble)} members, not {members}.")
        problem = problem.first(settings.cycles)
        data = problem.ensemble[:members], problem.observations, problem.truth
        ensemble, observations, truth = cast(data, settings.precision)
        carried = jax.tree.map(lambda leaf: leaf[:members], problem.carried)
        return Problem(
            ensemble, observations, problem.times, truth, forcing=problem.forcing, carried=carried
        )


def fewest(filter: str) -> int:
    return 1 if takes(filter, "scale") else 2


def keys(settings: Settings) -> tuple[PRNGKeyArray, PRNGKeyArray]:
    """The key that makes the data, and the key that the filter draws from."""
    data, run = jax.random.split(jax.random.key(settings.seed))
    return data, run
