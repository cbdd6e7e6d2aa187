"""A name gives its range to a setting, and not to a user's weight that happens to share it."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest

import jaxda as da
from jaxda.tuning.leaves import find_leaves


class Model(eqx.Module):
    net: dict
    scale: jnp.ndarray
    drag: jnp.ndarray
    rossby_radius: jnp.ndarray


@pytest.mark.parametrize("weight", ["shift", "std", "drag", "radius", "inflation"])
def test_only_settings_have_ranges(weight):
    start = jnp.array(0.2)
    parts = {"filter": da.ETKF(inflation=1.1), "model": Model({weight: start}, start, start, start)}
    names = ["net", "model.scale", "model.drag", "rossby_radius", "filter.inflation"]
    leaves = find_leaves(parts, names, {}, jnp.array(0.1))
    ranges = [(float(leaf.low), float(leaf.high)) for leaf in leaves.values()]
    free = (-np.inf, np.inf)
    assert ranges == [free, free, (0, np.inf), free, (1, 3)]
