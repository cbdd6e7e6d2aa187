"""The compiled steps of an analysis of files. Each sees only a piece of the state."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from ..covariance.points import AbstractCorrection, Background, StatePoints
from ..covariance.targets import AbstractTarget, IdentityTarget, Memory
from ..covariance.windows import WindowFactors, WindowFrame, evaluate_on_window
from ..filters.base import localization_of
from ..filters.streaming import AbstractStreamingFilter, Outcome, target_of
from ..foundation.arrays import cast, full_precision
from ..foundation.ensemble import CentredEnsemble
from ..inflation.base import Chain, Evidence
from ..inflation.evidence import Terms, evidence_at
from ..localization.tiles import Network, Tile, Tiles
from ..observations.innovation import Innovation
from ..observations.observation import Observation
from ..observations.operators import AbstractOperator


class Piece(NamedTuple):
    """Part of a `Block`, in one of the few shapes that kernels are compiled for."""

    members: Float[Array, "members values columns"]
    wet: Bool[Array, "values columns"]
    patterns: Float[Array, "rank values columns"] | None = None
    numbers: Int[Array, "values columns"] | None = None
    slots: Int[Array, "values columns"] | None = None
    standardise: Float[Array, "values columns"] | None = None
    tile: Tile | None = None  # without its rows, which are in order


class Context(NamedTuple):
    """What every kernel of one analysis shares."""

    filter: AbstractStreamingFilter
    key: PRNGKeyArray
    size: int  # of the whole state
    dtype: str
    ranks: tuple[int, ...]  # of the target's parts


def _state_points(context: Context, piece: Piece) -> StatePoints:
    wet = piece.wet.ravel()
    members = piece.members.reshape(len(piece.members), -1)
    forecast = CentredEnsemble(jnp.where(wet, members, 0).astype(context.dtype))
    points = StatePoints(
        forecast,
        _target_factors(context, piece, forecast),
        tiles=None if piece.tile is None else _tiles(piece.tile, *piece.wet.shape),
        cells=None if piece.slots is None else piece.slots.ravel(),
        ranks=context.ranks,
        standardise=None if piece.standardise is None else piece.standardise.ravel(),
    )
    numbers = jnp.zeros(wet.size, jnp.int32) if piece.numbers is None else piece.numbers.ravel()
    return context.filter.describe(points, jnp.where(wet, numbers, -1), context.size, context.key)


def _target_factors(context: Context, piece: Piece, forecast: CentredEnsemble) -> Array | None:
    if piece.patterns is not None:
        return piece.patterns.reshape(len(piece.patterns), -1).astype(context.dtype)
    target = target_of(context.filter)
    if isinstance(target, IdentityTarget):
        # Land and padding are no part of the identity's trace.
        return piece.wet.ravel().astype(context.dtype)
    return None if target is None else target.factors(forecast)


def _tiles(tile: Tile, values: int, columns: int) -> Tiles:
    order = jnp.arange(values * columns, dtype=jnp.int32)
    rows = order.reshape(values, columns).T.reshape(len(tile.nodes), -1, values)
    return Tiles(tile._replace(rows=rows), order.reshape(columns, values).T.ravel())


@eqx.filter_jit
@full_precision
def patterns(
    target: AbstractTarget,
    inflation: Chain,
    frame: WindowFrame,
    members: Float[Array, "members levels ..."],
    wet: Bool[Array, "levels ..."],
    adaptive_inflation: Array | None,
    memory: Memory,
) -> WindowFactors:
    target, inflation, adaptive_inflation = cast(
        (target, inflation, adaptive_inflation), members.dtype
    )
    forecast = CentredEnsemble(jnp.where(wet, members, 0).reshape(len(members), -1))
    if adaptive_inflation is not None:
        forecast = inflation.prior(forecast, {"inflation": adaptive_inflation.ravel()})
    return evaluate_on_window(target, frame, forecast, wet, memory)


@eqx.filter_jit
@full_precision
def observe(operator: AbstractOperator, cells: Float[Array, " cells"]) -> Float[Array, " observed"]:
    return operator(cells.astype(float))


@eqx.filter_jit
@full_precision
def sums(context: Context, piece: Piece) -> PyTree:
    return context.filter.sums(_state_points(context, piece))


@eqx.filter_jit(donate="all-except-first")
@full_precision
def solve(
    kept: tuple[Context, Observation, PyTree, Network | None],
    cells: Piece,
    observed: Float[Array, "members m"],
    likelihood: bool,
) -> Outcome:
    """The correction is written over the cells and the observed values."""
    context, observation, state_sums, network = kept
    points = _state_points(context, cells)
    innovation = Innovation(points.forecast, observation, CentredEnsemble(observed))
    background = Background(points, state_sums, network, context.size)
    outcome = context.filter.solve(background, innovation, context.key)
    return outcome if likelihood else outcome._replace(likelihood=None)


@eqx.filter_jit
@full_precision
def move(context: Context, correction: AbstractCorrection, piece: Piece) -> Array:
    points = _state_points(context, piece)
    analysis = correction.apply(points)
    if piece.members.dtype.itemsize <= analysis.dtype.itemsize:
        return analysis.reshape(piece.members.shape).astype(piece.members.dtype)
    # Members that are stored in more digits than the arithmetic has keep them.
    return piece.members + (analysis - points.forecast.members).reshape(piece.members.shape)


@eqx.filter_jit
@full_precision
def evidence(
    context: Context,
    terms: Terms,
    network: Network | None,
    piece: Piece,
    variables: Int[Array, "values columns"],
) -> Array:
    points = _state_points(context, piece)
    sums = evidence_at(points, terms, localization_of(context.filter), network, variables.ravel())
    return jnp.stack(sums).reshape(len(sums), *piece.wet.shape)


@eqx.filter_jit
@full_precision
def inflate_before(chain: Chain, members: Array, factor: Array) -> Array:
    forecast = CentredEnsemble(members.reshape(len(members), -1))
    prior = chain.prior(forecast, {"inflation": factor.ravel()})
    return prior.members.reshape(members.shape).astype(members.dtype)


@eqx.filter_jit
@full_precision
def inflate_after(chain: Chain, prior: Array, analysis: Array, factor: Array | None) -> Array:
    """A `factor` for each cell replaces the chain's own fixed ones."""
    if factor is not None:
        chain = Chain(chain.with_fixed_factor(factor.ravel()))
    forecast = CentredEnsemble(prior.reshape(len(prior), -1))
    members = cast(chain, prior.dtype).after(forecast, analysis.reshape(forecast.members.shape))
    return members.reshape(analysis.shape)


@eqx.filter_jit
def learn(chain: Chain, factor: Array, evidence: Array) -> Array:
    return chain.learn({"inflation": factor}, Evidence(*evidence))["inflation"]
