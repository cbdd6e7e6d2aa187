"""Windows, workers and formats change nothing: each is held to the analysis of arrays."""

import json
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import psutil
import pytest
import scipy.ndimage
import xarray as xr
from commands import jaxda, near, refusal

import jaxda as da
from jaxda.files import budget, outputs
from jaxda.io import analyse_dataset, analyse_files

pytestmark = pytest.mark.usefixtures("in_a_folder")
LAT, LON, COUNT = np.linspace(-15, 15, 36), np.arange(0, 360, 9.0), 8
WET = np.hypot(*np.meshgrid(LAT / 6, (LON - 100) / 30, indexing="ij")) > 1


def twin(count=60, error=0.3):
    rng = np.random.default_rng(1)
    noise = rng.normal(size=(COUNT + 1, 2, 36, 40))
    fields = 14 * scipy.ndimage.gaussian_filter(noise, (0, 1, 4, 1), mode="wrap")
    truth, members = fields[0], np.where(WET, fields[1:], np.nan)
    k, j, i = np.argwhere([WET, WET])[rng.permutation(2 * WET.sum())[:count]].T
    rows = pd.DataFrame({"variable": "t", "lat": LAT[j], "lon": LON[i], "depth": 10.0 * k})
    rows = rows.assign(value=truth[k, j, i] + error * rng.normal(size=count), std=0.3)
    coords = {"depth": ("depth", [0.0, 10], {"units": "m"}), "lat": LAT, "lon": LON}
    cells = np.cumsum([WET, WET]).reshape(2, 36, 40)[k, j, i] - 1
    return xr.Dataset({"t": (("member", *coords), members)}, coords), rows, cells, truth


DATASET, ROWS, CELLS, _ = twin()
WHERE = np.array([np.broadcast_to(x, (2, 36, 40))[:, WET].ravel() for x in (LAT[:, None], LON)])
FILES = [f"m{i}.nc" for i in range(COUNT)]


def flat(dataset):
    return dataset.t.values[..., WET].reshape(dataset.t.shape[0], -1)


def on_arrays(settings, snapshots=None, members=slice(None)):
    filter = settings.build(da.Sphere(*WHERE), snapshots)
    observation = da.Observation(ROWS.value.values, da.Select(CELLS), da.DiagonalNoise(std=0.3))
    return filter.analyse(
        flat(DATASET)[members], observation, key=jax.random.key(0), likelihood=False
    ).ensemble


def write(dataset=DATASET, names=FILES, **options):
    for i, name in enumerate(names):
        own = dataset.isel(member=i)
        own.to_zarr(name, consolidated=False) if name.endswith("zarr") else own.to_netcdf(
            name, **options
        )
    ROWS.to_csv("rows.csv", index=False)


@pytest.fixture(autouse=True)
def _small_windows(monkeypatch):
    monkeypatch.setattr(budget, "_windows", lambda shape, _, __, step: windows(shape, 1, 1, step))


windows = budget._windows
LOCAL = da.FilterSettings("ldenkf", radius=600.0)
SHRUNK = {"shrinkage": 0.3, "target": "diagonal"}


@pytest.mark.parametrize(
    "settings",
    [
        da.FilterSettings("enkf", radius=600.0, inflation=1.1),
        da.FilterSettings("enkf-fs", synthetic=5, target="diagonal"),
        da.FilterSettings("enkf-rs", synthetic=5, **SHRUNK),
        da.FilterSettings("enkf-ls", radius=600.0, **SHRUNK),
        da.FilterSettings("letkf", radius=600.0, rotate=True, rtps=0.5),
        da.FilterSettings("eakf", radius=600.0),
    ],
    ids=lambda settings: settings.name,
)
def test_nine_windows_equal_arrays(settings):
    write()
    assert len(budget._windows((36, 40), 0, 0, 16)) == 9
    near(
        flat(analyse_files(FILES, "rows.csv", "out", filter=settings).ensemble),
        on_arrays(settings),
        1e-7,
    )


@pytest.mark.parametrize(
    ("settings", "members"),
    [
        (
            da.FilterSettings(
                "enkf-ls",
                radius=600.0,
                shrinkage=0.5,
                target="snapshots",
                rank=3,
                local_scaling=0.5,
            ),
            slice(None),
        ),
        (da.FilterSettings("enoi", radius=600.0, scale=0.7, target="snapshots"), slice(1)),
        (da.FilterSettings("var3d", scale=0.7), slice(1)),
    ],
    ids=["enkf-ls", "enoi", "var3d"],
)
def test_snapshots_stream(settings, members):
    write()
    free = DATASET.isel(member=slice(2, None)).rename(member="time") ** 2
    free.to_netcdf("free.nc")
    after = analyse_files(
        FILES[members],
        "rows.csv",
        "out.nc" if members.stop else "out",
        filter=settings,
        snapshots="free.nc",
    ).ensemble
    after = after.expand_dims("member") if members.stop else after
    near(flat(after), on_arrays(settings, flat(free), members), 1e-7)


@pytest.mark.parametrize("kind", ["compressed", "zarr", "lazy"])
def test_other_storage(kind):
    names = [name.replace("nc", kind) for name in FILES] if kind == "zarr" else FILES
    write(names=names, encoding={"t": {"zlib": True, "chunksizes": (1, 36, 40)}})
    if kind == "lazy":
        after = analyse_dataset(DATASET.chunk(lat=7), ROWS, filter=LOCAL).ensemble
        assert after.t.chunks
    else:
        after = analyse_files(names, "rows.csv", "out", filter=LOCAL).ensemble
    near(flat(after), on_arrays(LOCAL), 1e-7)
    assert kind != "compressed" or xr.load_dataset("out/m0.nc").t.encoding["zlib"]


