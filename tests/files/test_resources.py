"""The memory budget, and workers."""

import json
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import psutil
import pytest
from commands import jaxda, near, refusal
from windowed import FILES, LOCAL, flat, on_arrays, write

import jaxda as da
from jaxda.io import analyse_files

pytestmark = pytest.mark.usefixtures("in_a_folder", "small_windows")


def test_a_budget_that_is_too_small_is_refused_with_the_estimate():
    write()
    said = refusal(
        jaxda("analyse", *FILES, "--observations", "rows.csv", "--out", "out", "--memory", "100MB")
    )
    assert "needs about 0." in said and "0.10 GB" in said and not Path("out").exists()


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker():
    from distributed import Client

    write()
    dask, quiet = [sys.executable, "-m", "dask"], {"stderr": subprocess.DEVNULL}
    local = [
        "--host",
        "127.0.0.1",
        "--dashboard-address",
        "127.0.0.1:0",
        "--no-dashboard",
        "--scheduler-file",
        "s.json",
    ]
    started = [subprocess.Popen([*dask, "scheduler", "--port", "0", *local], **quiet)]
    started += [
        subprocess.Popen([*dask, "worker", "--no-nanny", "--nthreads", "1", *local], **quiet)
        for _ in range(2)
    ]
    settings, killed = da.FilterSettings("enkf", radius=600.0, inflation=1.1), threading.Event()

    def progress(stage, fraction):
        if stage == "apply" and fraction > 0 and not killed.is_set():
            os.kill(started[1].pid, signal.SIGKILL)
            killed.set()

    try:
        with Client(scheduler_file="s.json", timeout=120, set_as_default=False) as client:
            client.wait_for_workers(2, 120)
        address = json.loads(Path("s.json").read_text())["address"]
        result = analyse_files(
            FILES, "rows.csv", "out", filter=settings, scheduler=address, progress=progress
        )
    finally:
        for process in started:
            process.kill()
            process.wait()
    assert killed.is_set()
    near(flat(result.ensemble), on_arrays(settings), 1e-7)


@pytest.mark.slow
def test_a_local_cluster_listens_on_loopback_only():
    write()
    addresses = set()

    def progress(stage, _):
        for process in (me := psutil.Process(), *me.children(True)) if stage == "write" else ():
            addresses.update(c.laddr.ip for c in process.net_connections() if c.status == "LISTEN")

    result = analyse_files(FILES, "rows.csv", "out", filter=LOCAL, workers=1, progress=progress)
    assert addresses == {"127.0.0.1"}
    near(flat(result.ensemble), on_arrays(LOCAL), 1e-7)
