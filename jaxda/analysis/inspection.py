"""What was understood of a grid, and where each fact came from."""

from typing import Any, NamedTuple

import numpy as np

from ..files.workers import Workers
from ..grids.field import Field
from ..grids.times import written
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


def _survey(reader: StateReader, part: Part) -> dict[str, _WindowSurvey]:
    window, surveys = reader.windows[part.group][part.window], {}
    for field in reader.fields.groups[part.group].fields:
        block, ranges = reader.read([field], window), {}
        for varying in field.vertical.varying if field.vertical else ():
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
    plane, vertical = field.plane, field.vertical
    horizontal: dict[str, Any] = {
        "kind": plane.kind,
        "dimensions": plane.dims,
        "from": plane.origin,
        "copies": len(plane.copies[0]),
    }
    for name, values in zip(("latitude", "longitude"), plane.positions or (), strict=False):
        horizontal[name] = [float(np.nanmin(values)), float(np.nanmax(values))]
    levels: dict[str, Any] | None = None
    if vertical is not None:
        ranges = {
            m: [
                float(min(p.ranges[m][0] for p in parts)),
                float(max(p.ranges[m][1] for p in parts)),
            ]
            for m in parts[0].ranges
        }
        if vertical.true is not None:
            ranges[vertical.measure] = [
                float(f(vertical.true.values)) * vertical.factor for f in (np.min, np.max)
            ]
        origin = "; ".join(own.origin for own in vertical.varying) or vertical.origin
        levels = {
            "dimension": vertical.axis.dim,
            "levels": field.depth,
            "from": origin,
            "range": ranges,
            "lacks": vertical.lacks or None,
        }
    land = [
        field.mask and field.mask.origin,
        field.land_value is not None and f"{field.land_value:g} in every member",
    ]
    return {
        "units": field.units,
        "horizontal": horizontal,
        "vertical": levels,
        "other_dimensions": [axis.dim for axis in field.outer],
        "land": ", ".join(filter(None, land)) or "missing values",
        "cells": field.size,
        "wet": sum(part.wet for part in parts),
    }
