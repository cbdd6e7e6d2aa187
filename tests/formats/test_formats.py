"""Each format of observations, from files written here by its specification."""

import datetime
import struct
from pathlib import Path

import netCDF4
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from commands import (
    EAST,
    NORTH,
    analyse,
    analysed,
    diagnostics,
    globe,
    near,
    refusal,
    seen,
    write,
)

from jaxda.io import read_observations

pytestmark = pytest.mark.usefixtures("in_a_folder")
NOON = pd.Timestamp("2021-06-01 12:00")
DAYS = (NOON.date() - datetime.date(1601, 1, 1)).days
# The value, flag, longitude, latitude, vertical and its kind, type and variance.
REPORTS = [(251.5, 0, 300, -30, 5e4, 2, 5, 4.0), (11.25, 9, 10, 45, 70, 3, 16, 0.25)]
TYPES = {5: "RADIOSONDE_TEMPERATURE", 16: "ARGO_TEMPERATURE"}


def dart_text(claimed=2):
    lines = [" obs_sequence", "obs_type_definitions", "2", *(f"{k} {v}" for k, v in TYPES.items())]
    lines += [" num_copies: 1 num_qc: 1", f" num_obs: {claimed} max_num_obs: {claimed}"]
    lines += ["observation", "Data QC", " first: 1 last: 2"]
    for number, (value, flag, lon, lat, up, kind, type, variance) in enumerate(REPORTS, 1):
        lines += [f" OBS {number}", value, flag, "-1 2 -1", "obdef", "loc3d"]
        lines += [
            f"{np.radians(lon)} {np.radians(lat)} {up} {kind}",
            "kind",
            type,
            f"43200 {DAYS}",
            variance,
        ]
    return "\n".join(map(str, lines)).encode() + b"\n"


def dart_records(order="<", claimed=2):
    def packed(form, *values):
        return struct.pack(order + form, *values)

    records = [b"obs_sequence", b"obs_type_definitions", packed("i", 2)]
    records += [packed("i", k) + v.ljust(31).encode() for k, v in TYPES.items()]
    records += [
        packed("4i", 1, 1, claimed, claimed),
        b"observation".ljust(64),
        b"Data QC".ljust(64),
        packed("2i", 1, 2),
    ]
    for value, flag, lon, lat, up, kind, type, variance in REPORTS:
        records += [packed("d", value), packed("d", flag), packed("3i", -1, 2, -1)]
        records += [packed("3di", *np.radians([lon, lat]), up, kind), packed("i", type)]
        records += [packed("2i", 43200, DAYS), packed("d", variance)]
    return b"".join(packed("I", len(own)) + own + packed("I", len(own)) for own in records)


def read(content, name="file"):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_observations(name)


@pytest.mark.parametrize("content", [dart_text(), dart_records("<"), dart_records(">")], ids="tlb")
def test_dart(content):
    found = read(content)
    numbers = found[["value", "std", "lon", "lat", "pressure", "depth", "qc"]].to_numpy()
    near(numbers, [[251.5, 2, 300, -30, 5e4, np.nan, 1], [11.25, 0.5, 10, 45, np.nan, 70, 4]], 1e-9)
    assert (found.time == NOON).all() and found.units.tolist() == ["K", "degC"]


@pytest.mark.parametrize("content", [dart_text(10**12), dart_records(claimed=2**31 - 1)], ids="tb")
def test_a_sequence_that_claims_too_much(content):
    with pytest.raises(ValueError, match=r"claims .* but holds 2"):
        read(content)


@pytest.mark.parametrize("content", [dart_text(), dart_records()], ids="tb")
def test_a_sequence_cut_anywhere_is_refused(content):
    for end in range(20, len(content) - 2, 3):
        with pytest.raises(ValueError, match="In file"):
            read(content[:end])


