"""What the benchmarks share: their flags, a store that lets them resume, timing and reports."""

import argparse
import contextlib
import json
import os
import platform
import statistics
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental.compilation_cache import compilation_cache

from jaxda import experiments
from jaxda.cli.machine import use_machine
from jaxda.foundation.atomic import replacing


class Bench:
    """One benchmark's folder. A result that is stored there already is not computed again."""

    def __init__(self, folder: Path, options: argparse.Namespace) -> None:
        self.folder, self.options, self.quick = folder, options, options.quick
        folder.mkdir(parents=True, exist_ok=True)
        self._path = folder / "results.json"
        self._results = json.loads(self._path.read_text()) if self._path.exists() else {}

    def result(self, label: str, compute: Callable[[], Any]) -> Any:
        if label not in self._results:
            began = time.perf_counter()
            print(label, end=" ... ", file=sys.stderr, flush=True)
            self._results[label] = compute()
            print(f"{time.perf_counter() - began:.0f} s", file=sys.stderr)
            # Another process may have stored results meanwhile.
            stored = json.loads(self._path.read_text()) if self._path.exists() else {}
            self._results = stored | self._results
            with replacing(self._path) as (draft,):
                draft.write_text(json.dumps(self._results, indent=1))
        return self._results[label]

    def runs(self, name: str, filter: str, seeds: Sequence[int], **changes: Any) -> list[dict]:
        """The summary of an experiment for each seed."""
        experiment = experiments.named(name)
        settings = experiment.settings(filter, **changes)
        label = " ".join(f"{k}={v}" for k, v in settings.flat().items() if k != "seed")

        def compute() -> list[dict]:
            runs = experiments.run_seeds(experiment, settings, seeds, devices=True)
            return [run.summary() for run in runs]

        return self.result(f"{label} seeds={list(seeds)}", compute)

    def report(self, name: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
        """Print a Markdown table, and store it."""
        lines = [header, ["---"] * len(header), *([_cell(x) for x in row] for row in rows)]
        table = "".join(f"| {' | '.join(line)} |\n" for line in lines)
        (self.folder / f"{name}.md").write_text(table, encoding="utf-8")
        print(f"\n{name}\n{table}", flush=True)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 999.5 else f"{value:#.3g}".rstrip(".")
    return "–" if value is None else str(value)


def mean_of(summaries: Sequence[dict], score: str) -> float | None:
    values = [summary[score] for summary in summaries if summary[score] is not None]
    return float(np.mean(values)) if values else None


def with_error(summaries: Sequence[dict], score: str) -> str:
    values = [summary[score] for summary in summaries if summary[score] is not None]
    error = f" ± {np.std(values, ddof=1) / len(values) ** 0.5:.3f}" if len(values) > 1 else ""
    lost = len(summaries) - len(values)
    note = f" ({lost} of {len(summaries)} lost)" if lost else ""
    return f"{np.mean(values):.3f}{error}{note}" if values else note.strip(" ()")


def seconds(call: Callable[[], Any]) -> float:
    began = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - began


def interleaved(calls: Mapping[str, Callable[[], Any]], repeats: int) -> dict[str, float]:
    """Median seconds of each call, taken in turns after one call of each to compile it."""
    for call in calls.values():
        seconds(call)
    times = [[seconds(call) for call in calls.values()] for _ in range(repeats)]
    return dict(zip(calls, map(statistics.median, zip(*times, strict=True)), strict=True))


@contextlib.contextmanager
def no_kernel_cache() -> Iterator[None]:
    """So that compilation takes the time that it would in a first run."""
    jax.config.update("jax_enable_compilation_cache", False)
    compilation_cache.reset_cache()
    try:
        yield
    finally:
        jax.config.update("jax_enable_compilation_cache", True)
        compilation_cache.reset_cache()


def describe_machine() -> str:
    device = jax.devices()[0]
    return (
        f"{jax.device_count()} × {device.device_kind} ({device.platform}), {os.cpu_count()} cores, "
        f"{platform.machine()}, Python {platform.python_version()}, JAX {jax.__version__}"
    )


def main(
    name: str,
    description: str | None,
    parts: Sequence[Callable[[Bench], None]],
    flags: Callable[[argparse.ArgumentParser], Any] | None = None,
) -> None:
    known = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(f"python -m benchmarks.{name}", description=description)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(known)}; all by default")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that it runs")
    parser.add_argument("--out", type=Path, help="the folder of results; delete it to start anew")
    if flags is not None:
        flags(parser)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(known):
        parser.error(f"unknown part {min(unknown)}")
    use_machine()
    print(describe_machine())
    folder = options.out or Path(__file__).parent / "out" / (name + "-quick" * options.quick)
    bench = Bench(folder, options)
    for part in options.parts or known:
        known[part](bench)
