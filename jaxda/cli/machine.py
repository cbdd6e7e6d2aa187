"""Process-wide settings, which a command may make and a library may not."""

import contextlib
import gc
import os
import sys

import jax
import threadpoolctl

from ..experiments.spinup import cache_folder
from ..files.budget import cores
from .kernel_cache import cache_limit, trim_kernels

# Work in observation space is repeated on every device; beyond this XLA's own threads serve better.
_MOST_CPU_DEVICES = 8


def use_machine() -> None:
    """Allow float64, make each core a device, and keep compiled kernels between runs."""
    jax.config.update("jax_enable_x64", True)
    chosen = "JAX_NUM_CPU_DEVICES" in os.environ or "device_count" in os.environ.get(
        "XLA_FLAGS", ""
    )
    if not chosen:
        # It is too late if JAX is in use already, as when `main` is called from Python.
        with contextlib.suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", min(cores(), _MOST_CPU_DEVICES))
    # LAPACK's threads spin after each small factorization, on the cores that XLA needs.
    threadpoolctl.threadpool_limits(1, "blas")
    # A thread that has read a file would wait the usual 5 ms for the interpreter, at every read.
    sys.setswitchinterval(2e-4)
    # What was imported stays, so the collector need not walk it again.
    gc.freeze()
    if not getattr(jax.config, "jax_compilation_cache_dir", None):
        with contextlib.suppress(OSError):
            folder = cache_folder() / "kernels"
            folder.mkdir(parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
            trim_kernels(folder, cache_limit())