NDBC = """#YY  MM DD hh mm WDIR WSPD  WTMP
#yr  mo dy hr mn degT m/s   degC
2021 06 01 12 00   99 99.0  14.5
2021 06 01 13 00  999  3.5    MM
"""
ERDDAP = """time,latitude,longitude,sst,sst_qc
UTC,degrees_north,degrees_east,degree_C,
2021-06-01T12:00:00Z,1.5,2.5,8.85,1
"""
LONG = "variable;lat;lon;depth (m);value;std\nt;1,5;2,5;3;4,25;0,5\ns;1,5;2,5;3;35,5;0,1\n"


@pytest.mark.parametrize(
    "content", [dart_text(), dart_records(), *map(str.encode, (NDBC, ERDDAP, LONG))], ids="tbnel"
)
def test_damage_gives_a_table_or_a_sentence(content):
    insertions = b"", b"\xff", b"\n", b"9e999", b"-", b'"', b",", b"7"
    rng, refused = np.random.default_rng(0), 0
    for _ in range(120):
        data = bytearray(content)
        for place in rng.integers(len(data) - 12, size=rng.integers(1, 4)):
            data[place : place + rng.integers(4)] = insertions[rng.integers(len(insertions))]
        try:
            assert {"variable", "value"} <= set(read(bytes(data)))
        except ValueError as error:
            assert str(error).startswith("In file, ")
            refused += 1
    assert 10 < refused < 120


def test_ndbc_has_a_missing_value_for_each_column():
    found = read(NDBC)
    assert list(zip(found.variable, found.value, strict=True)) == [
        ("WDIR", 99),
        ("WTMP", 14.5),
        ("WSPD", 3.5),
    ]
    write(globe(), "sst")
    near(seen("file", "--position", "-20,40"), [np.nan, 278, np.nan])


def test_erddap_and_a_column_for_each_variable():
    write(globe(), "sst")
    assert read(ERDDAP).units.tolist() == ["degree_C"]
    assert "--std sst=" in refusal(analyse("file"))
    near(analysed("file", "--std", "sst=1").sst[:, 2, 0].mean(), 280 + (282 - 280.15) / 2)
    found = read("station,lat,lon,t,t_std,s,s_std\nA,1,2,3,0.5,,\nB,4,5,6,0.5,35,0.1\n")
    assert found[["station", "variable", "value", "std"]].to_numpy().tolist() == [
        ["A", "t", 3, 0.5], ["B", "t", 6, 0.5], ["B", "s", 35, 0.1],
    ]  # fmt: skip


def test_a_workbook():
    book = openpyxl.Workbook()
    for row in (
        ["Cruise 7"],
        [],
        ["Variable", "Lat", "Lon", "Value", "Std", "Time"],
        ["t", 1, 2, 3.5, 1, NOON],
    ):
        book.active.append(row)
    book.save("book.xlsx")
    found = read_observations("book.xlsx")
    assert (found.value.tolist(), found.index.tolist(), pd.Timestamp(found.time.iloc[0])) == (
        [3.5],
        [4],
        NOON,
    )
    with pytest.raises(ValueError, match="not a workbook"):
        read(Path("book.xlsx").read_bytes()[:900])


def test_argo_takes_adjusted_values_and_every_flag():
    def characters(*rows):
        return np.array([list(row) for row in rows], "S1")

    each, levels = ("N_PROF",), ("N_PROF", "N_LEVELS")
    contents = {
        "JULD": (each, [26084.5] * 3),
        "LATITUDE": (each, [30.0] * 3),
        "LONGITUDE": (each, [5.0] * 3),
        "DATA_MODE": (each, characters("RDA")[0]),
        "POSITION_QC": (each, characters("114")[0]),
        "TEMP": (levels, [[1.0, 2], [3, 4], [5, 6]]),
        "TEMP_QC": (levels, characters("14", "11", "11")),
        "TEMP_ADJUSTED": (levels, [[99999.0] * 2, [3.5, 4.5], [5.5, 6.5]]),
        "TEMP_ADJUSTED_QC": (levels, characters("  ", "13", "11")),
    }
    for name in "PRES", "PRES_ADJUSTED":
        contents |= {
            name: (levels, [[10.0, 1e4]] * 3),
            f"{name}_QC": (levels, characters(*["11"] * 3)),
        }
    with netCDF4.Dataset("argo.nc", "w") as file:
        file.createDimension("N_PROF", 3), file.createDimension("N_LEVELS", 2)
        for name, (dims, values) in contents.items():
            kind = np.asarray(values).dtype
            file.createVariable(name, kind, dims, fill_value=b" " if kind == "S1" else 99999)[:] = (
                values
            )
        file["JULD"].units = "days since 1950-01-01 00:00:00 UTC"
    found = read_observations("argo.nc")
    assert found.value.tolist() == [1, 2, 3.5, 4.5, 5.5, 6.5] and found.qc.tolist() == [
        1,
        4,
        1,
        4,
        4,
        4,
    ]
    # UNESCO's check value for 10,000 dbar at 30°.
    near(found.depth.iloc[1], 9712.653)
    assert (found.time == NOON).all()


