"""Covariance targets as plain values: names joined by "+", and their settings."""

from collections.abc import Mapping

import equinox as eqx
from jaxtyping import PyTree

from ..covariance.online import CorrelationTarget, RecentTarget, ShiftedTarget, SumTarget
from ..covariance.targets import (
    AbstractTarget,
    DiagonalTarget,
    IdentityTarget,
    LowRankTarget,
    is_climatology,
)
from ..foundation.arrays import Values
from ..foundation.names import choose
from ..localization.geometry import AbstractGeometry

TARGETS = {
    "identity": IdentityTarget,
    "diagonal": DiagonalTarget,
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


def weighted_parts(target: str | None) -> dict[str, float]:
    """The named parts, with their usual weights."""
    parts: dict[str, float] = {}
    for name in (target or "identity").split("+"):
        choose("target", name, TARGETS | {"online": SumTarget})
        own = ONLINE if name == "online" else {name: 1.0}
        if twice := own.keys() & parts.keys():
            raise ValueError(f"The target {target} holds {min(twice)} twice.")
        parts |= own
    return parts


def needs_snapshots(target: str | None) -> bool:
    return bool(OF_SNAPSHOTS & weighted_parts(target).keys())


def build_target(
    settings: Mapping[str, PyTree], geometry: AbstractGeometry | None, snapshots: Values | None
) -> AbstractTarget:
    parts = weighted_parts(settings.get("target"))
    for setting, readers in OWN_SETTINGS.items():
        if setting in settings and not readers & parts.keys():
            raise ValueError(f'A {setting.replace("_", " ")} is for the target "{max(readers)}".')
    targets = [_part(name, settings, geometry, snapshots) for name in parts]
    if len(targets) == 1 and "mixture" not in settings:
        return targets[0]
    return SumTarget(targets, settings.get("mixture", list(parts.values())))


def _part(
    name: str,
    settings: Mapping[str, PyTree],
    geometry: AbstractGeometry | None,
    snapshots: Values | None,
) -> AbstractTarget:
    own = {key: settings[key] for key in settings if name in OWN_SETTINGS.get(key, ())}
    if name in OF_SNAPSHOTS:
        if snapshots is None:
            raise ValueError(f'The target "{name}" needs snapshots, and there are none here.')
        if name == "snapshots":
            return LowRankTarget.from_snapshots(snapshots, **own)
        return LowRankTarget.from_climatology(snapshots, **own)
    if name == "correlation":
        if not own:
            raise ValueError('The target "correlation" needs a correlation radius.')
        return CorrelationTarget(own["correlation_radius"])
    return TARGETS[name](*[geometry] * (name == "shifted"), **own)


def target_settings(target: AbstractTarget) -> dict[str, PyTree]:
    """The inverse of `build_target`. It is an error if they would not build it again."""
    if isinstance(target, SumTarget):
        each = [target_settings(part) for part in target.targets]
        joined = {"target": "+".join(own["target"] for own in each), "mixture": target.mixture}
        return {key: value for own in (*each, joined) for key, value in own.items()}
    name = next((name for name, kind in TARGETS.items() if type(target) is kind), None)
    if name is None:
        raise ValueError("Plain settings cannot hold this filter's own estimator or target.")
    own = {key: getattr(target, key) for key, names in OWN_SETTINGS.items() if name in names}
    if isinstance(target, LowRankTarget):
        name = "climatology" if is_climatology(target) else name
    elif name != "shifted" and not eqx.tree_equal(target, _part(name, own, None, None)):
        lost = "cycles" if name == "recent" else "variances or groups"
        raise ValueError(f"Plain settings cannot hold this filter's target's {lost}.")
    return {"target": name} | own
