"""Advancing every member."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray

from ..foundation.arrays import LAYOUT, full_precision
from ..foundation.devices import map_in_batches
from ..foundation.random import normal
from ..foundation.status import Cause, Status, fail_where
from ..models.calling import Model, call, needs_key
from ..observations.noise import AbstractNoise

# On a CPU, members are advanced in groups of about this many values, which stay in its cache.
_CPU_ENTRIES = 2**16


def advance(
    model: Model,
    ensemble: Float[Array, "members state"],
    t0: Array,
    t1: Array,
    mesh: Mesh | None,
    key: PRNGKeyArray | None = None,
) -> Float[Array, "members state"]:
    one = eqx.Partial(_advance_member, model, t0, t1)
    keys = None
    if key is not None and needs_key(model):
        keys = jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(len(ensemble)))

    def together(members: Array) -> Array:
        return map_in_batches(one, (members, keys), None, mesh)

    def in_groups(members: Array) -> Array:
        share = -(-len(members) // (1 if mesh is None else mesh.size))
        most = max(1, _CPU_ENTRIES // members.shape[1])
        # A group size that divides the members wastes no model run on padding.
        return map_in_batches(
            one, (members, keys), max(k for k in range(1, most + 1) if share % k == 0), mesh
        )

    if ensemble.size <= _CPU_ENTRIES:
        return together(ensemble)
    return jax.lax.platform_dependent(ensemble, cpu=in_groups, default=together)


def _advance_member(model: Model, t0: Array, t1: Array, item: tuple) -> Array:
    member, key = item
    result = call(model, member, t0, t1, key)
    if getattr(result, "shape", None) != member.shape:
        raise ValueError(
            f"The model must return a flat state of shape {member.shape}, but returned "
            f"{getattr(result, 'shape', type(result).__name__)}; {LAYOUT}, and FlatModel wraps a "
            "model of shaped fields."
        )
    return jnp.where(t1 > t0, result.astype(member.dtype), member)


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
