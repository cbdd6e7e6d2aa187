"""jaxda beside itself: kernels, solvers, gradients, and how time and memory grow."""

import contextlib
import functools
import io
import multiprocessing
import resource
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxda as da
from jaxda import experiments
from jaxda.cycle.advance import advance
from jaxda.experiments.runner import worthwhile
from jaxda.foundation.devices import as_mesh

from .harness import Bench, interleaved, main, seconds
from .plain_qg import plain_steps


def qg_step(bench: Bench) -> None:
    def compute() -> dict[str, float]:
        grid = 15 if bench.quick else 127
        ensemble, model = 100 * jax.random.normal(jax.random.key(0), (24, grid**2)), da.QG(grid)
        plain = jax.jit(jax.vmap(lambda q: plain_steps(q.reshape(grid, grid), 4).ravel()))
        calls = {"plain vmap of padded stencils": functools.partial(plain, ensemble)}
        for label, devices in ("QG, one device", None), ("QG, all devices", True):
            step = jax.jit(lambda m, x, t, mesh=as_mesh(devices): advance(m, x, 0 * t, t, mesh))  # noqa: B008
            calls[label] = functools.partial(step, model, ensemble, 5.0)
            np.testing.assert_allclose(calls[label](), plain(ensemble), atol=1e-8)
        return interleaved(calls, 9)

    times = bench.result("qg step", compute)
    slowest = next(iter(times.values()))
    bench.report(
        "qg_step",
        ["", "ms for a step of a member", "speed"],
        [[k, 1e3 * t / 96, slowest / t] for k, t in times.items()],
    )


def _analysis(
    filter: da.AbstractFilter, members: int, size: int, count: int, dtype: str = "float64"
) -> Callable[[], Any]:
    ensemble = jax.random.uniform(jax.random.key(0), (members, size), dtype)
    indices = np.arange(count) * size // count
    observation = da.Observation(
        np.ones(count, dtype), da.Select(indices), da.DiagonalNoise(std=0.1)
    )
    return functools.partial(
        filter.analyse, ensemble, filter.prepare(observation), key=jax.random.key(1)
    )


def solvers(bench: Bench) -> None:
    rows = []
    for members, count in [(4, 30)] if bench.quick else [(5, 14_516), (40, 14_516), (80, 2_778)]:

        def compute(members: int = members, count: int = count) -> dict[str, float]:
            filters = {
                "Woodbury": da.EnKF(),
                "ShermanMorrison": da.EnKF(solver=da.ShermanMorrison()),
            }
            return interleaved(
                {k: _analysis(f, members, count, count) for k, f in filters.items()}, 7
            )

        direct, iterative = bench.result(f"solvers {members} {count}", compute).values()
        rows.append([members, count, 1e3 * direct, 1e3 * iterative, iterative / direct])
    bench.report("solvers", ["N", "m", "Woodbury (ms)", "Sherman–Morrison (ms)", "ratio"], rows)


def dual(bench: Bench) -> None:
    sizes = (4, 30, 20) if bench.quick else (80, 63**2, 2778)
    filters = {"etkf": da.ETKF(), "enkf-du": da.DualEnKF()}
    times = bench.result(
        "dual", lambda: interleaved({k: _analysis(f, *sizes) for k, f in filters.items()}, 25)
    )
    bench.report(
        "dual",
        ["filter", "ms", "ratio"],
        [[k, 1e3 * t, t / times["etkf"]] for k, t in times.items()],
    )


