"""The check of the members before an analysis, which refuses or replaces those that failed."""

import dataclasses
import warnings

import jax
import numpy as np

from ..covariance.estimators import RaoBlackwellLedoitWolf
from ..covariance.fit import Sums, fit_from
from ..files.workers import Workers
from ..state.reader import Part, StateReader
from ..state.replacement import Draw, Replacement
from . import method
from .failed_members import Health, examine, refusal, warn_of_oddities
from .plan import Plan

# With no radius, a draw's weights vary over this share of the domain.
_SHARE_OF_DOMAIN = 0.1
# So many columns show how wide the domain is.
_SAMPLED_COLUMNS = 1000


def checked_members(plan: Plan, reader: StateReader, workers: Workers) -> StateReader:
    if not plan.options.guards("member") or reader.members.count < 2:
        return reader
    members, failed = reader.members, {}
    health = examine(reader, workers)
    # A member that is all NaN hides the others' values, so look again once it has a stand-in.
    while health.failed:
        if not plan.options.replace_failed or health.failed.keys() & failed.keys():
            raise refusal(members, health.failed)
        failed |= health.failed
        _require_replaceable(plan, reader, failed)
        reader = dataclasses.replace(reader, members=members.with_stand_ins(failed))
        health = examine(reader, workers)
    suspect = {member: cause for member, cause in health.suspect.items() if member not in failed}
    warn_of_oddities(members, dataclasses.replace(health, suspect=suspect))
    if not failed:
        return reader
    for member, cause in sorted(failed.items()):
        warnings.warn(
            f"{members.label(member)} {cause}. It was replaced by a draw from the others' shrunk "
            f"covariance.{_fate_of_other_variables(reader, member)}",
            stacklevel=1,
        )
    return dataclasses.replace(reader, replacement=_replacement(plan, reader, health, workers))


def _require_replaceable(plan: Plan, reader: StateReader, failed: dict[int, str]) -> None:
    names = ", ".join(plan.ensemble.members.label(member) for member in sorted(failed))
    if reader.members.count - len(failed) < 2:
        raise ValueError(f"{names} failed, which leaves fewer than two members to draw from.")
    has_given_values = plan.rows is not None and plan.rows.given.any()
    if plan.options.increments or plan.forecasts or has_given_values:
        raise ValueError(
            f"{names} failed, and cannot be replaced: --increments, --forecasts and a table's own "
            "members' values all need that member's own forecast. Leave it out."
        )


def _fate_of_other_variables(reader: StateReader, member: int) -> str:
    members = reader.members
    if members.dim is None:
        return f" What is not analysed was copied from {members.label(member)}."
    others = [
        name
        for name, variable in members.sources[0].variables.items()
        if members.dim in variable.dims and name not in (members.dim, *reader.fields.by_name)
    ]
    return f" Its {', '.join(others)} are not analysed, and stay as they were." if others else ""


def _replacement(plan: Plan, reader: StateReader, health: Health, workers: Workers) -> Replacement:
    failed = reader.members.stand_ins
    healthy = [member for member in range(reader.members.count) if member not in failed]
    generator = np.random.default_rng(np.asarray(jax.random.key_data(plan.key)))
    length = _correlation_length(plan)
    return Replacement(
        healthy,
        {member: Draw.random(generator, len(healthy), length) for member in sorted(failed)},
        _shrinkage(reader, healthy, workers),
        {
            name: (np.fmin.reduce(extremes.least), np.fmax.reduce(extremes.most))
            for name, extremes in health.extremes.items()
        },
    )


def _correlation_length(plan: Plan) -> float:
    if plan.is_localized and plan.streamed is not None:
        radius = method.horizontal_radius(plan.streamed)
        if np.isfinite(radius):
            return radius
    plane = plan.fields.groups[0].plane
    columns = np.linspace(0, plane.size - 1, _SAMPLED_COLUMNS).astype(int)
    places = plane.embedded(plane.points(columns))
    extent = np.linalg.norm(np.fmax.reduce(places) - np.fmin.reduce(places))
    return _SHARE_OF_DOMAIN * float(extent) if extent > 0 else 1.0


def _shrinkage(reader: StateReader, healthy: list[int], workers: Workers) -> float:
    """The estimate of Chen et al. (2010), with each cell in units of its own spread."""
    with workers.stage("check"):
        gram = sum(workers.map(_gram_of_part, (reader.members_only(), healthy), reader.parts))
    # Each cell adds 1 to the trace.
    cells = np.trace(gram)
    with jax.enable_x64(True):
        sums = jax.device_put(Sums(gram, cells, cells, cells))  # pyright: ignore[reportArgumentType]
        return float(RaoBlackwellLedoitWolf().shrinkage(fit_from(sums, len(healthy))))


def _gram_of_part(shared: tuple[StateReader, list[int]], part: Part) -> np.ndarray:
    reader, healthy = shared
    block = reader.read_part(part)
    gram = np.zeros((len(healthy), len(healthy)))
    for level, wet in enumerate(block.wet):
        values = block.members[healthy, level][:, wet].astype(float)
        anomalies = (values - values.mean(0))[:, (values != values[0]).any(0)]
        anomalies /= np.linalg.norm(anomalies, axis=0)
        gram += anomalies @ anomalies.T
    return gram
