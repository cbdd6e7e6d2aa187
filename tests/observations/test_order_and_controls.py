"""Screen, merge, solve; and the flags that withhold rows or give them errors."""

from pathlib import Path

import globe as small_globe
import numpy as np
import pandas as pd
import pytest
from commands import analyse, analysed, diagnostics, globe, near, refusal, stack, table, write

from jaxda.analysis import single_rows
from jaxda.io import analyse_dataset, assimilate_dataset
from jaxda.observations.error_rules import ErrorRule
from jaxda.observations.withheld import report_unmatched

pytestmark = pytest.mark.usefixtures("in_a_folder")


@pytest.fixture(autouse=True)
def _members(in_a_folder):
    write(globe(), "sst")


def mean_at_the_origin(*arguments):
    return float(analysed(*arguments).sst[:, 2, 0].mean())


@pytest.mark.parametrize(
    ("wrong", "flags", "reason"),
    [
        (0, (), "far from the forecast"),
        (-999, (), "fill value"),
        (290, ("--outlier-threshold", 4), "outlier"),
    ],
)
def test_single_rows_are_judged_before_they_are_merged(wrong, flags, reason, monkeypatch):
    monkeypatch.setattr(single_rows, "_SMALLEST_BATCH", 2)
    monkeypatch.setattr(single_rows, "_LARGEST_BATCH", 2)
    rows = table("sst", lat=0, lon=0, value=[281, wrong, 282, 283], std=1)
    near(mean_at_the_origin(rows, "--superob", *flags), 280 + 2 * 3 / 4)
    assert diagnostics().reason.tolist() == ["", reason]
    near(diagnostics().innovation, [2, wrong - 280])


def test_the_k_factor_acts_once_on_the_merged_row():
    rows = table("sst", lat=0, lon=0, value=[319, 321], std=2**0.5)
    variance = (4 + (40 / 2) ** 2) ** 0.5 - 1
    near(mean_at_the_origin(rows, "--superob", "--k-factor", 2), 280 + 40 / (1 + variance))


@pytest.mark.slow
def test_a_run_judges_single_rows_too():
    sound = small_globe.rows()
    dead = sound.iloc[::3].assign(value=0.0)
    options = {"start": small_globe.START, "times": small_globe.TIMES, "filter": "etkf"}
    with_dead, without = (
        assimilate_dataset(small_globe.model, small_globe.members(), rows, superob=True, **options)
        for rows in (pd.concat([sound, dead], ignore_index=True), sound)
    )
    near(with_dead.solution.mean, without.solution.mean, 1e-6)
    judged = with_dead.diagnostics
    assert (judged.reason == "far from the forecast").sum() > 0
    columns = ["value", "std_used", "prior_mean", "posterior_mean"]
    near(judged[judged.used][columns], without.diagnostics.query("used")[columns], 1e-6)


def test_adjoining_windows_share_no_row():
    rows = table("sst", lat=0, lon=0, time=[f"2021-06-01T0{h}:00" for h in (0, 3, 6)], value=280)
    uses = 0
    for hour in 0, 6:
        analysed(rows, "--window", "6h", "--time", f"2021-06-01T0{hour}:00")
        uses += diagnostics().used.to_numpy(int)
    assert uses.tolist() == [1, 1, 1]


def test_a_file_is_withheld_by_any_path_to_it_with_the_copies_of_its_rows():
    Path(table("sst", lat=0, lon=0, value=270, std=1)).rename("withheld.csv")
    rows = table("sst", lat=0, lon=0, value=[282, 270], std=1)
    flags = "--observations", "withheld.csv", "--evaluate", Path("withheld.csv").absolute()
    near(mean_at_the_origin(rows, *flags), 281)
    assert diagnostics().reason.tolist() == ["", "duplicate", "only evaluated"]
    assert "withheld.csv" in refusal(analyse(rows, "--evaluate", "withheld.csv"))
    assert "only evaluated" in refusal(analyse(rows, "--evaluate", rows))


def test_a_misspelt_type_is_refused_and_an_absent_one_is_not():
    rows = table("sst", lat=0, lon=[0, 20], value=280, type=["ship", "buoy"])
    assert "'buoy'" in refusal(analyse(rows, "--evaluate", "bouy"))
    for name in "buoys", "sea-level", "drifter", "argo":
        with pytest.raises(ValueError, match="would be assimilated"):
            report_unmatched(name, ["buoy", "sea_level", "drifting", "drifters", "argo.nc"], [])
    with pytest.warns(UserWarning, match="glider"):
        report_unmatched("glider", ["ship", "buoy"], [])
    with pytest.warns(UserWarning, match="noaa18"):
        report_unmatched("noaa18", ["noaa19"], [])


@pytest.mark.parametrize(
    ("stated", "expected"),
    [
        ("10%", [1, 2, 3]),
        ("10%+0.5", [1.5, 2.5, 3.5]),
        ("100:0.2,0:1", [1, 0.6, 0.2]),
        ({0: "10%", "0.1km": 1}, [1, 1.5, 1]),
    ],
)
def test_errors_in_percent_and_by_depth(stated, expected):
    column = stack("depth", [0, 200], {"units": "m"}, [20, 20])
    members = column.expand_dims(member=3) + np.array([-1.0, 0, 1])[:, None, None, None]
    rows = pd.DataFrame({"variable": "temp", "lat": 10, "lon": 20, "depth": [0, 50, 200, 0]})
    rows["value"] = 10.0, 20, 30, -999
    judged = analyse_dataset(members, rows, filter="etkf", std={"temp": stated}).diagnostics
    near(judged.std_used[:3], expected)
    assert judged.reason.iloc[3] == "fill value"


def test_the_flag_takes_a_percentage():
    analysed(table("sst", lat=0, lon=0, value=280, std=np.nan), "--std", "sst=1%")
    near(diagnostics().std_used, 2.8)


@pytest.mark.parametrize(
    "stated", ["-5%", "5%-1", "0%", "nan%", "0:1,0:2", "0:1,5hPa:2", "0:", "x:1"]
)
def test_a_bad_error_is_refused(stated):
    with pytest.raises(ValueError, match="std"):
        ErrorRule.of(stated)
