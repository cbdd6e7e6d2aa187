"""Solving with R + HBHᵀ for a tapered B: formed if it is small, and else by its strips."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, PyTree

from ..foundation.devices import add_in_batches, batch_size, map_in_batches
from ..linalg import krylov
from ..linalg.block_factor import BlockFactor
from ..linalg.krylov import Estimate
from ..linalg.lowrank import plus_identity, solve_positive
from ..localization.tiles import Blocks, Network
from ..observations.innovation import Innovation
from ..observations.whitening import BlockWhitener, Whitener
from .diagonal_part import DiagonalPart
from .points import Background
from .tapered import Side, TaperedCovariance, TaperedGain

# Local scaling fades out where the observations nearby weigh less than a hundredth of one.
_FLOOR_DIVISOR = 100


def solve_tapered(
    covariance: TaperedCovariance,
    background: Background,
    innovation: Innovation,
    departures: Float[Array, "r m"],
) -> tuple[TaperedGain, Estimate, Array | bool]:
    """The gain for these whitened departures, the log-likelihood, and whether it converged."""
    network, forecast, whiten = background.network, background.points.forecast, innovation.whiten
    assert network is not None
    per_error = jax.lax.rsqrt(whiten.variance)
    side, diagonal = Side(network.places, (innovation.raw_anomalies * per_error).T), None
    if covariance.diagonal_weight is not None:
        variances = background.points.diagonal
        assert variances is not None
        diagonal = DiagonalPart(covariance.diagonal_weight, variances, forecast, innovation)
    if covariance.pattern_terms:
        assert background.points.target is not None
        patterns = innovation.linearised(forecast.mean, background.points.target) * per_error
        side = side._replace(patterns=patterns.T)
    if covariance.local_scaling is not None:
        count = jnp.maximum(innovation.present.sum(dtype=per_error.dtype), 1)
        covariance, side = _scaled_locally(covariance, side, count, network)

    right = whiten.standardise(departures).T
    if network.blocks is None:
        matrix = covariance.among(side, side) / per_error / per_error[:, None]
        matrix = matrix if diagonal is None else matrix + diagonal.matrix()
        solution, log_det = solve_positive(plus_identity(whiten(whiten(matrix).T)), departures)
        weights, converged = (whiten.transpose(solution) / per_error).T, True
        misfit = (solution @ innovation.departure).mean()
        likelihood = Estimate(innovation.log_likelihood(misfit, log_det))
    else:
        blocks = network.blocks
        product, factor = _system(covariance, side, diagonal, whiten, network, forecast.mesh)
        solved, converged = krylov.solve(product, factor, _in_blocks(right, blocks))
        weights = solved[blocks.slots]
        misfit = (whiten.standardise(innovation.departure) @ weights).mean()
        known = innovation.log_likelihood(misfit, jnp.log(whiten.variance).sum() - whiten.log_det)
        rest = krylov.log_determinant(product, factor, -2 * known)
        likelihood = Estimate(known - rest.value / 2, rest.converged & converged)
    move = None if diagonal is None else diagonal.move(weights.T * per_error)
    return TaperedGain(covariance, side, weights, move), likelihood, converged


def _scaled_locally(
    covariance: TaperedCovariance,
    side: Side,
    count: Array,
    network: Network,
) -> tuple[TaperedCovariance, Side]:
    scaling = covariance.local_scaling
    assert side.patterns is not None and scaling is not None
    variances = (side.anomalies**2).sum(1), scaling.target_scale * (side.patterns**2).sum(1)
    floor = variances[1].sum() / count / _FLOOR_DIVISOR
    scaling = scaling._replace(floor=jnp.where(floor > 0, floor, 1))
    covariance = dataclasses.replace(covariance, local_scaling=scaling)
    scaled, blocks = side._replace(variances=jnp.stack(variances, 1)), network.blocks
    if blocks is None:
        sums = covariance.nearby_variances(side.places, scaled)
    else:
        ordered = _in_blocks(scaled, blocks)
        one = eqx.Partial(_on_strip, _nearby_variances, covariance, ordered, len(blocks.order))
        sums = _sum_strips(_map_strips(one, blocks, None, None), blocks)[blocks.slots]
    return covariance, scaled._replace(patterns=side.patterns * covariance.pattern_scales(sums))


def _system(
    covariance: TaperedCovariance,
    side: Side,
    diagonal: DiagonalPart | None,
    whiten: Whitener,
    network: Network,
    mesh: Mesh | None,
) -> tuple[krylov.Product, BlockFactor]:
    """R + HBHᵀ in units of each error and in block order, and its preconditioner."""
    blocks = network.blocks
    assert blocks is not None
    per_error, ordered = jax.lax.rsqrt(whiten.variance)[:, None], _in_blocks(side, blocks)
    correlated = whiten if isinstance(whiten, BlockWhitener) else None
    strip = eqx.Partial(_on_strip, TaperedCovariance.among, covariance, ordered, len(blocks.order))
    is_stored = blocks.strip_columns.size * blocks.order.shape[1] <= network.stored_entries
    stored = _map_strips(strip, blocks, None, mesh) if is_stored else None

    def product(columns: Array) -> Array:
        multiply = eqx.Partial(_multiply, None if is_stored else strip, columns)
        if mesh is None:
            strips = blocks.strip_rows, blocks.strip_columns, stored
            total = columns.reshape(*blocks.order.shape, -1)
            total = add_in_batches(lambda x: (x[0], multiply(x)), strips, _batch(blocks), total)
            total = total.reshape(columns.shape)
        else:
            total = columns + _sum_strips(_map_strips(multiply, blocks, stored, mesh), blocks)
        if diagonal is None and correlated is None:
            return total
        own = columns[blocks.slots]
        more = 0 if correlated is None else correlated.correlate(own.T).T - own
        more += 0 if diagonal is None else diagonal.product(own * per_error) * per_error
        return total + _in_blocks(more, blocks)

    rough = 0 * whiten.variance if diagonal is None else diagonal.rough_diagonal() / whiten.variance
    entries = eqx.Partial(
        _entries, covariance, ordered, _in_blocks(rough, blocks), correlated, blocks.order.ravel()
    )
    return product, BlockFactor(entries, blocks.earlier, mesh)


def _entries(
    covariance: TaperedCovariance,
    side: Side,
    diagonal: Array,
    correlated: BlockWhitener | None,
    order: Array,
    indices: Array,
) -> Array:
    own, added = _take((side, diagonal), indices)
    entries = covariance.among(own, own) + jnp.diag(added)
    if correlated is None:
        return entries
    rows = jnp.take(order, indices, mode="fill", fill_value=len(correlated.variance))
    return entries + correlated.off_diagonal_correlation(rows)


def _take(tree: PyTree, indices: Array) -> PyTree:
    return jax.tree.map(lambda x: jnp.take(x, indices, 0, mode="fill", fill_value=0), tree)


def _in_blocks(tree: PyTree, blocks: Blocks) -> PyTree:
    return _take(tree, blocks.order.ravel())


def _map_strips(function: Callable, blocks: Blocks, own: Array | None, mesh: Mesh | None) -> Array:
    return map_in_batches(
        function, (blocks.strip_rows, blocks.strip_columns, own), _batch(blocks), mesh
    )


def _batch(blocks: Blocks) -> int:
    return batch_size(blocks.strip_columns.shape[1] * 16)


def _sum_strips(strips: Float[Array, "strips size r"], blocks: Blocks) -> Float[Array, "m r"]:
    sums = jax.ops.segment_sum(strips, blocks.strip_rows, len(blocks.order), True)
    return sums.reshape(blocks.order.size, -1)


def _on_strip(
    function: Callable, covariance: TaperedCovariance, side: Side, blocks: int, strip: tuple
) -> Array:
    rows = jax.tree.map(lambda x: x.reshape(blocks, -1, x.shape[1])[strip[0]], side)
    return function(covariance, rows, _take(side, strip[1]))


def _nearby_variances(covariance: TaperedCovariance, rows: Side, columns: Side) -> Array:
    return covariance.nearby_variances(rows.places, columns)


def _multiply(compute: Callable | None, columns: Array, strip: tuple) -> Array:
    entries = strip[2] if compute is None else eqx.filter_checkpoint(_call)(compute, strip)
    return entries @ _take(columns, strip[1])


def _call(function: Callable, argument: tuple) -> Array:
    return function(argument)
