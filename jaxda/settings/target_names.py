"""Covariance targets and terms as plain values: their names, and their settings."""

import numbers
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import PyTree

from ..covariance.online import CorrelationTarget, EnsemblePatterns, RecentTarget, ShiftedTarget
from ..covariance.snapshots import LowRankTarget, StoredPatterns, is_climatology
from ..covariance.sums import Joined, SumTarget, Term
from ..covariance.targets import AbstractTarget, DiagonalTarget, IdentityTarget
from ..foundation.arrays import Values
from ..foundation.names import choose
from ..localization.geometry import AbstractGeometry

# A class that takes no arguments needs only its line here, to be a name for --target and --term.
TARGETS: dict[str, type[AbstractTarget]] = {
    "identity": IdentityTarget,
    "diagonal": DiagonalTarget,
    "ensemble": EnsemblePatterns,
    "snapshots": LowRankTarget,
    "climatology": LowRankTarget,
    "shifted": ShiftedTarget,
    "recent": RecentTarget,
    "correlation": CorrelationTarget,
}
OF_SNAPSHOTS = {"snapshots", "climatology"}
# The parts of "online", with their weights.
ONLINE = {"shifted": 0.7, "recent": 0.3}
# The parts that read each setting.
OWN_SETTINGS = {
    "rank": OF_SNAPSHOTS,
    "shift": {"shifted"},
    "decay": {"recent"},
    "correlation_radius": {"correlation"},
}


class InWindows:
    """Given in place of the snapshots, when they are read a window at a time."""


Snapshots = Values | InWindows | None


class TermSettings(NamedTuple):
    """A `Term`, with its patterns by name."""

    name: str
    amplitude: float = 1.0
    radius: float | None = None
    vertical_radius: float | None = None

    @classmethod
    def of(cls, value: str | Sequence[Any] | Mapping[str, Any]) -> "TermSettings":
        """From NAME:AMPLITUDE:RADIUS:VERTICAL, or from a list or a dictionary of those."""
        try:
            if isinstance(value, str):
                name, *texts = (text.strip() for text in value.split(":"))
                value = [name, *(float(text) if text else None for text in texts)]
            term = cls(**value) if isinstance(value, Mapping) else cls(*value)
        except (TypeError, ValueError):
            term = None
        if term is None or not all(isinstance(x, numbers.Real | None) for x in term[1:]):
            raise ValueError(f"A term is NAME:AMPLITUDE[:RADIUS[:VERTICAL]], not {value!r}.")
        choose("term", term.name, {name: None for name in TARGETS if name != "identity"})
        return term._replace(amplitude=1.0) if term.amplitude is None else term


def weighted_parts(target: str | None) -> dict[str, float]:
    """The named parts, with their usual weights."""
    parts: dict[str, float] = {}
    for name in (target or "identity").split("+"):
        choose("target", name, TARGETS | {"online": SumTarget})
        added = ONLINE if name == "online" else {name: 1.0}
        if twice := added.keys() & parts.keys():
            raise ValueError(f"The target {target} holds {min(twice)} twice.")
        parts |= added
    return parts


def build_target(
    settings: Mapping[str, PyTree], geometry: AbstractGeometry | None, snapshots: Snapshots
) -> AbstractTarget:
    is_named = geometry is not None and geometry.layout.is_named
    parts = weighted_parts(settings.get("target", "diagonal" if is_named else "identity"))
    _require_readers(settings, parts)
    if len(parts) > 1 and {"identity", "diagonal"} & parts.keys():
        raise ValueError("A sum takes targets of patterns, and not diagonal ones.")
    targets = [_build_part(name, settings, geometry, snapshots) for name in parts]
    target = targets[0]
    if len(targets) > 1 or "mixture" in settings:
        target = SumTarget(targets, settings.get("mixture", list(parts.values())))
    is_diagonal = parts.keys() <= {"identity", "diagonal"}
    if geometry is not None and is_named and "radius" not in settings and not is_diagonal:
        # With no localization, only the target can tell the filter where each variable is.
        return Joined((target,), geometry.layout)
    return target


