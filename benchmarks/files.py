"""The whole `jaxda analyse` command on a regional ocean, beside a plain NumPy analysis."""

import functools
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import xarray as xr

from . import regional
from .harness import Bench, main


def measured(command: list[Any]) -> dict[str, float]:
    """Its seconds, and its peak memory in GB."""
    began, peak = time.perf_counter(), 0
    with psutil.Popen([*map(str, command)], stdout=subprocess.DEVNULL) as process:
        # The kernel's own high-water mark would start from this process's.
        while os.waitid(os.P_PID, process.pid, os.WEXITED | os.WNOHANG | os.WNOWAIT) is None:
            peak = max(peak, process.memory_info().rss)
            time.sleep(0.02)
        if process.wait():
            raise SystemExit(f"{command[:4]} failed.")
    return {"seconds": time.perf_counter() - began, "peak": peak / 1e9}


def _case(
    bench: Bench, label: str, size: dict[str, int], flags: str | None, radius: int = 50
) -> dict[str, float]:
    """With no flags, the NumPy analysis. jaxda's first run with these shapes is not timed."""
    size = {"side": 24, "members": 4, "count": 50} if bench.quick else size
    folder, out = (
        bench.folder / "-".join(["ocean", *(f"{k}{v}" for k, v in size.items())]),
        bench.folder / "analysis",
    )

    def compute() -> dict[str, float]:
        if not (folder / "observations.csv").exists():
            regional.write(folder, **size)
        command = [sys.executable, "-m", "benchmarks.regional", folder, out, radius]
        if flags is not None:
            command = [
                sys.executable,
                "-m",
                "jaxda",
                "analyse",
                folder / "member*.nc",
                "--out",
                out,
            ]
            command += [
                "--observations",
                folder / "observations.csv",
                "--radius",
                radius,
                *flags.split(),
            ]
        timings = []
        for _ in range(1 if flags is None else 2):
            shutil.rmtree(out, ignore_errors=True)
            timings.append(measured(command))
        return timings[-1] | {"first": timings[0]["seconds"], "rmse": _error(folder, out)}

    return bench.result(f"{label} {flags}", compute)


def _error(folder: Path, out: Path) -> float:
    paths = sorted(out.glob("member*.nc"))
    mean = sum(xr.load_dataset(path).temp.astype(float) for path in paths) / len(paths)
    return float(np.sqrt(((mean - xr.load_dataset(folder / "truth.nc").temp) ** 2).mean()))


def filters(bench: Bench) -> None:
    cases = {
        "plain NumPy, local DEnKF": None,
        "`--filter ldenkf`": "--filter ldenkf",
        "`--filter ldenkf --stride 3`": "--filter ldenkf --stride 3",
        "`--filter letkf`": "--filter letkf",
        "the default, `enkf-ls`": "",
    }
    found = {label: _case(bench, "usual", {}, flags) for label, flags in cases.items()}
    rows = [
        [label, *map(own.get, ("seconds", "first", "peak", "rmse"))] for label, own in found.items()
    ]
    bench.report("filters", ["analysis", "seconds", "first run", "peak (GB)", "rmse of temp"], rows)


def growth(bench: Bench) -> None:
    cases = {
        "usual": ({}, 50),
        "twice the area and observations": ({"side": 283, "count": 50_000}, 50),
        "twice the members": ({"members": 64}, 50),
        "twice the observations": ({"count": 50_000}, 50),
        "twice the radius": ({}, 100),
    }
    rows = []
    for label, (size, radius) in cases.items():
        case = functools.partial(_case, bench, label, size, radius=radius)
        plain, ours = case(None), case("--filter ldenkf")
        rows.append([label, plain["seconds"], ours["seconds"], plain["peak"], ours["peak"]])
    bench.report(
        "growth", ["case", "NumPy (s)", "`ldenkf` (s)", "NumPy (GB)", "`ldenkf` (GB)"], rows
    )


if __name__ == "__main__":
    main("files", __doc__, [filters, growth])
