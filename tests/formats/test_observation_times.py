"""Times that a file states in its own way."""

import datetime

import pandas as pd
import xarray as xr

from jaxda.io import read_observations


def test_days_since_the_year_1_in_the_proleptic_calendar(tmp_path):
    days = datetime.date(2021, 6, 1).toordinal() - 1.0
    clock = {"units": "days since 0001-01-01", "calendar": "proleptic_gregorian"}
    places = {"lat": ("obs", [1.0]), "lon": ("obs", [2.0]), "time": ("obs", [days], clock)}
    xr.Dataset({"temp": ("obs", [280.0], {"units": "K"})}, places).to_netcdf(tmp_path / "o.nc")
    assert pd.Timestamp(read_observations(tmp_path / "o.nc").time.iloc[0]) == pd.Timestamp(
        "2021-06"
    )


def test_a_drifting_buoys_hour_and_minute(tmp_path):
    lines = "#YY MM DD hhmm LAT LON WTMP", "2021 06 01 0005 1 2 14.5", "2021 06 01 1745 1 2 14.6"
    (tmp_path / "drift.txt").write_text("\n".join(lines))
    table = read_observations(tmp_path / "drift.txt")
    assert table.time.dt.strftime("%H:%M").tolist() == ["00:05", "17:45"]
    assert set(table.variable) == {"WTMP"}
