"""Roles go by evidence, so order, decoys and units do not change what a file says."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from commands import EAST, NORTH, near

from jaxda.cli.inspect import inspect
from jaxda.formats.account import holds_observations
from jaxda.formats.quality import meaning_of
from jaxda.io import read_observations

pytestmark = pytest.mark.usefixtures("in_a_folder")
DAYS = {"units": "days since 2020-01-01"}
DECIBARS = {"units": "decibar"}


def points(variables, **options):
    place = {"lat": ([1.0, 2, 3], NORTH), "lon": ([4.0, 5, 6], EAST)}
    contents = {name: ("obs", *content) for name, content in (place | variables).items()}
    xr.Dataset(contents).to_netcdf("obs.nc")
    return read_observations("obs.nc", **options)


def table(*lines, **options):
    Path("obs.csv").write_text("\n".join(lines) + "\n")
    return read_observations("obs.csv", **options)


def shuffled_survey(rng):
    """Three sea levels, in random units and order, among random decoys."""
    lengths = [("m", 1), ("cm", 100), ("km", 1e-3)]
    depth_units, per_metre = lengths[rng.integers(3)]
    errors = [("m", [0.1, 0.2, 0.4]), ("mm", [100.0, 200, 400]), ("%", [10.0, 10, 10])]
    error_units, error = errors[rng.integers(3)]
    clock, per_day = [("days", 1), ("hours", 24)][rng.integers(2)]
    latitudes = [([10.0, 20, 30], "degrees_north"), (np.radians([10, 20, 30]), "radians")]
    variables = {
        "time": (np.arange(3.0) * per_day, f"{clock} since 2020-01-01"),
        "latitude": latitudes[rng.integers(2)],
        "longitude": ([4.0, 5, 6], "degrees_east"),
        "depth": (np.array([5.0, 6, 7]) * per_metre, depth_units),
        "ssh": ([1.0, 2, 4], "m"),
        "ssh_error": (error, error_units),
        "ssh_qc": ([1, 4, 1], ""),
        "position_qc": ([1, 1, 4], ""),
    }
    decoys = {
        "date_update": ([900.0] * 3, DAYS["units"]),
        "first_fix": ([-9.0] * 3, DAYS["units"]),
        "bottom_depth": ([4000.0] * 3, "m"),
        "battery_flag": ([4.0] * 3, ""),
    }
    variables |= {name: decoy for name, decoy in decoys.items() if rng.random() < 0.6}
    return {str(name): variables[name] for name in rng.permutation(list(variables))}


@pytest.mark.parametrize("form", ["netcdf", "table"])
def test_order_decoys_and_units_change_nothing(form):
    rng = np.random.default_rng(19)
    for _ in range(12):
        variables = shuffled_survey(rng)
        if form == "netcdf":
            contents = {name: ("n", x, {"units": units}) for name, (x, units) in variables.items()}
            xr.Dataset(contents).to_netcdf("survey")
        else:
            columns = {f"{name} ({units})": x for name, (x, units) in variables.items()}
            pd.DataFrame(columns).to_csv("survey", index=False)
        rows = read_observations("survey")
        assert list(rows.variable) == ["ssh"] * 3
        metres = rows.depth * rows.depth_units.map({"m": 1, "cm": 0.01, "km": 1e3})
        near(metres, [5, 6, 7], 1e-9)
        expected = [[10, 4, 1, 0.1, 1], [20, 5, 2, 0.2, 4], [30, 6, 4, 0.4, 4]]
        near(rows[["lat", "lon", "value", "std", "qc"]].astype(float), expected, 1e-9)
        assert list(rows.time) == list(pd.date_range("2020-01-01", periods=3))


def test_equal_candidates_are_refused_until_the_user_chooses():
    variables = {"start": ([0.0] * 3, DAYS), "end": ([1.0] * 3, DAYS), "t": ([7.0] * 3, {})}
    with pytest.raises(ValueError, match=r"end and start, with equal evidence.*--read-as"):
        points(variables)
    assert points(variables, read_as={"end": "time"}).time.iloc[0] == pd.Timestamp("2020-01-02")
    with pytest.raises(ValueError, match="--read-as names 'ned'"):
        points(variables, read_as={"end": "time", "ned": "ignored"})
    with pytest.raises(ValueError, match="the roles are"):
        points(variables, read_as={"end": "clock"})


def test_a_vertical_of_no_stated_sense_is_not_dropped():
    variables = {"z": ([5.0, 6, 7], {"units": "m"}), "t": ([7.0] * 3, {})}
    with pytest.raises(ValueError, match="up or down"):
        points(variables)
    near(points(variables, read_as={"z": "depth"}).depth, [5, 6, 7])


def test_the_user_names_a_tables_columns():
    roles = {"y": "lat", "x": "lon", "sigma": "error:t", "ok": "flag"}
    rows = table(
        "y,x,t,sigma,ok", "1,2,3,0.5,1", "1,2,4,0.5,0", read_as=roles, good_flags={"ok": [1]}
    )
    near(
        rows[["lat", "lon", "value", "std", "qc"]].astype(float),
        [[1, 2, 3, 0.5, 1], [1, 2, 4, 0.5, 4]],
    )
    roles = {"what": "variable", "reading": "value", "sigma": "error", "depth": "ignored"}
    rows = table("what,reading,sigma,depth", "t,3,0.5,4000", read_as=roles)
    assert rows[["variable", "value", "std"]].to_numpy().tolist() == [["t", 3, 0.5]]
    assert "depth" not in rows


def test_a_long_table_converts_errors_by_row_and_applies_every_flag():
    header = "variable,value,units,std (cm),time_qc"
    rows = table(header, "ssh,0.3,m,4,1", "ssh,300,mm,4,4")
    near(rows[["std", "qc"]], [[0.04, 1], [40, 4]], 1e-9)


@pytest.mark.parametrize(
    ("words", "meaning"),
    [
        ("probably_good_data", "good"),
        ("no_qc_performed", "good"),
        ("not_good", "bad"),
        ("bad_data_that_are_potentially_correctable", "bad"),
        ("no_error", "good"),
        ("inversion", "unknown"),
    ],
)
def test_meanings(words, meaning):
    assert meaning_of(words) == meaning


def test_an_unknown_meaning_is_not_good():
    flag = [0, 1, 7], {"flag_values": [0, 1], "flag_meanings": "accepted inversion"}
    variables = {"t": ([7.0] * 3, {"ancillary_variables": "check"}), "check": flag}
    with pytest.warns(UserWarning, match="check holds '1', '7'"):
        assert list(points(variables).qc) == [1, 4, 4]
    assert list(points(variables, good_flags={"check": "0,7"}).qc) == [1, 4, 1]


def test_masks_with_values():
    attrs = {"flag_masks": [3, 3, 4], "flag_values": [1, 2, 4], "flag_meanings": "good failed day"}
    variables = {"t": ([7.0] * 3, {"ancillary_variables": "state"}), "state": ([5, 6, 1], attrs)}
    assert list(points(variables).qc) == [1, 4, 1]


def test_argo_from_erddap_follows_the_data_mode():
    rows = points(
        {
            "data_mode": (["R", "D", "D"], {}),
            "pres": ([10.0, 20, 30], DECIBARS),
            "pres_adjusted": ([np.nan, 25, 35], DECIBARS),
            "psal": ([35.0, 35.5, 36], {"standard_name": "sea_water_salinity"}),
            "psal_adjusted": ([np.nan, np.nan, 35.9], {}),
            "psal_adjusted_error": ([0.01] * 3, {}),
        }
    )
    near(rows[["value", "pressure", "std"]], [[35, 10, np.nan], [35.9, 35, np.nan]])
    assert set(rows.standard_name) == {"sea_water_salinity"}


def test_depths_along_a_sample_dimension_of_their_own():
    casts = {
        "lat": ("casts", [1.0, 2, 3], NORTH),
        "lon": ("casts", [1.0, 2, 3], EAST),
        "z": ("z_obs", [0.0, 5, 6, 7, 8], {"standard_name": "depth", "units": "m"}),
        "z_row_size": ("casts", [2, 1, 2], {"sample_dimension": "z_obs"}),
        "t": ("t_obs", [9.0] * 4, {"coordinates": "lat lon z"}),
        "t_row_size": ("casts", [2, 0, 2], {"sample_dimension": "t_obs"}),
    }
    xr.Dataset(casts).to_netcdf("casts.nc")
    near(read_observations("casts.nc")[["lat", "depth"]], [[1, 0], [1, 5], [3, 7], [3, 8]])
    casts["t_row_size"] = "casts", [1, 1, 2], {"sample_dimension": "t_obs"}
    xr.Dataset(casts).to_netcdf("casts.nc")
    with pytest.raises(ValueError, match="lengths do not match"):
        read_observations("casts.nc")


def test_a_radial_velocity_keeps_its_direction():
    radial = {"standard_name": "radial_sea_water_velocity_away_from_instrument"}
    rows = points({"speed": ([0.1] * 3, radial), "bearing": ([0, np.pi, 1], {"units": "rad"})})
    near(rows.direction, [0, 180, np.degrees(1)])


def test_godae_gives_chances_in_percent():
    xr.Dataset(attrs={"converter": "godae_profile2ioda.py"}).to_netcdf("ioda.nc")
    for group, variables in {
        "MetaData": {"latitude": [1.0] * 3, "longitude": [1.0] * 3},
        "ObsValue": {"waterTemperature": [290.0] * 3},
        "PreQC": {"waterTemperature": [0, 30, 99]},
    }.items():
        contents = {name: ("Location", values) for name, values in variables.items()}
        xr.Dataset(contents).to_netcdf("ioda.nc", "a", group=group)
    assert list(read_observations("ioda.nc").qc) == [1, 1, 4]


def test_roms_observations():
    variables = {
        "obs_type": ([1, 6, 7], {}),
        "obs_time": ([1.0] * 3, DAYS),
        "obs_lat": ([1.0, 2, 3], {}),
        "obs_lon": ([4.0, 5, 6], {}),
        "obs_depth": ([0.0, 30, -50], {"units": "meter", "negative": "downwards"}),
        "obs_error": ([0.04, 0.25, 0.01], {"units": "squared state variable units"}),
        "obs_value": ([0.3, 15, 35], {"units": "state variable units"}),
    }
    contents = {name: ("datum", *content) for name, content in variables.items()}
    xr.Dataset(contents, attrs={"grid_Lm_Mm_N": [54, 53, 30]}).to_netcdf("roms.nc")
    rows = read_observations("roms.nc")
    assert list(rows.variable) == ["zeta", "temp", "salt"]
    near(rows[["lat", "depth", "std"]], [[1, np.nan, 0.2], [2, 0, 0.5], [3, 50, 0.1]])


def test_inspect_accounts_for_every_variable(capsys):
    variables = {
        "t": ([7.0] * 3, {"units": "K"}),
        "t_qc": ([1, 4, 1], {}),
        "date_update": ([0.0] * 3, DAYS),
    }
    points(variables)
    inspect(Path("obs.nc"), json=True)
    facts = json.loads(capsys.readouterr().out)["files"]["obs.nc"]
    roles = {name: variable["role"] for name, variable in facts["variables"].items()}
    assert roles == {"lat": "lat", "lon": "lon", "t": "value", "t_qc": "flag"}
    assert facts["variables"]["t_qc"]["flags"] == {"1": "good", "4": "bad"}
    assert facts["ignored"] == {"date_update": "another date"}
    inspect(observations=[Path("obs.nc")])
    assert "Ignored (another date): date_update" in capsys.readouterr().out


def test_a_time_of_day_is_joined_to_its_date():
    wide = table("date,time,lat,lon,t", "2020-03-04,21:30,1,2,3")
    long = table("date,time,variable,value,std", "2020-03-04,21:30,t,2,3")
    assert [*wide.time, *long.time] == ["2020-03-04 21:30"] * 2


def test_a_grid_with_rows_is_still_inspected_as_a_member():
    place = {"lat": (("row", "column"), np.ones((2, 2)), NORTH)}
    xr.Dataset(place, attrs={"featureType": "GRID"}).to_netcdf("member.nc")
    assert not holds_observations(Path("member.nc"))
