"""Layouts of real instruments' files: moorings, sondes, station tables and GRIB-born maps."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from commands import EAST, NORTH

from jaxda.cli import main
from jaxda.formats.account import holds_observations
from jaxda.io import read_observations

pytestmark = pytest.mark.usefixtures("in_a_folder")
DOWN = {"units": "m", "positive": "down", "standard_name": "depth"}
BINS = {"units": "m", "positive": "up", "standard_name": "height", "reference_datum": "sensor"}


def station(**variables):
    place = {"lat": ((), 10.0, NORTH), "lon": ((), 20.0, EAST)}
    time = ("time", [0.0, 1], {"units": "days since 2020-01-01"})
    xr.Dataset(place | variables, {"time": time}).to_netcdf("obs.nc")
    return read_observations("obs.nc")


def text(*lines):
    Path("obs.txt").write_text("\n".join(lines) + "\n")
    return read_observations("obs.txt")


def observed(member, row):
    member.to_netcdf("member.nc")
    pd.DataFrame([{"variable": "temp", "value": 2, "std": 1} | row]).to_csv("row.csv", index=False)
    main(["observe", "member.nc", "--observations", "row.csv", "--out", "out.csv"])
    return pd.read_csv("out.csv")["member_1"][0]


def test_a_profilers_bins_are_placed_from_its_measured_depth():
    rows = station(
        u=(("time", "bin"), np.ones((2, 2)), {"units": "m/s"}),
        bin=("bin", [5.0, 42], BINS),
        depth=("time", [40.0, np.nan], DOWN),
        nominal_depth=((), 44.0, DOWN | {"axis": "Z"}),
    )
    assert rows["depth"].tolist() == [35, -2, 39, 2]
    assert rows["qc"].tolist() == [1, 4, 1, 1]
    assert "height_above_ground" not in rows


def test_bins_with_no_depth_of_the_instrument_are_refused():
    with pytest.raises(ValueError, match="measured from the instrument"):
        station(u=(("time", "bin"), np.ones((2, 2))), bin=("bin", [5.0, 42], BINS))


def test_a_sonde_has_its_altitude_and_its_bit_packed_flags():
    rows = station(
        tdry=("time", [1.0, 2], {"units": "C"}),
        qc_tdry=("time", [0, 2], {"description": "See global attributes for bit descriptions."}),
        qc_time=("time", [2, 2], {"description": "This field contains bit packed values."}),
        alt=("time", [300.0, 900], {"units": "m", "long_name": "Altitude above mean sea level"}),
    )
    assert rows["height"].tolist() == [300, 900]
    assert rows["qc"].tolist() == [1, 4]
    assert holds_observations(Path("obs.nc"))


def test_ndbc_text_of_many_stations():
    rows = text(
        "#STN LAT LON YYYY MM DD hh mm WTMP",
        "#text deg deg yr mo day hr mn degC",
        "41001 10.5 20.5 2020 07 30 21 00 21.5",
        "41002 11.5 21.5 2020 07 30 21 00 MM",
    )
    assert rows[["variable", "value", "lat"]].to_numpy().tolist() == [["WTMP", 21.5, 10.5]]
    assert pd.Timestamp(rows["time"].iloc[0]) == pd.Timestamp("2020-07-30 21:00")


def test_unix_time_is_the_time_and_an_unread_date_is_named():
    rows = text("Unix_time,lat,lon,temp", "86460,1,2,3")
    assert rows["variable"].tolist() == ["temp"]
    assert pd.Timestamp(rows["time"].iloc[0]) == pd.Timestamp("1970-01-02 00:01")
    with pytest.warns(UserWarning, match="none was read from DateString"):
        text("DateString,lat,lon,temp", "2020_10_01,1,2,3")


@pytest.mark.parametrize(
    ("start", "name"),
    [
        ("* Sea-Bird SBE 9 Data File:", "Sea-Bird"),
        ("BOTTLE,20200101ABC", "WHP-Exchange"),
        ("#-----\n# Timeseries retrieved from a database", "NOOS"),
    ],
)
def test_an_instruments_text_is_refused_by_its_name(start, name):
    with pytest.raises(ValueError, match=f"the format is {name}"):
        text(start, "1 2 3")


def test_a_map_whose_earth_is_in_kilometres():
    mercator = {
        "grid_mapping_name": "mercator",
        "standard_parallel": 0.0,
        "longitude_of_projection_origin": 0.0,
        "earth_radius": 6371.0,
    }
    axes = {
        name: (name, [0.0, 200], {"units": "km", "standard_name": f"projection_{name}_coordinate"})
        for name in "xy"
    }
    temp = (("y", "x"), [[1.0, 3], [1, 3]], {"grid_mapping": "map"})
    member = xr.Dataset({"temp": temp, "map": ((), 0, mercator)}, axes)
    assert observed(member, {"lat": 1, "lon": 1}) == pytest.approx(1 + 6371 * np.radians(1) / 100)


def test_a_row_at_the_deepest_level_survives_rounding():
    axes = {
        "depth": ("depth", np.array([1, 3.1657474], "f4"), DOWN),
        "lat": ("lat", [0.0, 2], NORTH),
        "lon": ("lon", [0.0, 2], EAST),
    }
    member = xr.Dataset({"temp": (tuple(axes), np.arange(1.0, 9).reshape(2, 2, 2))}, axes)
    assert observed(member, {"lat": 0, "lon": 0, "depth": 3.16575}) == pytest.approx(5)


def test_fields_whose_positions_are_all_zero_are_named(capsys):
    dims = "j", "i"
    zeros = np.zeros((2, 2))
    positions = {"lat": (dims, zeros, NORTH), "lon": (dims, zeros, EAST)}
    xr.Dataset({"u": (dims, zeros + 1)}, positions).to_netcdf("member.nc")
    main(["inspect", "member.nc"])
    assert "have no place" in " ".join(capsys.readouterr().err.split())


def test_a_bottle_file_saved_as_advised_keeps_its_flags():
    rows = text(
        "time,lat,lon,pressure (dbar),SALNTY,SALNTY_FLAG_W",
        "2020-01-01T12:00,1,2,9.2,35.3,2",
        "2020-01-01T12:00,1,2,50,31.0,4",
    )
    assert rows["variable"].tolist() == ["SALNTY", "SALNTY"]
    assert rows["pressure"].tolist() == [9.2, 50]
    assert rows["qc"].astype(float).tolist() == [2, 4]
