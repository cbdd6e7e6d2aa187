"""Units of time, dates that a calendar lacks, and units that mean two things."""

import numpy as np
import pandas as pd
import pytest

from jaxda.grids import times, units

NOON = pd.Timestamp("2020-01-01 12:00").timestamp()


@pytest.mark.parametrize(
    "origin",
    [
        "2020-01-01 12",
        "2020-01-01T12Z",
        "2020-01-01  12:00:00",
        "2020-1-1 12:0:0.0 UTC",
        "2020-01-01_12:00:00",
        "20200101T120000Z",
        "2020-01-01 1200",
        "2020-01-01 6:00:00 -6:00",
        "2020-01-01 06:00-6",
        "2020-01-01T17:30:00+0530",
        "2020-01-01 12:00:00 0:00",
    ],
)
def test_every_spelling_of_an_origin_is_noon(origin):
    assert times.decoded(np.array(1), f"hours since {origin}") == NOON + 3600
    assert times.stored_like(np.array(0.0), f"hours since {origin}", NOON + 3600, "standard") == 1


@pytest.mark.parametrize("origin", ["2020-01-01 12:00 EST", "2020-01-01 1:00 PM", "launch"])
def test_an_origin_is_never_read_in_part(origin):
    with pytest.raises(ValueError, match=origin):
        times.decoded(np.array(0), f"hours since {origin}")


@pytest.mark.parametrize(("unit", "per_second"), [("microseconds", 1e6), ("nanoseconds", 1e9)])
def test_small_units_from_a_far_origin(unit, per_second):
    elapsed = NOON - pd.Timestamp("1900-01-01").timestamp()
    seconds = times.decoded(np.array(elapsed * per_second), f"{unit} since 1900-01-01")
    assert abs(seconds - NOON) < 1e-3


@pytest.mark.parametrize(
    ("calendar", "date"), [("noleap", "2016-02-29"), ("360_day", "2016-07-31")]
)
def test_a_real_date_that_the_model_lacks_has_no_time(calendar, date):
    with pytest.warns(UserWarning, match=date):
        seconds = times.instants(pd.Series([date, "1970-01-02"]), calendar)
    np.testing.assert_array_equal(seconds, [np.nan, 86400])
    with pytest.raises(ValueError, match=calendar):
        times.instant(date, calendar)
    with pytest.raises(ValueError, match="2016-02-32"):
        times.instants(pd.Series(["2016-02-32"]), calendar)


def test_ppt_is_per_trillion_except_for_salinity():
    assert units.scale("ppt", "mol/mol") == 1e-12
    assert units.scale("ppb", "PPT") == 1e3
    assert units.scale("ppt", "psu") == 1
    assert units.salinity_conversion("ppt", "kg/kg") == (1e-3, 0)
    assert units.salinity_conversion("kg/kg", "") == (1e3, 0)


@pytest.mark.parametrize("by_volume", ["ppt", "ppbv", "mol mol-1", "nmol/mol"])
def test_a_share_by_volume_is_not_a_share_by_mass(by_volume):
    assert units.conversion(by_volume, "kg kg-1") is None
    assert units.conversion("kg/kg", by_volume) is None
