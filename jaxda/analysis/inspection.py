"""What was understood of a grid, and where each fact came from."""

from typing import Any, NamedTuple

import numpy as np

from ..files.workers import Workers
from ..grids.field import Field
from ..grids.times import written
from ..observations.rows import Rows
from ..state.reader import Part, StateReader
from .member_checks import of_zeros, zeros_like_land
from .plan import Plan


class _WindowSurvey(NamedTuple):
    wet: int
    zeros: int  # cells that look like land
    ranges: dict[str, tuple[float, float]]  # of the depths, heights or pressures that vary


def inspection(plan: Plan, reader: StateReader, workers: Workers) -> dict[str, Any]:
    ensemble = plan.ensemble
    with workers.stage("survey"):
        windows = list(workers.map(_survey, reader, reader.parts))
    surveys = {name: [w[name] for w in windows if name in w] for name in plan.fields.by_name}
    of_zeros([name for name in surveys if any(window.zeros for window in surveys[name])])
    return {
        "members": ensemble.members.count,
        "convention": ensemble.description.convention,
        "time": written(ensemble.time, ensemble.calendar) if np.isfinite(ensemble.time) else None,
        "variables": {
            field.name: _describe(field, surveys[field.name]) for field in plan.fields.all
        },
        "copied": ensemble.description.skipped,
    }


def how_computed(rows: Rows, plan: Plan) -> dict[str, str]:
    """For each type of observation that the model has something for."""
    ways = [quantity.describe() for quantity in rows.quantities]
    ways += [f"{name}, as it is stored" for name in plan.fields.by_name]
    kinds, first_rows = np.unique(rows.kind, return_index=True)
    measured = np.where(rows.field < 0, -1, rows.measured())
    return {
        rows.types[kind]: "given in the table" if rows.given[row] else ways[measured[row]]
        for kind, row in zip(kinds, first_rows, strict=True)
        if rows.given[row] or measured[row] >= 0
    }


def _survey(reader: StateReader, part: Part) -> dict[str, _WindowSurvey]:
    window = reader.windows[part.group][part.window]
    surveys = {}
    for field in reader.fields.groups[part.group].fields:
        block = reader.read([field], window)
        ranges = {}
        varying_levels = field.vertical.varying if field.vertical else ()
        for varying in varying_levels:
            centres = varying.read(reader.members.read, window).centres[0]
            centres = -centres if varying.measure == "depth" else centres
            wet = block.wet[: field.depth]
            centres = np.broadcast_to(centres, wet.shape)[wet]
            ranges[varying.measure] = (
                np.fmin.reduce(centres, initial=np.inf),
                np.fmax.reduce(centres, initial=-np.inf),
            )
        zeros = zeros_like_land(block.members, block.wet)
        surveys[field.name] = _WindowSurvey(int(block.wet.sum()), zeros, ranges)
    return surveys


def _describe(field: Field, parts: list[_WindowSurvey]) -> dict[str, Any]:
    return {
        "units": field.units,
        "horizontal": _describe_plane(field),
        "vertical": _describe_levels(field, parts),
        "other_dimensions": [axis.dim for axis in field.outer],
        "land": _describe_land(field),
        "cells": field.size,
        "wet": sum(part.wet for part in parts),
    }


def _describe_plane(field: Field) -> dict[str, Any]:
    plane = field.plane
    horizontal: dict[str, Any] = {
        "kind": plane.kind,
        "dimensions": plane.dims,
        "from": plane.origin,
        "copies": len(plane.copies[0]),
    }
    for name, values in zip(("latitude", "longitude"), plane.positions or (), strict=False):
        horizontal[name] = [
            float(np.fmin.reduce(values, None)),
            float(np.fmax.reduce(values, None)),
        ]
    return horizontal


def _describe_levels(field: Field, parts: list[_WindowSurvey]) -> dict[str, Any] | None:
    vertical = field.vertical
    if vertical is None:
        return None
    ranges = {}
    for measure in parts[0].ranges:
        least = min(part.ranges[measure][0] for part in parts)
        most = max(part.ranges[measure][1] for part in parts)
        ranges[measure] = [float(least), float(most)]
    if vertical.true is not None:
        ends = np.min(vertical.true.values), np.max(vertical.true.values)
        ranges[vertical.measure] = [float(end) * vertical.factor for end in ends]
    return {
        "dimension": vertical.axis.dim,
        "levels": field.depth,
        "from": "; ".join(varying.origin for varying in vertical.varying) or vertical.origin,
        "range": ranges,
        "lacks": vertical.lacks or None,
    }


def _describe_land(field: Field) -> str:
    signs = [mask.origin for mask in field.masks]
    if field.land_value is not None:
        signs.append(f"{field.land_value:g} in every member")
    return ", ".join(signs) or "missing values"
