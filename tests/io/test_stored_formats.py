"""Stored runs, filters and analyses of every release still open."""

import dataclasses
import json
import shutil
from pathlib import Path

import equinox as eqx
import netCDF4
import numpy as np
import pytest
import xarray as xr
from commands import jaxda
from gridded import ocean, table

import jaxda as da
from jaxda import experiments
from jaxda.io import analyse_dataset, load_filter, load_run, save_filter
from jaxda.settings.filter_settings import takes

DATA = Path(__file__).parents[1] / "data"


def test_a_run_of_format_1_opens_and_resumes():
    stored, experiment = load_run(DATA / "run-v1.nc"), experiments.named("lorenz63")
    assert (stored.settings.filter.name, stored.cycles_done, stored.ensemble.shape) == (
        "enkf",
        4,
        (5, 3),
    )
    longer = experiment.settings("enkf", members=5, cycles=6)
    resumed, whole = (
        experiments.run(experiment, longer, resume=earlier) for earlier in (stored, None)
    )
    for name in (
        "times",
        "mean",
        "truth",
        "ensemble",
        "error",
        "spread",
        "log_likelihood",
        "shrinkage",
        "replaced",
    ):
        np.testing.assert_allclose(
            getattr(resumed, name), getattr(whole, name), rtol=1e-4, atol=1e-4
        )


def test_a_filter_of_format_1_opens():
    expected = da.FilterSettings(
        "enkf-ls",
        inflation=1.04,
        radius=(3.0, 5.0),
        shrinkage=0.25,
        target="diagonal",
        taper="gaussian",
    )
    assert load_filter(DATA / "filter-v1.json") == expected


def test_a_run_of_format_2_opens_with_its_memory():
    stored = load_run(DATA / "run-v2.nc")
    assert (stored.settings.filter.target, stored.cycles_done) == ("online", 2)
    shapes = {name: values.shape for name, values in stored.memory.items()}
    assert shapes == {"inflation": (40,), "recent": (8, 3, 40), "recent_age": ()}
    longer = dataclasses.replace(stored.settings, cycles=3)
    resumed = experiments.run(experiments.named("lorenz96"), longer, resume=stored)
    assert resumed.cycles_done == 3 and resumed.error[-1] < 0.1


def test_a_filter_of_format_2_opens():
    expected = da.FilterSettings(
        "enkf-ls",
        radius=3.0,
        shrinkage=0.5,
        target="online+correlation",
        mixture=(0.6, 0.2, 0.2),
        shift=(1.0, 2.0),
        decay=0.8,
        correlation_radius=2.0,
        rtps=0.4,
    )
    assert load_filter(DATA / "filter-v2.json") == expected


def test_an_analysis_of_format_1_is_plotted_and_continued(tmp_path):
    earlier = DATA / "analysis-v1"
    assert jaxda("plot", earlier, "--out", tmp_path / "health.png").code == 0
    first = analyse_dataset(ocean(), table(), radius=3000, adaptive_inflation=True)
    # That release learned one factor from all variables, unlike `first.inflation`.
    stored, as_dataset = (
        analyse_dataset(ocean(), table(), radius=3000, adaptive_inflation=memory)
        for memory in (earlier, xr.load_dataset(earlier / "inflation.nc"))
    )
    xr.testing.assert_allclose(stored.ensemble, as_dataset.ensemble, rtol=1e-12)
    assert abs(stored.ensemble.temp - first.ensemble.temp).max() > 1e-6


def test_a_later_format_is_refused(tmp_path):
    shutil.copyfile(DATA / "run-v1.nc", tmp_path / "run.nc")
    with netCDF4.Dataset(tmp_path / "run.nc", "a") as file:
        file.format_version = 99
    (tmp_path / "f.json").write_text(
        json.dumps(json.loads((DATA / "filter-v1.json").read_text()) | {"format_version": 99})
    )
    for load, name in (load_run, "run.nc"), (load_filter, "f.json"):
        with pytest.raises(ValueError, match=r"format version 99.* upgrade"):
            load(tmp_path / name)


@pytest.mark.parametrize("version", ["1", None, 0])
def test_a_damaged_format_version_is_not_taken_for_a_later_one(version, tmp_path):
    stored = json.loads((DATA / "filter-v1.json").read_text()) | {"format_version": version}
    (tmp_path / "f.json").write_text(json.dumps(stored))
    with pytest.raises(ValueError, match=f"format version {version!r}, which is not a count"):
        load_filter(tmp_path / "f.json")


@pytest.mark.parametrize("name", da.FILTERS)
def test_a_stored_filter_comes_back_whole(name, tmp_path):
    geometry, snapshots = da.Ring(6), np.random.default_rng(0).normal(size=(5, 6))
    wanted = {
        "inflation": 1.1,
        "radius": 2.5,
        "rotate": True,
        "synthetic": 3,
        "estimator": "oas",
        "patch": 2,
    }
    wanted |= {"solver": "sherman-morrison", "keep": 1}
    wanted |= {"target": "snapshots", "rank": 2, "local_scaling": 0.5} if name == "enkf-ls" else {}
    wanted |= {"rank": 2} if takes(name, "scale") else {}
    filter = da.FilterSettings(name, **{k: v for k, v in wanted.items() if takes(name, k)}).build(
        geometry, snapshots
    )
    save_filter(tmp_path / "f.json", filter)
    assert eqx.tree_equal(load_filter(tmp_path / "f.json").build(geometry, snapshots), filter)
    with pytest.raises(FileExistsError):
        save_filter(tmp_path / "f.json", filter)


@pytest.mark.parametrize(
    "filter",
    [
        lambda: da.ETKF(inflation=[1.0, 1.1]),
        lambda: da.FiniteSizeEnKF(max_steps=3),
        lambda: da.FullSpaceEnKF(da.LedoitWolf(target=da.DiagonalTarget(groups=[0, 1]))),
    ],
)
def test_a_filter_that_would_not_come_back_is_refused(filter, tmp_path):
    with pytest.raises(ValueError, match="cannot hold"):
        save_filter(tmp_path / "f.json", filter())
