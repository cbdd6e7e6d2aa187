"""Recognising the WMO's binary formats, GRIB and BUFR, which must be converted first."""

import re
from pathlib import Path

# A message may come after a bulletin's heading, or after the length of a Fortran record.
_SEARCHED_BYTES = 256
# The eighth byte is the edition, which no text would have there.
_GRIB = re.compile(rb"GRIB...[\x01\x02]", re.DOTALL)
_BUFR = re.compile(rb"BUFR...[\x00-\x04]", re.DOTALL)
# These files may hold either word in their own first bytes, as in an attribute.
_OTHER_FORMATS = b"CDF", b"\x89HDF", b"PK\x03\x04"


def refuse_grib_and_bufr(path: Path) -> None:
    """Raise, with a way to convert it, if the file is in one of these formats."""
    if not path.is_file():
        return
    with path.open("rb") as file:
        start = file.read(_SEARCHED_BYTES)
    if start.startswith(_OTHER_FORMATS):
        return
    if _GRIB.search(start):
        raise ValueError(
            f"{path} is a GRIB file, which jaxda does not read. Install cfgrib, and convert it "
            f"with `python -m cfgrib to_netcdf {path} -o converted.nc`."
        )
    if _BUFR.search(start):
        raise ValueError(
            f"{path} is a BUFR file, which jaxda does not read. Install pdbufr, and save the table "
            "from `pdbufr.read_bufr` as CSV, as 'GRIB and BUFR' in docs/observations.md shows."
        )
