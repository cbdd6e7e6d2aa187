"""What each model's documentation says of its files, as the attributes that they lack."""

import re
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ..catalog import Catalog
from . import cam, mitgcm, mom6, mpas, nemo, roms, ugrid, wrf

CONVENTIONS = {
    "ROMS": roms, "NEMO": nemo, "MOM6": mom6, "MITgcm": mitgcm, "WRF": wrf, "CAM": cam,
    "MPAS": mpas, "UGRID": ugrid,
}  # fmt: skip


def apply_conventions(
    catalog: Catalog, asked: Sequence[str | Path], attributes: Mapping[str, Mapping[str, Any]]
) -> None:
    """`asked` holds names of built-in conventions, "none", or TOML files of a user's own."""
    names = {name.lower(): name for name in (*CONVENTIONS, "none")} | {"croco": "ROMS"}
    chosen = [names[own] for item in asked if (own := str(item).lower()) in names]
    for path in (Path(item) for item in asked if str(item).lower() not in names):
        for pattern, attrs in _read(path).items():
            for name in catalog.matching(pattern):
                catalog.impose(name, attrs, path.name)
    for name, attrs in attributes.items():
        if name not in catalog:
            raise ValueError(f"An attribute is given for {name!r}, but no file has that variable.")
        catalog.impose(name, attrs, "given")
    chosen = (
        chosen or [name for name, model in CONVENTIONS.items() if model.recognises(catalog)][:1]
    )
    for name in set(chosen) - {"none"}:
        catalog.convention = name
        CONVENTIONS[name].describe(catalog)
    for mask in catalog.homes:
        if catalog.text(mask, "standard_name") == "sea_binary_mask":
            seas = [
                n
                for n in catalog.homes
                if re.match("sea_(?!bin)", catalog.text(n, "standard_name"))
            ]
            catalog.suggest(seas, mask=mask)


def _read(path: Path) -> dict[str, dict[str, Any]]:
    if not path.is_file():
        raise ValueError(
            f"Unknown convention {str(path)!r}; choose from {', '.join(CONVENTIONS)} and none, or "
            "give a TOML file."
        )
    try:
        tables = tomllib.loads(path.read_text(encoding="utf-8-sig"))
        for pattern, attrs in tables.items():
            re.compile(pattern)
            if not isinstance(attrs, dict):
                raise ValueError(f"{pattern} must be a table of attributes")
    except (ValueError, re.error) as error:
        raise ValueError(f"{path} is not a convention: {error}.") from None
    return tables
