"""What people and spreadsheets add to a table is not taken for observations."""

import pytest

from jaxda.io import read_observations


def read(folder, *lines):
    (folder / "table.csv").write_text("\n".join(lines), encoding="utf-8")
    return read_observations(folder / "table.csv")


@pytest.mark.parametrize("last", ["Total;4;6;29,5", "Mean;2;3;14,75", "Summe;;;29,5"])
def test_a_row_of_totals_is_left_out(tmp_path, last):
    with pytest.warns(UserWarning, match="Line 4 sums up"):
        table = read(tmp_path, "station;lat;lon;sst", "A;1;2;14,5", "B;3;4;15", last)
    assert table.value.tolist() == [14.5, 15]


def test_so_is_it_under_a_long_table(tmp_path):
    rows = ["temperature,1.5,0.5"] * 8000
    with pytest.warns(UserWarning, match="sums up"):
        assert len(read(tmp_path, "variable,value,std", *rows, "Total,12000,4000")) == 8000


def test_an_observed_total_stays(tmp_path):
    table = read(tmp_path, "variable,value,std", "rain,1,0.5", "snow,2,0.5", "total,3,0.5")
    assert table.value.tolist() == [1, 2, 3]


def test_a_code_fence_and_both_ways_to_store_an_accent(tmp_path):
    lines = "```csv", "variable,value,std", "d\u00e9bit,1,1", "de\u0301bit,2,1", "```"
    assert read(tmp_path, *lines).variable.tolist() == ["d\u00e9bit"] * 2