def test_ioda():
    xr.Dataset(coords={"Location": range(3)}).to_netcdf("ioda.nc")
    clock = {"units": "seconds since 2021-06-01T00:00:00Z"}
    for group, name, values, attrs in [
        ("MetaData", "latitude", [1.0, 2, 3], {}),
        ("MetaData", "longitude", [4.0, 5, 6], {}),
        ("MetaData", "dateTime", [43200] * 3, clock),
        ("MetaData", "pressure", [850.0] * 3, {"units": "hPa"}),
        ("ObsValue", "airTemperature", [280, -3.3687953e38, 282], {"units": "K"}),
        ("ObsError", "airTemperature", [2.0] * 3, {}),
        ("PreQC", "airTemperature", [2, 2, 9], {}),
    ]:
        xr.Dataset({name: ("Location", values, attrs)}).to_netcdf("ioda.nc", "a", group=group)
    found = read_observations("ioda.nc")
    near(found[["value", "std", "qc"]], [[280, 2, 1], [np.nan, 2, 1], [282, 2, 4]])
    assert (found.time == NOON).all() and set(found.standard_name) == {"air_temperature"}
    assert set(found.pressure_units) == {"hPa"}


def write_ioda(name, **groups):
    xr.Dataset(coords={"Location": range(3)}).to_netcdf("ioda.nc")
    places = {"latitude": ("Location", [1.0, 2, 3]), "longitude": ("Location", [4.0, 5, 6])}
    xr.Dataset(places | groups.pop("MetaData", {})).to_netcdf("ioda.nc", "a", group="MetaData")
    for group, values in ({"ObsValue": [10.0] * 3, "ObsError": [1.0] * 3} | groups).items():
        xr.Dataset({name: ("Location", values)}).to_netcdf("ioda.nc", "a", group=group)
    return read_observations("ioda.nc")


@pytest.mark.parametrize(
    ("sign", "attrs"), [(1, {}), (-1, {"negative": "downwards"}), (-1, {"positive": "up"})]
)
def test_marine_ioda_has_depths_of_either_sign_and_chances_for_flags(sign, attrs):
    found = write_ioda(
        "waterTemperature",
        MetaData={"depth": ("Location", sign * np.array([5.0, 50, 500]), attrs)},
        PreQC=[0.3, 0.99, 0.0],
        EffectiveQC0=[0, 0, 13],
    )
    near(found[["depth", "qc"]], [[5, 1], [50, 4], [500, 4]])


def test_ioda_puts_the_sea_surface_at_a_depth_of_0():
    near(write_ioda("seaSurfaceTemperature").depth, [0, 0, 0])


def swath_with(flags, **attrs):
    places = {"lat": ("n", [1.0, 2, 3], NORTH), "lon": ("n", [1.0, 2, 3], EAST)}
    xr.Dataset({"wind": ("n", [5.0, 6, 7], attrs)} | flags, places).to_netcdf("swath.nc")
    found = read_observations("swath.nc")
    return found.qc[found.variable == "wind"].tolist()


