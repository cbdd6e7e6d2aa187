"""`jaxda analyse` on NetCDF files."""

import csv
import json
import resource
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr
from gridded import LAND, ocean, table

from jaxda import FilterSettings
from jaxda.cli import main
from jaxda.io import analyse_dataset


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table().to_csv("obs.csv", index=False)


def write_members(dataset=None, pattern="m{}.nc", **options):
    dataset, paths = ocean() if dataset is None else dataset, [pattern.format(i) for i in range(6)]
    for i, path in enumerate(paths):
        Path(path).parent.mkdir(exist_ok=True)
        dataset.isel(member=i).to_netcdf(path, **options)
    return paths


def analyse(*arguments, out="out"):
    return main(
        ["analyse", *arguments, "--observations", "obs.csv", "--out", out, "--filter", "etkf"]
    )


def expected(dataset=None):
    return analyse_dataset(ocean() if dataset is None else dataset, table(), filter="etkf").ensemble


def joined(paths):
    return xr.concat(
        [xr.load_dataset(f"out/{path}", decode_times=False) for path in paths],
        "member",
        data_vars="all",
    )


def header(path):
    def describe(group):
        variables = {
            k: (v.dtype, v.dimensions, repr(v.__dict__), v.filters())
            for k, v in group.variables.items()
        }
        dims = {name: (len(dim), dim.isunlimited()) for name, dim in group.dimensions.items()}
        return (
            group.data_model,
            repr(group.__dict__),
            dims,
            variables,
            [*map(describe, group.groups.values())],
        )

    with netCDF4.Dataset(path) as file:
        return describe(file)


def test_one_file_with_a_member_dimension(capsys):
    ocean().rename(member="run").to_netcdf("all.nc")
    assert analyse("all.nc", out="a.nc") == 2
    assert "--member-dim" in capsys.readouterr().err
    assert analyse("all.nc", "--member-dim", "run", "--json", out="a.nc") == 0
    assert json.loads(capsys.readouterr().out)["used"] == 4
    xr.testing.assert_identical(xr.load_dataset("a.nc").rename(run="member"), expected())
    assert Path("a.diagnostics.csv").exists()


@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_layout_attributes_and_other_variables_are_kept(format):
    time = ("time", [719.5], {"units": "days since 2000-01-01", "calendar": "360_day"})
    dataset = (
        ocean()
        .expand_dims("time")
        .assign_coords(time=time)
        .transpose("time", "lon", "member", "lat", "depth")
    )
    dataset = dataset.isel(lat=slice(None, None, -1))
    encoding = {"temp": {"dtype": "f4", "_FillValue": -999.0}}
    paths = write_members(
        dataset, "run{}/restart.nc", format=format, unlimited_dims=["time"], encoding=encoding
    )
    assert analyse(*paths) == 0
    result = joined(paths)
    assert abs(result.temp - expected().temp).max() < 1e-4
    assert result.energy.values.ravel().tolist() == list(range(6))
    assert header(paths[3]) == header(f"out/{paths[3]}")


@pytest.mark.parametrize("fill", [np.nan, -1e20, None])
def test_land_is_written_back_as_it_was_marked(fill):
    marker = netCDF4.default_fillvals["f8"] if fill is None else fill
    encoding = {
        name: {"_FillValue": None if fill is np.nan else fill} for name in ("temp", "pressure")
    }
    paths = write_members(ocean().fillna(marker), encoding=encoding)
    assert analyse(*paths) == 0
    with netCDF4.Dataset("out/m1.nc") as file:
        file.set_auto_mask(False)
        np.testing.assert_allclose(file["temp"][:], expected().temp[1].fillna(marker), rtol=1e-12)


@pytest.mark.parametrize("single_file", [False, True])
@pytest.mark.parametrize(("value", "stays_packed"), [(286.0, True), (310.0, False)])
def test_packed_values_never_wrap_around(value, stays_packed, single_file):
    rows = table().assign(value=[value, 283.5, 1e5, 285.75])
    rows.to_csv("obs.csv", index=False)
    packing = {
        "temp": {
            "dtype": "i2",
            "scale_factor": 2e-4,
            "add_offset": 285.0,
            "_FillValue": -32768,
            "zlib": True,
        }
    }
    ocean().to_netcdf("all.nc", encoding=packing)
    paths = ["all.nc"] if single_file else write_members(encoding=packing)
    with netCDF4.Dataset(paths[0], "a") as file:
        file.createGroup("notes").createVariable("author", str)[...] = np.array("a model", object)
    Path("out").mkdir()
    assert analyse(*paths) == 0
    result = xr.load_dataset("out/all.nc") if single_file else joined(paths)
    wanted = analyse_dataset(xr.load_dataset("all.nc"), rows, filter="etkf").ensemble.temp
    assert abs(result.temp - wanted).max() <= 1.01e-4
    assert np.isnan(result.temp.values[..., LAND]).all()
    assert wanted.encoding.get("dtype") == ("i2" if stays_packed else None)
    before, after = header(paths[0]), header(f"out/{paths[0]}")
    assert (before[3].pop("temp") == after[3].pop("temp")) == stays_packed
    assert before == after


