"""GRIB and BUFR are named, and the conversions that we advise work."""

import importlib.util
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from commands import jaxda, refusal
from snippets import blocks

from jaxda.io import read_observations

pytestmark = pytest.mark.usefixtures("in_a_folder")
needs_eccodes = pytest.mark.skipif(
    not all(map(importlib.util.find_spec, ["cfgrib", "pdbufr"])), reason="needs cfgrib and pdbufr"
)
WRITE_GRIB = """
import eccodes
message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
eccodes.codes_set(message, "shortName", "2t")
eccodes.codes_set_values(message, [281.5] * eccodes.codes_get_size(message, "values"))
with open("field.grib", "wb") as file:
    eccodes.codes_write(message, file)
"""
WRITE_BUFR = """
import eccodes
message = eccodes.codes_bufr_new_from_samples("BUFR4")
eccodes.codes_set_array(message, "unexpandedDescriptors", [301011, 301012, 301021, 12004])
report = dict(year=2021, month=6, day=1, hour=12, minute=30, latitude=45.5, longitude=-10.25)
for key, value in (report | dict(airTemperatureAt2M=281.5, pack=1)).items():
    eccodes.codes_set(message, key, value)
with open("reports.bufr", "wb") as file:
    eccodes.codes_write(message, file)
"""


def python(*arguments):
    """ecCodes brings its own C libraries, which are kept out of the tests' process."""
    subprocess.run([sys.executable, *arguments], check=True)


@pytest.mark.parametrize("heading", [b"", b"\x01\r\r\n001\r\r\nISMD01 EGRR 011200\r\r\n"])
@pytest.mark.parametrize("name", ["GRIB", "BUFR"])
def test_they_are_named_as_observations_and_as_members(name, heading):
    Path("data").write_bytes(heading + name.encode() + b"\0\0\x20\x02" + b"\xff" * 20 + b"7777")
    with pytest.raises(ValueError, match=f"is a {name} file"):
        read_observations("data")
    assert f"is a {name} file" in refusal(jaxda("inspect", "data"))


def test_a_table_may_speak_of_them():
    Path("table.csv").write_text("GRIB2 and BUFR extracts\nvariable,value,std\nt,1,1\n")
    assert read_observations("table.csv").value.tolist() == [1]


@needs_eccodes
def test_the_advice_for_grib():
    python("-c", WRITE_GRIB)
    with pytest.raises(ValueError, match="GRIB") as error:
        read_observations("field.grib")
    python(*re.search("`python (.*)`", str(error.value))[1].split())
    table = read_observations("converted.nc")
    assert set(zip(table.variable, table.value, table.units, strict=True)) == {("t2m", 281.5, "K")}
    assert "t2m" in jaxda("inspect", "converted.nc").out


@needs_eccodes
def test_the_advice_for_bufr():
    scripts = {name: text for _, name, text in blocks("docs/observations.md")}
    python("-c", WRITE_BUFR + scripts["from_bufr.py"])
    (row,) = read_observations("reports.csv").itertuples()
    assert (row.variable, row.units) == ("t2m", "K")
    assert (row.value, row.lat, row.lon) == pytest.approx((281.5, 45.5, -10.25))
    assert pd.Timestamp(row.time) == pd.Timestamp("2021-06-01 12:30")
