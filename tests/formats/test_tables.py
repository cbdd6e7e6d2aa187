import pandas as pd
import pytest

from jaxda.io import read_observations

CLEAN = "variable,lat,lon,value,std\ntemp,-12.5,30,1286.25,0.5\nsalt,5,337.5,35,0.125\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def read(tmp_path, content, **options):
    path = tmp_path / "observations.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_observations(path, **options)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        EUROPEAN,
        EUROPEAN.replace("1286", "1.286"),
        EUROPEAN.replace("1286", "1\u202f286"),
        CLEAN.replace("1286.25", '"1,286.25"'),
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        "Buoys, June\n\n" + CLEAN,
        "sep=;\n" + EUROPEAN,
        CLEAN.replace("\n", "\r\n\r\n,,,,\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("std\n", "std\n,-,-,,\n"),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("variable,lat,lon,value,std", "Variable,LATITUDE (°N),Longitude,Value,Std"),
        CLEAN.replace("-12.5", "−1.25D1") + "# checked\n",
    ],
)
def test_ways_to_write_one_table(tmp_path, content):
    assert read(tmp_path, content).to_dict("list") == {
        "variable": ["temp", "salt"],
        "lat": [-12.5, 5],
        "lon": [30, 337.5],
        "value": [1286.25, 35],
        "std": [0.5, 0.125],
    }


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no header row"),
        ("variable,lat,lon,value\ntemp,1,2,3\n", "no column std or variance"),
        ("variable,value,std\n", "no rows"),
        ("variable,value,std,lat,latitude\nt,1,1,1,1\n", "two columns for lat"),
        ("variable;value;std\nt;1.234;1\n", "line 2 has '1.234', which could be .* --decimal"),
        ("variable;value;std\nt;1.5;1\nt;2,5;1\n", "both decimal marks"),
        ("variable,value,std\nt,1,5,0,1\n", "line 2 does not fit"),
        (CLEAN.replace("35,", "high,"), "line 3, column value: 'high' is not a number"),
        (CLEAN.replace("0.125", "0"), "line 3 needs a std"),
        (CLEAN.replace(",0.125", ""), "line 3 needs a std"),
        (CLEAN.replace("35,", "inf,"), "line 3 has an infinite value"),
        ("variable,value,std,variance\nt,1,2,2\n", "disagree"),
        (CLEAN.replace("salt", "salé").encode("cp1252"), "line 3 is not utf-8 .* --encoding"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_faults_name_the_file_and_the_cause(tmp_path, content, message):
    with pytest.raises(ValueError, match=f"observations.csv, .*{message}"):
        read(tmp_path, content)


def test_ambiguities_are_settled_by_options(tmp_path):
    doubtful = "variable;value;std\nsalé;1.234;1\n".encode("cp1252")
    for decimal, value in (".", 1.234), (",", 1234):
        assert read(tmp_path, doubtful, decimal=decimal, encoding="cp1252").loc[2].tolist() == [
            "salé",
            value,
            1,
        ]


def test_other_columns_stay_text(tmp_path):
    table = read(tmp_path, "Buoy,variable,value,std\n007,temp,NA,\n")
    assert table.Buoy.tolist() == ["007"] and pd.isna(table.value).all()
