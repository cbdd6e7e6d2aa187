import gc
import os
from fnmatch import fnmatchcase
from importlib.metadata import version

# Small LAPACK calls gain nothing from threads, which only compete with XLA's.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Most of the tests' time is compilation, of kernels that run once on tiny arrays.
# JAX 0.10 still has its older emitters, which compile in half the time.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes=true"
    + " --xla_cpu_parallel_codegen_split_count=1"
    + " --xla_cpu_use_fusion_emitters=false" * version("jaxlib").startswith("0.10."),
)
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")

import jax
import pytest
from hypothesis import settings

# Tracing makes many small objects, and the collector would walk all of JAX's for every few hundred.
gc.set_threshold(100_000, 50, 100)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 3)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def _mark_slow_cases(items):
    """Marks as slow each case of a `slow_except` test that the mark does not name."""
    for item in items:
        mark = item.get_closest_marker("slow_except")
        if mark and not any(fnmatchcase(item.callspec.id, pattern) for pattern in mark.args):
            item.add_marker(pytest.mark.slow)


# It must run before pytest's own hook, which selects by mark.
@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Leaves the slow tests out, unless `-m` chooses or their file is named."""
    _mark_slow_cases(items)
    if config.option.markexpr:
        return
    folder = config.invocation_params.dir
    named_files = {(folder / argument.split("::")[0]).resolve() for argument in config.args}
    selected = []
    deselected = []
    for item in items:
        if item.get_closest_marker("slow") and item.path.resolve() not in named_files:
            deselected.append(item)
        else:
            selected.append(item)
    config.hook.pytest_deselected(items=deselected)
    items[:] = selected


@pytest.fixture(autouse=True, scope="session")
def _own_cache(tmp_path_factory):
    os.environ.setdefault("JAXDA_CACHE", str(tmp_path_factory.mktemp("cache")))


@pytest.fixture(autouse=True, scope="module")
def _free_kernels(request):
    # These modules run each kernel once on a few numbers, so they spend a third less unoptimised.
    # That rounds the float32 draws otherwise, so it cannot serve the comparisons with NumPy.
    is_tiny = request.module.__name__ in ("test_filter_contract", "test_gradients")
    jax.config.update("jax_disable_most_optimizations", is_tiny)
    yield
    jax.clear_caches()


@pytest.fixture
def compilations():
    """A list that grows by one whenever XLA compiles."""
    seen = []

    def listen(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def small_windows(monkeypatch):
    """Makes an analysis of files take the smallest windows that it can, whatever its budget."""
    from jaxda.files import budget

    windows = budget._windows
    monkeypatch.setattr(budget, "_windows", lambda shape, _, __, step: windows(shape, 1, 1, step))


@pytest.fixture
def no_room_to_hold(monkeypatch):
    """Stream the members from their files, as if they did not fit in memory."""
    from jaxda.files.budget import Budget

    monkeypatch.setattr(Budget, "can_hold", lambda *_: False)
