"""Passes over the whole state, for the filters that need one before they solve."""

import jax
import numpy as np
from jaxtyping import PyTree

from ..files.workers import Workers
from ..state.reader import State
from . import kernels
from .corrector import piece_of
from .kernels import Context
from .tiling import flat_batches


def wet_masks(state: State, workers: Workers) -> dict[str, np.ndarray]:
    masks = {
        name: np.zeros((field.levels, field.plane.size), bool)
        for name, field in state.fields.items()
    }
    lean = State(state.members, state.fields, state.windows, state.upright)
    for (g, w), wet in zip(state.parts, workers.map(_wet, lean, state.parts), strict=True):
        group = state.groups[g]
        for field, span in zip(group.fields, group.spans, strict=True):
            masks[field.name][:, group.plane.columns(state.windows[g][w])] = wet[span]
    return masks


def _wet(state: State, part: tuple[int, int]) -> np.ndarray:
    return state.read(state.groups[part[0]].fields, state.windows[part[0]][part[1]]).wet


def numbered(state: State, workers: Workers) -> tuple[dict[str, np.ndarray], int]:
    """Each value's place in the whole state, which its random numbers go by; and their count."""
    numbers, size = {}, 0
    for name, wet in wet_masks(state, workers).items():
        numbers[name], size = state.fields[name].numbered(wet, size), size + int(wet.sum())
    return numbers, size


def summed(state: State, context: Context, workers: Workers) -> PyTree:
    return _total(list(workers.map(_sums, (state, context), state.parts)))


def _total(parts: list[PyTree]) -> PyTree:
    parts = [part for part in parts if part is not None]
    return (
        jax.tree.map(lambda *each: sum(np.asarray(x, float) for x in each), *parts)
        if parts
        else None
    )


def _sums(shared: tuple[State, Context], part: tuple[int, int]) -> PyTree:
    state, context = shared
    block, each = state.read(state.groups[part[0]].fields, state.windows[part[0]][part[1]]), []
    for batch in flat_batches(block):
        piece, fresh = piece_of(block, batch), np.diff(batch.columns[0], prepend=-1) > 0
        patterns = None if piece.patterns is None else piece.patterns * fresh
        each.append(kernels.sums(context, piece._replace(wet=piece.wet & fresh, patterns=patterns)))
    return _total(each)
