"""Many experiments at once."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import PyTree

from ..foundation.devices import Devices, as_mesh, map_in_batches


def batch(function: Callable[..., Any], *, devices: Devices = True) -> Callable[..., Any]:
    """Like `jax.jit(jax.vmap(function))`, with the batch split across devices.

    Args:
        function: such as one experiment, as a function of its key or settings.
        devices: True for all of them, or a list. The batch need not divide evenly.

    Returns:
        A function of arrays, or pytrees of them, that share a leading axis.
    """
    mesh = as_mesh(devices)

    @eqx.filter_jit
    def batched(*arguments: PyTree) -> PyTree:
        lengths = {getattr(leaf, "shape", ())[:1] for leaf in jax.tree.leaves(arguments)}
        if len(lengths) != 1 or lengths & {(), (0,)}:
            raise ValueError("The arguments of a batch must be arrays with one leading length.")
        return map_in_batches(lambda item: function(*item), arguments, None, mesh)

    return batched