def block_noise(bench: Bench) -> None:
    """What errors that are correlated in blocks cost the LETKF, in CPU seconds."""
    side, count = (8, 40) if bench.quick else (48, 2000)
    filter = da.LETKF(da.Localization(da.Grid((side, side)), 4.0))
    operator = da.Select(np.arange(count) * side**2 // count)
    ensemble = jax.random.normal(jax.random.key(0), (20, side**2))

    def cpu_seconds(noise: da.AbstractNoise) -> float:
        observation = filter.prepare(da.Observation(np.ones(count), operator, noise))
        durations = []
        for _ in range(4):
            began = time.process_time()
            jax.block_until_ready(filter.analyse(ensemble, observation, likelihood=False))
            durations.append(time.process_time() - began)
        return min(durations)

    def compute() -> dict[str, float]:
        times = {"independent": cpu_seconds(da.DiagonalNoise(std=1.0))}
        for size in 4, 20:
            blocks = np.tile((np.eye(size) + 1) / 2, (count // size, 1, 1))
            times[f"blocks of {size}"] = cpu_seconds(da.BlockNoise(blocks))
        return times

    times = bench.result("block noise", compute)
    bench.report(
        "block_noise",
        ["errors", "CPU ms", "ratio"],
        [[name, 1e3 * t, t / times["independent"]] for name, t in times.items()],
    )


def gradient(bench: Bench) -> None:
    def compute(name: str, members: int, window: int) -> dict[str, float]:
        experiment = experiments.named(name)
        settings = experiment.settings("enkf-ls", members=members, cycles=window)
        problem, filter = experiment.build_problem(settings), experiment.build_filter(settings)
        observations = filter.prepare(problem.observations)

        def tunables(filter: Any) -> tuple:
            return filter.inflation, filter.localization.radius, filter.estimator.weight

        def loss(values: tuple, filter: Any, ensemble: jax.Array, observations: Any) -> jax.Array:
            tuned, devices = eqx.tree_at(tunables, filter, values), worthwhile(True, ensemble)
            run = da.assimilate(
                experiment.model,
                tuned,
                ensemble,
                observations,
                times=problem.times,
                throw=False,
                devices=devices,
            )
            return -run.log_likelihood.sum()

        inputs = tunables(filter), filter, problem.ensemble, observations
        kernels = {"value": loss, "both": jax.value_and_grad(loss)}
        return interleaved(
            {k: functools.partial(jax.jit(f), *inputs) for k, f in kernels.items()}, 5
        )

    rows = []
    for case in [("lorenz96", 7, 30)] + ([] if bench.quick else [("ocean", 5, 10)]):
        value, both = bench.result(f"gradient {case}", functools.partial(compute, *case)).values()
        rows.append([*case, 1e3 * value, 1e3 * both, both / value])
    bench.report(
        "gradient", ["experiment", "N", "cycles", "value (ms)", "with gradient (ms)", "ratio"], rows
    )


def growth(bench: Bench) -> None:
    size, count, cycles = (200, 10, 5) if bench.quick else (160_000, 14_000, 500)

    def analyses() -> dict[str, float]:
        sizes = {
            "usual": (size, count),
            "n": (10 * size, count),
            "m": (size, 10 * count),
            "n and m": (10 * size, 10 * count),
        }
        return interleaved({k: _analysis(da.FullSpaceEnKF(), 40, *s) for k, s in sizes.items()}, 3)

    def runs() -> dict[str, list[float]]:
        experiment, calls, memory = experiments.named("lorenz96"), {}, []
        for length in cycles, 10 * cycles:
            problem = experiment.build_problem(experiment.settings("etkf", cycles=length))

            def run(p: experiments.Problem) -> jax.Array:
                filter, save = da.ETKF(inflation=1.02), da.Save(mean=False)
                return da.assimilate(
                    experiment.model,
                    filter,
                    p.ensemble,
                    p.observations,
                    times=p.times,
                    save=save,
                    throw=False,
                ).ensemble

            kernel = jax.jit(run).lower(problem).compile()
            calls[str(length)] = functools.partial(kernel, problem)
            memory.append(kernel.memory_analysis().temp_size_in_bytes / 1e6)
        return {"seconds": list(interleaved(calls, 5).values()), "memory": memory}

    times = bench.result("growth of an analysis", analyses)
    cycled = bench.result("growth of a run", runs)
    rows = [
        [f"{k}, FullSpaceEnKF", times["usual"], t, t / times["usual"]]
        for k, t in times.items()
        if k != "usual"
    ]
    for label, (usual, larger) in zip(
        ("cycles, ETKF", "cycles, working memory (MB)"), cycled.values(), strict=True
    ):
        rows.append([label, usual, larger, larger / usual])
    bench.report("growth", ["ten times more", "usual (s)", "larger (s)", "ratio"], rows)


def _peak_bytes() -> int:
    # Linux counts in kB. Its high-water mark in /proc, unlike getrusage's, starts anew in a child.
    status = Path("/proc/self/status")
    if status.exists():
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _alone(function: Callable, *arguments: Any) -> Any:
    """In a process of its own, so that its peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def _largest(size: int) -> dict[str, float]:
    # Member by member, since one draw of the whole would set the peak itself.
    draw = jax.jit(lambda keys: jax.lax.map(lambda key: jax.random.uniform(key, (size,)), keys))
    ensemble = draw(jax.random.split(jax.random.key(0), 40))
    observation = da.Observation(
        jnp.ones(size // 10), da.Select(10 * np.arange(size // 10)), da.DiagonalNoise(std=0.1)
    )
    call = functools.partial(
        da.FullSpaceEnKF().analyse, ensemble, observation, key=jax.random.key(1)
    )
    duration = [seconds(call) for _ in range(2)][-1]
    return {"seconds": duration, "peak": _peak_bytes() / 1e9, "ensemble": ensemble.nbytes / 1e9}


def largest(bench: Bench) -> None:
    size = 10**3 if bench.quick else 10**7
    r = bench.result("largest", functools.partial(_alone, _largest, size))
    row = [f"{size:,}", r["ensemble"], r["peak"], r["peak"] / r["ensemble"], r["seconds"]]
    bench.report(
        "largest", ["n", "ensemble (GB)", "peak of the process (GB)", "ratio", "seconds"], [row]
    )


def _command(arguments: list[str]) -> dict[str, float]:
    from jaxda import cli

    began = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        if cli.main(arguments):
            raise RuntimeError(f"jaxda {' '.join(arguments)} failed.")
    return {"seconds": time.perf_counter() - began, "peak": _peak_bytes() / 1e9}


def paper_grid(bench: Bench) -> None:
    arguments = [
        "run",
        "qg129",
        "--filter",
        "enkf-fs",
        *(["--cycles", "1", "--members", "2"] if bench.quick else []),
    ]
    r = bench.result("qg129", functools.partial(_alone, _command, arguments))
    bench.report(
        "paper_grid",
        ["command", "seconds", "peak (GB)"],
        [[f"jaxda {' '.join(arguments)}", r["seconds"], r["peak"]]],
    )


if __name__ == "__main__":
    main(
        "speed",
        __doc__,
        [qg_step, solvers, dual, block_noise, gradient, growth, largest, paper_grid],
    )
