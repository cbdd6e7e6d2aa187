"""The compiled steps of an analysis of files. Each sees only a piece of the state."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from ..covariance.points import AbstractCorrection, Background, StatePoints
from ..covariance.targets import IdentityTarget
from ..filters.base import localization_of
from ..filters.streaming import AbstractStreamingFilter, Outcome, target_of
from ..foundation.arrays import full_precision
from ..foundation.ensemble import CentredEnsemble
from ..inflation.base import Chain, Evidence
from ..inflation.evidence import evidence_at
from ..localization.tiles import Network, Tile, Tiles
from ..observations.innovation import Innovation
from ..observations.observation import Observation


class Piece(NamedTuple):
    members: Float[Array, "members values columns"]
    wet: Bool[Array, "values columns"]
    patterns: Float[Array, "rank values columns"] | None = None
    numbers: Int[Array, "values columns"] | None = None
    slots: Int[Array, "values columns"] | None = None
    tile: Tile | None = None  # without its rows, which are in order


class Context(NamedTuple):
    filter: AbstractStreamingFilter
    key: PRNGKeyArray
    size: int  # of the whole state
    dtype: str


def _points(context: Context, piece: Piece) -> StatePoints:
    members, wet = piece.members.reshape(len(piece.members), -1), piece.wet.ravel()
    forecast = CentredEnsemble(jnp.where(wet, members, 0).astype(context.dtype))
    target, factors, tiles = target_of(context.filter), None, None
    if piece.patterns is not None:
        factors = piece.patterns.reshape(len(piece.patterns), -1).astype(context.dtype)
    elif target is not None:
        factors = (
            wet.astype(context.dtype)
            if isinstance(target, IdentityTarget)
            else target.factors(forecast)
        )
    if piece.tile is not None:
        (values, columns), count = piece.wet.shape, len(piece.tile.nodes)
        order = jnp.arange(wet.size, dtype=jnp.int32)
        rows = order.reshape(values, columns).T.reshape(count, -1, values)
        tiles = Tiles(piece.tile._replace(rows=rows), order.reshape(columns, values).T.ravel())
    points = StatePoints(
        forecast, factors, tiles=tiles, cells=None if piece.slots is None else piece.slots.ravel()
    )
    numbers = jnp.zeros(wet.size, jnp.int32) if piece.numbers is None else piece.numbers.ravel()
    return context.filter.describe(points, jnp.where(wet, numbers, -1), context.size, context.key)


def _like(piece: Piece, before: Array, after: Array) -> Array:
    """Members stored in more digits than the arithmetic has keep them."""
    if piece.members.dtype.itemsize <= after.dtype.itemsize:
        return after.reshape(piece.members.shape).astype(piece.members.dtype)
    return piece.members + (after - before).reshape(piece.members.shape)


@eqx.filter_jit
@full_precision
def sums(context: Context, piece: Piece) -> PyTree:
    return context.filter.sums(_points(context, piece))


@eqx.filter_jit(donate="all-except-first")
@full_precision
def solve(
    kept: tuple[Context, Observation, PyTree, Network | None],
    cells: Piece,
    observed: Float[Array, "members m"],
    likelihood: bool,
) -> Outcome:
    """The correction is written over the cells and the observed values."""
    context, observation, sums, network = kept
    points = _points(context, cells)
    innovation = Innovation(points.forecast, observation, CentredEnsemble(observed))
    outcome = context.filter.solve(
        Background(points, sums, network, context.size), innovation, context.key
    )
    return outcome if likelihood else outcome._replace(likelihood=None)


@eqx.filter_jit
@full_precision
def move(context: Context, correction: AbstractCorrection, piece: Piece) -> Array:
    points = _points(context, piece)
    return _like(piece, points.forecast.members, correction.apply(points))


@eqx.filter_jit
@full_precision
def weigh(context: Context, terms: tuple[Array, Network | None], piece: Piece) -> Array:
    evidence = evidence_at(
        _points(context, piece), terms[0], localization_of(context.filter), terms[1]
    )
    return jnp.stack(evidence).reshape(3, *piece.wet.shape)


@eqx.filter_jit
@full_precision
def relax(chain: Chain, before: Array, after: Array) -> Array:
    forecast = CentredEnsemble(before.reshape(len(before), -1))
    return (
        chain.after(forecast, after.reshape(forecast.members.shape))
        .reshape(after.shape)
        .astype(after.dtype)
    )


@eqx.filter_jit
def learn(chain: Chain, factor: Array, evidence: Array) -> Array:
    return chain.learn({"inflation": factor}, Evidence(*evidence))["inflation"]


@eqx.filter_jit
@full_precision
def inflate(chain: Chain, members: Array, factor: Array) -> Array:
    forecast = CentredEnsemble(members.reshape(len(members), -1))
    return (
        chain.prior(forecast, {"inflation": factor.ravel()})
        .members.reshape(members.shape)
        .astype(members.dtype)
    )
