"""Windows, workers and formats change nothing: each is held to the analysis of arrays."""

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from commands import jaxda, near
from windowed import DATASET, FILES, LOCAL, ROWS, flat, on_arrays, write

import jaxda as da
from jaxda.files import budget
from jaxda.io import analyse_dataset, analyse_files

pytestmark = pytest.mark.usefixtures("in_a_folder", "small_windows")
SHRUNK = {"shrinkage": 0.3, "target": "diagonal"}


@pytest.mark.slow_except("enkf", "enkf-ls", "letkf")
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


@pytest.mark.slow_except("enkf-ls")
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


@pytest.mark.slow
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