def test_a_stride_is_exact_at_its_nodes_and_close_between():
    wide = da.FilterSettings("ldenkf", radius=4000.0)
    exact, strided = (
        analyse_dataset(DATASET, ROWS, filter=wide, stride=k).ensemble.t for k in (1, 3)
    )
    near(strided[..., ::3, ::3], exact[..., ::3, ::3], 1e-9)
    assert 0 < (strided - exact).std() < 0.15 * (exact - DATASET.t).std()
    assert (strided.isnull() == exact.isnull()).all()


def test_a_budget_that_is_too_small_is_refused_with_the_estimate():
    write()
    said = refusal(
        jaxda("analyse", *FILES, "--observations", "rows.csv", "--out", "out", "--memory", "100MB")
    )
    assert "needs about 0." in said and "0.10 GB" in said and not Path("out").exists()


def test_a_set_that_is_half_replaced_says_so(monkeypatch):
    write()
    analyse_files(FILES, "rows.csv", "out", filter=LOCAL)
    replace, done = outputs.replace, []

    def dying(draft, path):
        if len(done) == 3:
            raise KeyboardInterrupt
        done.append(replace(draft, path))

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(outputs, "replace", dying)
        analyse_files(FILES, "rows.csv", "out", filter=LOCAL, inflation=1.5, overwrite=True)
    with pytest.raises(ValueError, match=r"part old and part new .still old: m3.nc"):
        analyse_files([f"out/{name}" for name in FILES], "rows.csv", "next")
    with pytest.warns(UserWarning, match="interrupted"):
        analyse_files(FILES, "rows.csv", "out", filter=LOCAL, overwrite=True)
    assert not list(Path("out").rglob(".*"))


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


def test_a_local_cluster_listens_on_loopback_only():
    write()
    addresses = set()

    def progress(stage, _):
        for process in (me := psutil.Process(), *me.children(True)) if stage == "write" else ():
            addresses.update(c.laddr.ip for c in process.net_connections() if c.status == "LISTEN")

    result = analyse_files(FILES, "rows.csv", "out", filter=LOCAL, workers=1, progress=progress)
    assert addresses == {"127.0.0.1"}
    near(flat(result.ensemble), on_arrays(LOCAL), 1e-7)


def test_the_command_imports_no_cluster():
    script = (
        "import sys, jaxda.cli; print(*{'dask', 'distributed', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "\n"


def test_twenty_cycles_through_files_equal_a_run_of_arrays():
    experiment = da.experiments.named("lorenz96")
    problem = experiment.build_problem(
        experiment.settings("ldenkf", cycles=20, background_error=1.0)
    )
    filter = da.LocalDEnKF(da.Localization(da.Line(40), 4.0), inflation=da.AdaptiveInflation())
    whole = da.assimilate(
        experiment.model, filter, problem.ensemble, problem.observations, times=problem.times
    )
    step, members, earlier = (
        jax.jit(jax.vmap(lambda x: experiment.model(x, 0.0, 0.05))),
        problem.ensemble,
        [],
    )
    for cycle, values in enumerate(np.asarray(problem.observations.values)):
        xr.Dataset(
            {"u": (("member", "x"), np.asarray(step(members)))}, {"x": np.arange(40.0)}
        ).to_netcdf("f.nc")
        pd.DataFrame({"variable": "u", "x": range(40), "value": values, "std": 1}).to_csv(
            "y.csv", index=False
        )
        flags = "--filter", "ldenkf", "--radius", 4, "--adaptive-inflation", *earlier
        ended = jaxda("analyse", "f.nc", "--observations", "y.csv", "--out", f"a{cycle}.nc", *flags)
        assert ended.code == 0, ended.err
        members, earlier = xr.load_dataset(f"a{cycle}.nc").u.values, [f"a{cycle}.nc"]
    near(members, whole.ensemble, 1e-7)
    assert np.ptp(whole.memory["inflation"]) > 1e-3


def test_errors_that_are_stated_too_small_are_found():
    dataset, rows, *_ = twin(900, error=0.6)
    summary = analyse_dataset(dataset, rows, radius=300.0).summary
    assert 0.38 < summary["types"]["t"]["desroziers_error"] < 0.6
    assert "too small" in summary["verdicts"][0]
    shrunk = dataset.mean("member") + (dataset - dataset.mean("member")) / 20
    summary = analyse_dataset(shrunk, twin(900)[1], radius=300.0).summary
    assert any("overconfident" in sentence for sentence in summary["verdicts"])


def test_cross_validation_finds_the_radius_that_the_truth_prefers():
    dataset, rows, _, truth = twin(900)
    dataset.to_netcdf("all.nc"), rows.to_csv("rows.csv", index=False)
    radii = [40.0, 500.0, 9000.0]
    errors = [
        (analyse_dataset(dataset, rows, radius=r).ensemble.t.mean("member") - truth).std()
        for r in radii
    ]
    found = jaxda(
        "analyse",
        "all.nc",
        "--observations",
        "rows.csv",
        "--cross-validate",
        "--radii",
        "40,500,9000",
        "--json",
    ).json
    assert found["cross_validation"]["best_radius"] == radii[np.argmin(errors)] == 500