def build_terms(
    settings: Mapping[str, PyTree], geometry: AbstractGeometry | None, snapshots: Snapshots
) -> tuple[Term, ...]:
    terms: Sequence[TermSettings] = settings["terms"]
    _require_readers(settings, [term.name for term in terms])
    built = []
    for term in terms:
        radius = term.radius
        own_settings = settings
        if term.name == "correlation":
            own_settings = {"correlation_radius": settings["radius"] if radius is None else radius}
            radius = None
        patterns = _build_part(term.name, own_settings, geometry, snapshots)
        built.append(
            Term(patterns, term.amplitude, radius=radius, vertical_radius=term.vertical_radius)
        )
    return tuple(built)


def _require_readers(settings: Mapping[str, PyTree], parts: Collection[str]) -> None:
    for setting, readers in OWN_SETTINGS.items():
        if setting in settings and readers.isdisjoint(parts):
            raise ValueError(f'A {setting.replace("_", " ")} is for the target "{max(readers)}".')


def _build_part(
    name: str,
    settings: Mapping[str, PyTree],
    geometry: AbstractGeometry | None,
    snapshots: Snapshots,
) -> AbstractTarget:
    arguments = {key: settings[key] for key in settings if name in OWN_SETTINGS.get(key, ())}
    if name in OF_SNAPSHOTS:
        if snapshots is None:
            raise ValueError(f'The target "{name}" needs snapshots, and there are none here.')
        if isinstance(snapshots, InWindows):
            return StoredPatterns("snapshots", is_climatology=name == "climatology")
        if name == "snapshots":
            return LowRankTarget.from_snapshots(snapshots, space=geometry, **arguments)
        return LowRankTarget.from_climatology(snapshots, space=geometry, **arguments)
    if name == "correlation":
        if not arguments:
            raise ValueError('The target "correlation" needs a correlation radius.')
        return CorrelationTarget(arguments["correlation_radius"])
    if name == "shifted":
        return ShiftedTarget(geometry, **arguments)  # pyright: ignore[reportArgumentType]
    return TARGETS[name](**arguments)


def target_settings(target: AbstractTarget) -> dict[str, PyTree]:
    """The inverse of `build_target`. It is an error if they would not build it again."""
    if isinstance(target, Joined):
        return target_settings(target.targets[0])
    if isinstance(target, SumTarget):
        parts = [target_settings(part) for part in target.targets]
        whole = {"target": "+".join(part["target"] for part in parts), "mixture": target.mixture}
        return {key: value for settings in (*parts, whole) for key, value in settings.items()}
    name = next((name for name, kind in TARGETS.items() if type(target) is kind), None)
    if name is None:
        raise ValueError("Plain settings cannot hold this filter's own estimator or target.")
    settings = {key: getattr(target, key) for key, names in OWN_SETTINGS.items() if name in names}
    if isinstance(target, LowRankTarget):
        name = "climatology" if is_climatology(target) else name
    elif name not in ("shifted", "identity") and not eqx.tree_equal(
        target, _build_part(name, settings, None, None)
    ):
        lost = "cycles" if name == "recent" else "variances or groups"
        raise ValueError(f"Plain settings cannot hold this filter's target's {lost}.")
    return {"target": name} | settings


def term_settings(terms: Sequence[Term]) -> dict[str, PyTree]:
    """The inverse of `build_terms`."""
    shared: dict[str, PyTree] = {}
    plain_terms = []
    for term in terms:
        settings = target_settings(term.patterns)
        name = settings.pop("target")
        correlation_radius = settings.pop("correlation_radius", None)
        radius = correlation_radius if term.radius is None else term.radius
        for key, value in settings.items():
            if not np.array_equal(shared.setdefault(key, value), value):
                raise ValueError(f"Plain settings cannot hold terms that differ in their {key}.")
        values = (np.asarray(x).tolist() for x in (term.amplitude, radius, term.vertical_radius))
        plain_terms.append(TermSettings.of([name, *values]))
    return shared | {"terms": tuple(plain_terms)}
