"""One of two processes on loopback. It prints how far a run on both is from a run on its own."""

import sys

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)
address = f"127.0.0.1:{sys.argv[1]}"
jax.distributed.initialize(address, 2, int(sys.argv[2]), coordinator_bind_address=address)

from jax.experimental.multihost_utils import process_allgather  # noqa: E402

import jaxda as da  # noqa: E402

rng = np.random.default_rng(0)
ensemble = rng.normal(size=(6, 40))
series = da.Observation(
    rng.normal(size=(4, 20)), da.Select(range(0, 40, 2)), da.DiagonalNoise(std=1)
)
arguments = da.Lorenz96(), da.FullSpaceEnKF(), ensemble, series
split, alone = (
    da.assimilate(*arguments, times=0.05 * np.arange(1, 5), key=jax.random.key(0), devices=devices)
    for devices in (True, None)
)
assert not split.ensemble.is_fully_addressable
print(
    jax.device_count(),
    abs(process_allgather(split.ensemble, tiled=True) - np.asarray(alone.ensemble)).max(),
)