def test_flags_that_no_ancillary_attribute_names():
    bits = "n", [0, 1, 3], {"flag_masks": [1, 2], "flag_meanings": "small_wind control_fails"}
    assert swath_with({"cell_quality_flag": bits}) == [1, 1, 4]
    named = {"qual": bits, "rms": ("n", [3.0, 4, 9])}
    assert swath_with(named, quality_flag="qual and rms") == [1, 1, 4]
    for unclear in {"quality_flag": bits[:2]}, {"a_quality_flag": bits, "b_quality_flag": bits}:
        with pytest.warns(UserWarning, match="quality_flag are not applied"):
            assert swath_with(unclear) == [1, 1, 1]


def test_hemispheres_and_a_long_name_for_a_flag():
    Path("t.csv").write_text("LAT,LON,u,u_quality_control\n6.5 N,80°W,1,1\n6.5s,80 E,2,4\n")
    found = read_observations("t.csv")
    near(found[["lat", "lon", "value", "qc"]], [[6.5, -80, 1, 1], [-6.5, 80, 2, 4]])
    Path("t.csv").write_text("LAT,LON,u\n6.5 E,80 N,1\n")
    with pytest.raises(ValueError, match="5 E' is not a number"):
        read_observations("t.csv")


def test_a_ghrsst_swath():
    dims = "time", "nj", "ni"
    fields = {
        "sea_surface_temperature": [282.3, 290, np.nan],
        "sses_bias": [0.3, 0, 0],
        "sst_dtime": [60.0, 0, 0],
        "sses_standard_deviation": [1.0] * 3,
        "quality_level": [5, 2, 0],
        "wind_speed": [7.0] * 3,
    }
    swath = xr.Dataset(
        {name: (dims, [[values]]) for name, values in fields.items()}, {"time": [NOON]}
    )
    swath = swath.assign_coords(
        lat=(dims[1:], [[0.0, 1, 2]], NORTH), lon=(dims[1:], [[0.0, 1, 2]], EAST)
    )
    swath.sea_surface_temperature.attrs = {
        "units": "kelvin",
        "standard_name": "sea_surface_subskin_temperature",
    }
    packing = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 273.15, "_FillValue": -32768}
    swath.to_netcdf("l2p.nc", encoding={"sea_surface_temperature": packing})
    assert read_observations("l2p.nc").time.iloc[0] == NOON + pd.Timedelta("60s")
    write(globe(), "sst")
    near(analysed("l2p.nc").sst[:, 2, 0].mean(), 281)
    assert diagnostics().reason.tolist() == ["", "failed quality control"]


@pytest.mark.parametrize(
    "link",
    [
        ("profile", [2, 1], {"sample_dimension": "obs"}),
        ("obs", [0, 0, 1], {"instance_dimension": "profile"}),
    ],
)
def test_ragged_cf_profiles(link):
    flags = {"flag_values": [0, 1], "flag_meanings": "good bad"}
    xr.Dataset(
        {
            "link": link,
            "y": ("profile", [1.0, 2], NORTH),
            "x": ("profile", [3.0, 4], EAST),
            "z": ("obs", [5.0, 6, 7], {"units": "m", "positive": "down"}),
            "state": ("obs", [0, 1, 0], flags),
            "t": ("obs", [8.0, 9, 10], {"ancillary_variables": "state"}),
            "t_error": ("obs", [0.5] * 3),
        }
    ).to_netcdf("profiles.nc")
    found = read_observations("profiles.nc")[["lat", "depth", "value", "std", "qc"]]
    near(found, [[1, 5, 8, 0.5, 1], [1, 6, 9, 0.5, 4], [2, 7, 10, 0.5, 1]])


def test_a_value_and_its_adjusted_copy_are_one_observation():
    fields = {"psal": ("row", [35.0, 36]), "psal_adjusted": ("row", [35.5, np.nan])}
    xr.Dataset(fields, {"lat": ("row", [1.0, 2]), "lon": ("row", [1.0, 2])}).to_netcdf("rows.nc")
    assert sorted(read_observations("rows.nc").value) == [35.5, 36]
