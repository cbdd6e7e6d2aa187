"""What each model's documentation says of its files, as the attributes that they lack.

A convention is a module with two functions. `recognises(catalog)` says whether the files are that
model's, and `describe(catalog)` suggests the attributes.
"""

import re
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ..catalog import Catalog
from . import cam, fvcom, mitgcm, mom6, mpas, nemo, roms, sea_ice, ugrid, wrf

CONVENTIONS = {
    "ROMS": roms, "NEMO": nemo, "MOM6": mom6, "MITgcm": mitgcm, "WRF": wrf, "CAM": cam,
    "MPAS": mpas, "FVCOM": fvcom, "UGRID": ugrid,
}  # fmt: skip


def apply_conventions(
    catalog: Catalog, asked: Sequence[str | Path], attributes: Mapping[str, Mapping[str, Any]]
) -> None:
    """Add the user's attributes to the catalog, and then those of the model's convention.

    Args:
        catalog: the member and its grid files.
        asked: names of built-in conventions, "none", or the user's TOML files. If no name is among
            them, the first convention that recognises the files is used.
        attributes: the user's attributes, by variable. They outrank all others.
    """
    by_lower_case = {name.lower(): name for name in (*CONVENTIONS, "none")} | {"croco": "ROMS"}
    chosen = []
    for item in asked:
        if str(item).lower() in by_lower_case:
            chosen.append(by_lower_case[str(item).lower()])
        else:
            _apply_file(catalog, Path(item))
    for name, attrs in attributes.items():
        if name not in catalog:
            raise ValueError(f"An attribute is given for {name!r}, but no file has that variable.")
        catalog.impose(name, attrs, "given")
    if not chosen:
        recognised = [name for name, model in CONVENTIONS.items() if model.recognises(catalog)]
        chosen = recognised[:1]
    for name in dict.fromkeys(chosen):
        if name != "none":
            catalog.convention = name
            CONVENTIONS[name].describe(catalog)
    if "none" not in chosen:
        sea_ice.describe(catalog)
    _suggest_sea_mask(catalog)


def _apply_file(catalog: Catalog, path: Path) -> None:
    for pattern, attrs in _read(path).items():
        for name in catalog.matching(pattern):
            catalog.impose(name, attrs, path.name)


def _suggest_sea_mask(catalog: Catalog) -> None:
    """Apply CF's `sea_binary_mask` to the variables whose standard names are of the sea."""
    standard_names = {name: catalog.text(name, "standard_name") for name in catalog.homes}
    sea_fields = [name for name in catalog.homes if re.match("sea_(?!bin)", standard_names[name])]
    for name, standard_name in standard_names.items():
        if standard_name == "sea_binary_mask":
            catalog.suggest(sea_fields, mask=name)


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
