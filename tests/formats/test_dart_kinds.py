"""What DART's kinds mean, and the members' values in a binary sequence."""

import struct

import numpy as np
import pytest

from jaxda.io import read_observations

UNDEFINED, SURFACE, HEIGHT = -2, -1, 3


def sequence(folder, kind, value, vertical=0, code=HEIGHT, members=(), order="<", real="d"):
    """Write and read a binary sequence of one observation."""
    records = [
        ("12s", b"obs_sequence"),
        ("20s", b"obs_type_definitions"),
        ("i", 1),
        ("i31s", 1, kind.ljust(31).encode()),
        ("4i", 1, 0, 1, 1),
        ("64s", b"observation".ljust(64)),
        ("2i", 1, 1),
        (real, value),
        ("3i", -1, -1, -1),
        (f"3{real}i", 0.5, 0.25, vertical, code),
        ("i", 1),
    ]
    if members:
        records += [("2i", len(members), -123), (f"{len(members)}{real}", *members)]
    records += [("2i", 0, 150000), (real, 0.25)]
    with (folder / "obs_seq").open("wb") as file:
        for form, *entries in records:
            length = struct.pack(f"{order}i", struct.calcsize(order + form))
            file.write(length + struct.pack(order + form, *entries) + length)
    return read_observations(folder / "obs_seq").iloc[0]


@pytest.mark.parametrize(("order", "real"), ["<d", ">f"])
def test_the_members_values_in_binary(tmp_path, order, real):
    row = sequence(tmp_path, "XBT_TEMPERATURE", 9, members=(8, -888888, 11), order=order, real=real)
    np.testing.assert_array_equal(row.filter(like="member_").astype(float), [8, np.nan, 11])


@pytest.mark.parametrize(
    ("kind", "value", "vertical", "code", "units", "depth"),
    [
        ("SATELLITE_INFRARED_SST", 14, 0, SURFACE, "degC", 0),
        ("SATELLITE_BLENDED_SST", 287, 0, UNDEFINED, "K", 0),
        ("OI_SEA_SURFACE_TEMPERATURE", 14, 0, SURFACE, "degC", 0),
        ("TEMPERATURE", 10, 900, HEIGHT, "degC", 900),
        ("GLIDER_TEMPERATURE", 10, -40, HEIGHT, "degC", 40),
        ("FLOAT_SALINITY", 0.035, 500, HEIGHT, "kg/kg", 500),
        ("SATELLITE_SSS", 35, 0, SURFACE, "", 0),
        ("BATS_NITRATE", 2, 80, HEIGHT, "", 80),
    ],
)
def test_kinds_at_sea(tmp_path, kind, value, vertical, code, units, depth):
    row = sequence(tmp_path, kind, value, vertical, code)
    assert (row["units"], row["depth"]) == (units, depth)


def test_a_plain_temperature_in_kelvin_is_of_the_air(tmp_path):
    assert sequence(tmp_path, "TEMPERATURE", 250, 5000)["height"] == 5000
