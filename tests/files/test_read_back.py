"""Awkward storage is written right, and a draft that is wrong never replaces anything."""

import subprocess
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr
from commands import EAST, MEMBERS, NORTH, SHIFTS, analyse, analysed, jaxda, table, write

from jaxda.files import check
from jaxda.files import write as writing

GRID = {"lat": ("lat", [0.0, 1, 2], NORTH), "lon": ("lon", [0.0, 1, 2, 3], EAST)}
PLANE = "lat", "lon"
PACKED = {"dtype": "i2", "scale_factor": 1e-4, "add_offset": 10.0, "_FillValue": -32768}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def sea():
    temp = np.full((3, 4), 10.0)
    temp[0, 0] = np.nan
    return xr.Dataset({"temp": (PLANE, temp), "salt": (PLANE, temp + 1)}, GRID)


def row(value=10.5):
    """It takes the members' mean half way from 10."""
    return table("temp", lat=1, lon=2, value=value, std=1.0)


def set_value(name, index, value):
    return lambda file: file[name].__setitem__(index, value)


@pytest.mark.parametrize(
    ("corrupt", "said"),
    [
        (set_value("temp", (2, 1), 10.25), "temp[lat=2, lon=1] reads as 10.25"),
        (set_value("temp", (2, 1), np.ma.masked), "temp[lat=2, lon=1] reads as nan"),
        (set_value("temp", (0, 0), 0.0), "temp[lat=0, lon=0]"),
        (set_value("temp", (0, 0), np.nan), "temp[lat=0, lon=0]"),
        (set_value("salt", (1, 3), 11.001), "salt[lat=1, lon=3]"),
        (set_value("log/steps", 1, 0), "log/steps[step=1]"),
        (lambda file: file["temp"].setncattr("valid_max", 99.0), "valid_max of temp"),
    ],
)
def test_one_corrupt_value_is_caught_and_nothing_is_lost(corrupt, said, monkeypatch):
    write(sea(), "temp", encoding={"temp": {"_FillValue": -999.0}})
    for name in MEMBERS:
        xr.Dataset({"steps": ("step", [1, 2])}).to_netcdf(name, mode="a", group="log")
    analysed(row(), "--variables", "temp")
    observations = row(9.0)
    earlier = {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}
    write_member = writing.write_member

    def write_badly(writer, task):
        write_member(writer, task)
        if task[0] == 1:
            with writing.LOCK, netCDF4.Dataset(task[1][0], "a") as file:
                corrupt(file)

    monkeypatch.setattr(writing, "write_member", write_badly)
    ended = analyse(observations, "--variables", "temp")
    assert ended.code == 1 and "b.nc" in ended.err and said in " ".join(ended.err.split())
    assert {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()} == earlier


def test_a_sample_covers_every_level_in_some_member(monkeypatch):
    write(sea().expand_dims(depth=[0.0, 10.0, 20.0]), "temp")
    monkeypatch.setattr(check, "_VALUES_CHECKED_WHOLE", 1)
    monkeypatch.setattr(check, "_SAMPLED_PIECE_BYTES", 1)
    levels = []
    monkeypatch.setattr(
        check._Check, "_require_values", lambda _, name, index, *rest: levels.append(index["depth"])
    )
    analysed(table("temp", lat=1, lon=2, depth=0, value=10.5, std=1.0), "--variables", "temp")
    assert sorted(level.start for level in levels) == [0, 1, 2]


@pytest.mark.parametrize(
    ("format", "key"),
    [
        ("NETCDF3_CLASSIC", "least_significant_digit"),
        ("NETCDF4", "least_significant_digit"),
        ("NETCDF4", "_QuantizeBitGroomNumberOfSignificantDigits"),
    ],
)
def test_an_attribute_does_not_round_the_analysis(format, key):
    write(sea(), "temp", format=format)
    for name in MEMBERS:
        with netCDF4.Dataset(name, "a") as file:
            file["temp"].setncattr(key, np.int32(1))
    assert analysed(row(10.123)).temp[:, 1, 1].mean() == pytest.approx(10.0615)
    with netCDF4.Dataset("out/a.nc") as file:
        assert file["temp"].getncattr(key) == 1


@pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_a_fill_of_another_type_does_not_become_a_value(format):
    write(sea(), "temp", format=format, encoding={"temp": PACKED})
    for name in MEMBERS:
        with netCDF4.Dataset(name, "a") as file:
            u = file.createVariable("u", "i2", PLANE)
            u[:] = np.arange(12).reshape(3, 4)
            u.setncatts({"scale_factor": np.float32(0.5), "fill_value": np.float32(1e37)})
            u.renameAttribute("fill_value", "_FillValue")
    assert analyse(row(16.0)).code == 0
    with netCDF4.Dataset("out/a.nc") as file:
        file.set_auto_maskandscale(False)
        assert file["temp"].dtype.kind == "f"
        assert file["u"][0, 0] == 0 and file["u"].getncattr("_FillValue") == np.float32(1e37)


@pytest.mark.parametrize(
    ("encoding", "attrs"),
    [(PACKED, {}), ({"_FillValue": 0.0}, {}), ({}, {"valid_range": [5.0, 40.0]})],
)
@pytest.mark.parametrize("chosen", ["temp", "temp,salt"])
def test_an_increment_of_zero_is_not_missing(encoding, attrs, chosen):
    members = sea()
    members.salt.attrs = attrs
    if attrs:
        members.salt[0, 0] = -1.0
    write(members, "temp", encoding={"salt": encoding})
    analysed(row(), "--increments", "--variables", chosen)
    with netCDF4.Dataset("out/a.nc") as file:
        salt = file["salt"][:].filled(np.nan)
    np.testing.assert_allclose(salt, sea().salt * 0, atol=1e-12)


def test_a_bound_that_is_the_fill_value_does_not_make_land():
    write(sea() - 8.5, "temp", encoding={"temp": {"_FillValue": 0.0}})
    temp = analysed(row(-2.0), "--bounds", "temp=0:").temp
    assert temp.isnull().sum() == len(MEMBERS) and temp.min() < 1e-30


@pytest.mark.parametrize("storage", ["packed", "lossy"])
@pytest.mark.parametrize("out", ["out.zarr", "out.nc"])
def test_a_protected_zarr_store_that_cannot_hold_its_analysis(storage, out):
    from numcodecs import Quantize

    members = xr.concat([sea() + shift for shift in SHIFTS], "member")
    encoding = PACKED if storage == "packed" else {"filters": [Quantize(0, "f8")]}
    members.to_zarr("in.zarr", zarr_format=2, encoding={"temp": encoding})
    subprocess.run(["chmod", "-R", "a-w", "in.zarr"], check=True)
    ended = jaxda(
        "analyse", "in.zarr", "--observations", row(16.5), "--filter", "etkf", "--out", out
    )
    assert ended.code == 0, ended.err
    np.testing.assert_allclose(xr.load_dataset(out).temp.mean("member"), sea().temp + 3.25, 1e-4)
    assert all(path.stat().st_mode & 0o200 for path in (Path(out), *Path(out).rglob("*")))
