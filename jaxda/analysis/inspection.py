"""What was understood of a grid, and where each fact came from."""

from typing import Any

import numpy as np

from ..grids.field import Field
from ..grids.times import written
from ..state.reader import State
from . import member_checks as suspicion
from .apply import zeros_like_land
from .run import Analysis


def inspection(analysis: Analysis) -> dict[str, Any]:
    state = analysis.state
    with analysis.workers.stage("survey"):
        found = list(analysis.workers.map(_survey, state, state.parts))
    variables = {
        name: _describe(field, [own[name] for own in found if name in own])
        for name, field in state.fields.items()
    }
    suspicion.of_zeros([n for n in state.fields if any(own[n][1] for own in found if n in own)])
    return {
        "members": state.members.count,
        "convention": analysis.description.convention,
        "time": written(analysis.time, analysis.calendar) if np.isfinite(analysis.time) else None,
        "variables": variables,
        "copied": analysis.description.skipped,
    }


def _survey(state: State, part: tuple[int, int]) -> dict[str, tuple]:
    group, window, found = state.groups[part[0]], state.windows[part[0]][part[1]], {}
    for field in group.fields:
        block, ends = state.read([field], window), {}
        for varying in field.vertical.varying if field.vertical else ():
            centres = varying.read(state.members.read, window).centres[0] * (
                -1 if varying.measure == "depth" else 1
            )
            centres = np.broadcast_to(centres, (field.depth, block.wet.shape[1]))[
                block.wet[: field.depth]
            ]
            ends[varying.measure] = (
                np.fmin.reduce(centres, initial=np.inf),
                np.fmax.reduce(centres, initial=-np.inf),
            )
        found[field.name] = int(block.wet.sum()), zeros_like_land(block.members, block.wet), ends
    return found


def _describe(field: Field, parts: list[tuple]) -> dict[str, Any]:
    plane, vertical = field.plane, field.vertical
    horizontal: dict[str, Any] = {
        "kind": plane.kind,
        "dimensions": plane.dims,
        "from": plane.origin,
        "copies": len(plane.copies[0]),
    }
    for name, values in zip(("latitude", "longitude"), plane.positions or (), strict=False):
        horizontal[name] = [float(np.nanmin(values)), float(np.nanmax(values))]
    upright: dict[str, Any] | None = None
    if vertical is not None:
        ranges = {
            m: [float(min(p[2][m][0] for p in parts)), float(max(p[2][m][1] for p in parts))]
            for m in parts[0][2]
        }
        if vertical.true is not None:
            ranges[vertical.measure] = [
                float(f(vertical.true.values)) * vertical.factor for f in (np.min, np.max)
            ]
        origin = "; ".join(own.origin for own in vertical.varying) or vertical.origin
        upright = {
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
        "vertical": upright,
        "other_dimensions": [axis.dim for axis in field.outer],
        "land": ", ".join(filter(None, land)) or "missing values",
        "cells": field.size,
        "wet": sum(part[0] for part in parts),
    }