def test_diagnostics_keep_text_as_text(capsys):
    rows = table().assign(name=["=1+1", "@x", "007", "-a"])
    rows.loc[3, "variable"] = "=cmd()"
    rows.to_csv("obs.csv", index=False)
    assert analyse(*write_members()) == 0
    assert "unknown variable: 1" in capsys.readouterr().out
    with Path("out/diagnostics.csv").open() as file:
        written = list(csv.DictReader(file))
    assert [row["name"] for row in written] == ["'=1+1", "'@x", "007", "'-a"]
    assert (written[3]["variable"], written[3]["lat"], written[3]["used"]) == (
        "'=cmd()",
        "-20.0",
        "False",
    )


def test_flags_reach_the_analysis():
    paths = write_members()
    flags = "--radius 3000 --vertical-radius 80 --shrinkage 0.3 --inflation 1.1"
    flags += " --inflation temp=1.2 --bounds temp=:286"
    assert (
        main(["analyse", *paths, "--observations", "obs.csv", "--out", "out", *flags.split()]) == 0
    )
    settings = FilterSettings("enkf-ls", radius=(3000, 80), shrinkage=0.3)
    options = {"inflation": {"temp": 1.2, "pressure": 1.1}, "bounds": {"temp": (None, 286)}}
    wanted = analyse_dataset(ocean(), table(), filter=settings, **options).ensemble
    xr.testing.assert_allclose(
        joined(paths)[["temp", "pressure"]], wanted[["temp", "pressure"]], rtol=1e-12
    )


def test_existing_files_are_protected(capsys):
    ocean().to_netcdf("all.nc")
    Path("old.nc").write_text("earlier")
    before = Path("all.nc").read_bytes()
    for out, cause in ("all.nc", "is an input"), ("old.nc", "exists already"):
        assert analyse("all.nc", out=out) == 2
        assert cause in capsys.readouterr().err
    assert Path("all.nc").read_bytes() == before and Path("old.nc").read_text() == "earlier"
    assert analyse("all.nc", "--overwrite", out="all.nc") == 0
    xr.testing.assert_identical(xr.load_dataset("all.nc"), expected())


def truncated(format):
    def spoil(path):
        with xr.backends.NetCDF4DataStore.open(path, "w", format) as store:
            ocean().isel(member=2).dump_to_store(store)
        Path(path).write_bytes(Path(path).read_bytes()[:-16])

    return spoil


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda path: ocean().isel(member=2, lon=slice(7)).to_netcdf(path), "lon has 7 points"),
        (
            lambda path: ocean().isel(member=2).assign_coords(lat=ocean().lat + 1).to_netcdf(path),
            "in lat",
        ),
        (lambda path: ocean().isel(member=2).drop_vars("temp").to_netcdf(path), "no variable temp"),
        (truncated("NETCDF4"), "truncated"),
        (truncated("NETCDF3_CLASSIC"), "truncated"),
        (truncated("NETCDF3_64BIT_DATA"), "truncated"),
        (lambda path: Path(path).write_text("text"), "not NetCDF"),
        (lambda path: Path(path).unlink(), "no file"),
    ],
)
def test_a_bad_member_is_named(spoil, cause, capsys):
    paths = write_members()
    spoil("m2.nc")
    assert analyse(*paths) == 2
    (message,) = capsys.readouterr().err.splitlines()
    assert "m2.nc" in message and cause in message
    assert not Path("out").exists()


def test_a_job_past_the_memory_is_refused_unread(capsys):
    with netCDF4.Dataset("huge.nc", "w") as file:
        for name, size in ("member", 40), ("y", 10**6), ("x", 10**6):
            file.createDimension(name, size)
        file.createVariable("temp", "f4", ("member", "y", "x"), chunksizes=(1, 100, 100))
    assert analyse("huge.nc", out="a.nc") == 2
    assert "needs about" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("disaster", ["full disk", "kill"])
def test_an_interrupted_write_leaves_earlier_files_whole(disaster):
    paths = write_members()
    shutil.copytree(".", "out", ignore=shutil.ignore_patterns("out", "*.csv"))
    before = {path: path.read_bytes() for path in Path().rglob("*.nc")}
    # A write past the size limit fails, or with the signal's default action kills the process.
    script = f"""
import resource, signal, sys
from jaxda import io
from jaxda.cli import main
signal.signal(signal.SIGXFSZ, signal.{"SIG_DFL" if disaster == "kill" else "SIG_IGN"})
write = io.files.write.write_member
def write_then_fail(writer, task):
    if task[2][0].name == "m3.nc":
        resource.setrlimit({resource.RLIMIT_CORE}, (0, 0))
        resource.setrlimit({resource.RLIMIT_FSIZE}, (2000, 2000))
    write(writer, task)
io.files.write.write_member = write_then_fail
sys.exit(main())
"""
    arguments = (
        "analyse",
        *paths,
        "--observations",
        "obs.csv",
        "--out",
        "out",
        "--overwrite",
        "--filter",
        "etkf",
    )
    ended = subprocess.run(
        [sys.executable, "-c", script, *arguments], capture_output=True, text=True
    )
    if disaster == "kill":
        assert ended.returncode == -signal.SIGXFSZ
    else:
        assert ended.returncode == 1 and "Could not write" in ended.stderr
        assert not list(Path("out").glob(".*"))
    assert {path: path.read_bytes() for path in Path().rglob("*.nc")} == before
