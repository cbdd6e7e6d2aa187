"""Several devices, two hosts, and kernels for accelerators."""

import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from support import GLOBAL, KEY, assert_close, make_filter, random_ensemble

import jaxda as da

UNIT = da.DiagonalNoise(std=1.0)
SERIES = da.Observation(np.ones((3, 10)), da.Select(np.arange(0, 20, 2)), UNIT)


def run(name, inflation=1.05, **more):
    # Neither 5 members nor 20 points divide among 3 devices.
    filter = make_filter(name, 20, radius=2.0, inflation=inflation)
    ensemble, times = random_ensemble(5, 20), [0.05, 0.1, 0.15]
    return da.assimilate(da.Lorenz96(20), filter, ensemble, SERIES, times=times, key=KEY, **more)


@pytest.mark.slow_except("enkf-ls")
@pytest.mark.parametrize("name", ["enkf", "enkf-du", "enkf-fs", "letkf", "enkf-ls"])
def test_same_numbers_as_one_device(name):
    split, whole = run(name, devices=True), run(name)
    assert_close(split.mean, whole.mean)
    assert_close(split.log_likelihood, whole.log_likelihood)


@pytest.mark.slow
def test_same_gradient_as_one_device():
    slopes = [
        jax.grad(lambda x, d=d: run("letkf", x, devices=d).log_likelihood.sum())(1.05)
        for d in (True, None)
    ]
    assert_close(*slopes)


def test_a_batch_split_across_devices():
    def score(inflation):
        return run("etkf", inflation, throw=False).log_likelihood.sum()

    inflations = jnp.linspace(1, 1.2, 4)
    assert_close(da.batch(score)(inflations), jax.vmap(score)(inflations))


@pytest.mark.slow_except("etkf", "enkf-fs")
@pytest.mark.parametrize("name", [*GLOBAL, "eakf"])
def test_no_device_holds_the_whole_ensemble_in_a_global_analysis(name):
    members, size = 6, 3 * 1009
    layout = NamedSharding(
        Mesh(np.array(jax.devices()), ("devices",)), PartitionSpec(None, "devices")
    )
    ensemble = jax.device_put(random_ensemble(members, size), layout)
    observation = da.Observation(np.zeros(50), da.Select(60 * np.arange(50)), UNIT)
    step = jax.jit(
        lambda x: make_filter(name, size).analyse(
            x, observation, key=KEY, throw=False, devices=True
        )
    )
    program = step.lower(ensemble).compile().as_text()
    shapes = {
        tuple(map(int, dims.split(","))) for dims in re.findall(r"f\d\d\[([\d,]+)\]", program)
    }
    assert (members, size // 3) in shapes
    assert not [shape for shape in shapes if size in shape and np.prod(shape) >= 2 * size]


@pytest.mark.parametrize("name", ["etkf", "enkf-rs", "letkf"])
def test_no_batched_factorization_on_a_cpu(name):
    """Those can hang jaxlib when there are few cores."""
    slopes = jax.vmap(jax.grad(lambda x: run(name, x, throw=False).log_likelihood.sum()))
    program = jax.jit(slopes).lower(jnp.ones(7)).as_text()
    batch_axes = re.findall(r'lapack_.*num_batch_dims = "(\d)"', program)
    assert set(batch_axes) == {"0"}


@pytest.mark.slow
def test_two_hosts():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    script = Path(__file__).with_name("two_hosts.py")
    hosts = [
        subprocess.Popen(
            [sys.executable, script, str(port), str(rank)], stdout=subprocess.PIPE, text=True
        )
        for rank in (0, 1)
    ]
    try:
        outputs = [host.communicate(timeout=180)[0] for host in hosts]
    finally:
        for host in hosts:
            host.kill()
    for output in outputs:
        devices, difference = output.split()[-2:]
        assert int(devices) == 2
        assert float(difference) < 1e-9


@pytest.mark.slow_except("etkf", "enkf-ls")
@pytest.mark.parametrize("name", da.FILTERS)
def test_a_run_and_its_gradient_lower_for_accelerators(name):
    with jax.enable_x64(False):
        model, ensemble = da.QG(grid=19), np.ones((4, 361), "f4")
        series = da.Observation(
            np.ones((3, 300), "f4"), da.Select(np.arange(300)), da.DiagonalNoise(std=1)
        )

        def loss(inflation, ensemble):
            filter = make_filter(name, 361, radius=2.0, inflation=inflation)
            solution = da.assimilate(
                model, filter, ensemble, series, times=[1, 2, 3], key=KEY, throw=False
            )
            return solution.log_likelihood.sum() + solution.ensemble.sum()

        both = jax.jit(jax.value_and_grad(loss, (0, 1)))
        program = jax.export.export(both, platforms=["cuda", "tpu"])(1.0, ensemble).mlir_module()
    assert "callback" not in "".join(re.findall(r"custom_call @\w+", program))
    products = re.findall(r"stablehlo\.dot_general .*", program)
    assert products
    assert not [line for line in products if "HIGHEST" not in line]
