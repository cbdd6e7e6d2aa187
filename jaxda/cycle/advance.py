"""Advancing every member."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ..foundation.arrays import LAYOUT, full_precision
from ..foundation.devices import map_in_batches
from ..foundation.random import normal
from ..foundation.status import Cause, Status, fail_where
from ..models.calling import Model, call, needs_key
from ..observations.noise import AbstractNoise
from .carried import conformed

# On a CPU, members are advanced in groups of about this many values, which stay in its cache.
_CPU_ENTRIES = 2**16


class CarriedMembers(NamedTuple):
    """All that the model knows of its members. Each leaf has a leading axis of members."""

    states: Float[Array, "members state"]
    carried: PyTree = None


def advance(
    model: Model,
    ensemble: Float[Array, "members state"],
    t0: Array,
    t1: Array,
    mesh: Mesh | None,
    key: PRNGKeyArray | None = None,
    forcing: PyTree = None,
) -> Float[Array, "members state"]:
    """As `advance_members`, for members that carry nothing."""
    return advance_members(model, CarriedMembers(ensemble), t0, t1, mesh, key, forcing).states


def advance_members(
    model: Model,
    members: CarriedMembers,
    t0: Array,
    t1: Array,
    mesh: Mesh | None,
    key: PRNGKeyArray | None = None,
    forcing: PyTree = None,
) -> CarriedMembers:
    """Run the model on every member, under one cycle's forcing. No time, no change."""
    count, size = members.states.shape
    advance_one = eqx.Partial(_advance_member, model, t0, t1, forcing)
    keys = None
    if key is not None and needs_key(model):
        keys = jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(count))

    def together(members: CarriedMembers) -> CarriedMembers:
        return map_in_batches(advance_one, (members, keys), None, mesh)

    def in_groups(members: CarriedMembers) -> CarriedMembers:
        share = -(-count // (1 if mesh is None else mesh.size))
        most = max(1, _CPU_ENTRIES // size)
        # A group size that divides the members wastes no model run on padding.
        group = max(k for k in range(1, most + 1) if share % k == 0)
        return map_in_batches(advance_one, (members, keys), group, mesh)

    if count * size <= _CPU_ENTRIES:
        return together(members)
    return jax.lax.platform_dependent(members, cpu=in_groups, default=together)


def _advance_member(
    model: Model, t0: Array, t1: Array, forcing: PyTree, item: tuple
) -> CarriedMembers:
    before, key = item
    state = call(model, before.states, t0, t1, key, forcing=forcing, carried=before.carried)
    carried = None
    if before.carried is not None:
        state, carried = state
        carried = conformed(carried, before.carried)
    if getattr(state, "shape", None) != before.states.shape:
        raise ValueError(
            f"The model must return a flat state of shape {before.states.shape}, but returned "
            f"{getattr(state, 'shape', type(state).__name__)}; {LAYOUT}, and FlatModel wraps a "
            "model of shaped fields."
        )
    after = CarriedMembers(state.astype(before.states.dtype), carried)
    return jax.tree.map(lambda new, old: jnp.where(t1 > t0, new, old), after, before)


@full_precision
def with_model_noise(ensemble: Array, noise: AbstractNoise, key: PRNGKeyArray | None) -> Array:
    if key is None:
        raise ValueError("Model noise is drawn at random: pass `key=jax.random.key(seed)`.")
    return ensemble + jax.vmap(noise.colour)(normal(key, ensemble.shape, ensemble.dtype))


def check_model_noise(noise: AbstractNoise, cycle: Array, cycles: int, ensemble: Array) -> Status:
    size = ensemble.shape[1]
    if noise.cycles() not in (None, cycles) or noise.count() not in (None, size):
        raise ValueError(
            f"The model noise must be for a state of {size} values and {cycles} cycles."
        )
    draw = noise.at(cycle).colour(jnp.ones(size, ensemble.dtype))
    return fail_where(~jnp.isfinite(draw).all(), Cause.BAD_MODEL_NOISE)
