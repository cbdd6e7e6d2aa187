"""Running the tasks of a stage: on threads, or on a Dask cluster."""

import contextlib
import functools
import itertools
import logging
import os
import pickle
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import jax

from ..formats.output import WriteError, write_errors
from ..settings.options import Options
from .budget import cores, release
from .scratch import Scratch

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")

# Long enough for a busy scheduler to answer, and short enough to report a wrong address soon.
_CONNECT_SECONDS = 15
_POLL_SECONDS = 0.2


class Workers:
    """Runs tasks, reports their progress and times each stage.

    A task may run twice, so it writes only whole files under names of its own.
    """

    def __init__(self, progress: Callable[[str, float], None] | None = None) -> None:
        self.threads = 1
        self.seconds: dict[str, float] = {}
        self.client: Any = None
        self.scratch: Scratch | None = None
        self._progress = progress
        self._stage = ""
        self._count = itertools.count()

    @contextlib.contextmanager
    def stage(self, name: str) -> Iterator[None]:
        began = time.perf_counter()
        self._stage = name
        self.show(0)
        with jax.enable_x64(True):
            yield
        release()
        self.seconds[name] = self.seconds.get(name, 0) + time.perf_counter() - began

    def show(self, fraction: float) -> None:
        if self._progress is not None:
            self._progress(self._stage, fraction)

    def map(
        self, function: Callable[[Shared, Item], Result], shared: Shared, items: Sequence[Item]
    ) -> Iterator[Result]:
        """Results in the order of the items."""
        run = self._on_threads if self.client is None else self._on_cluster
        with contextlib.closing(run(function, shared, items)) as results:
            for done, result in enumerate(results, 1):
                self.show(done / len(items))
                yield result

    def _on_threads(self, function: Callable, shared: object, items: Sequence) -> Generator:
        pool = ThreadPoolExecutor(self.threads)
        try:
            yield from pool.map(functools.partial(run_task, function, shared), items)
        finally:
            pool.shutdown(cancel_futures=True)

    def _on_cluster(self, function: Callable, shared: object, items: Sequence) -> Generator:
        import cloudpickle
        from distributed import KilledWorker
        from distributed.client import FutureCancelledError

        assert self.scratch is not None
        # In a file, what the tasks share outlives any worker.
        path = self.scratch.folder / f"stage{next(self._count)}"
        with write_errors(path), path.open("wb") as file:
            cloudpickle.dump(shared, file)
        cache = getattr(jax.config, "jax_compilation_cache_dir", None)
        futures = [
            self.client.submit(_run_stored, function, path, cache, item, pure=False)
            for item in items
        ]
        try:
            while futures:
                yield futures.pop(0).result()
        except (KilledWorker, FutureCancelledError) as error:
            raise WriteError(f"The cluster failed, and no output was changed: {error}") from None
        finally:
            with contextlib.suppress(OSError):
                self.client.cancel(futures)


def run_task(function: Callable[[Shared, Item], Result], shared: Shared, item: Item) -> Result:
    with jax.enable_x64(True):
        return function(shared, item)


@functools.lru_cache(1)
def _load(path: Path) -> object:
    if not path.is_file():
        raise ValueError(f"A worker cannot see {path.parent}; all must share one file system.")
    with path.open("rb") as file:
        return pickle.load(file)


def _run_stored(function: Callable, path: Path, cache: str | None, item: object) -> object:
    if cache and not getattr(jax.config, "jax_compilation_cache_dir", None):
        jax.config.update("jax_compilation_cache_dir", cache)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    with jax.enable_x64(True):
        return function(_load(path), item)


def sharing_the_gpu() -> dict[str, str]:
    """The environment in which JAX takes a GPU's memory as needed, and not most of it at once."""
    name = "XLA_PYTHON_CLIENT_PREALLOCATE"
    return {name: os.environ.get(name, "false")}


def worker_environment(worker_count: int) -> dict[str, str]:
    """The environment in which local workers share the cores and any GPU."""
    return {"OPENBLAS_NUM_THREADS": str(max(1, cores() // worker_count))} | sharing_the_gpu()


@contextlib.contextmanager
def cluster(options: Options) -> Iterator[Any]:
    """A client of the cluster that the options ask for, or None."""
    if options.workers is None and options.scheduler is None:
        yield None
        return
    from distributed import Client, LocalCluster

    with contextlib.ExitStack() as stack:
        address: Any = options.scheduler
        if options.workers is not None:
            address = stack.enter_context(
                LocalCluster(
                    n_workers=options.workers,
                    threads_per_worker=1,
                    host="127.0.0.1",
                    # With no address, the scheduler's status page listens on every interface.
                    dashboard_address="127.0.0.1:0",
                    scheduler_kwargs={"dashboard": False},
                    worker_dashboard_address="127.0.0.1:0",
                    memory_limit=0,
                    silence_logs=logging.CRITICAL,
                    env=worker_environment(options.workers),
                )
            )
        try:
            client = stack.enter_context(
                Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
            )
        except (OSError, ValueError) as error:
            raise ValueError(f"There is no Dask scheduler at {address} ({error}).") from None
        while not client.nthreads():
            if options.progress is not None:
                options.progress("waiting for a worker", 0)
            time.sleep(_POLL_SECONDS)
        yield client
