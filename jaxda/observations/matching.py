"""What each observed name stands for: a variable as it is stored, or a quantity of several."""

import os
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from ..foundation.names import several
from ..foundation.user_code import run_file
from ..grids.catalog import Catalog
from ..grids.describe import find_variable, resolve
from .options import ObservationOptions
from .quantities import RECIPES, AbstractQuantity, ModelVariables
from .quantities.derived import Derived
from .quantities.layers import have_edges, layer_mean
from .quantities.stations import at_stations, is_at_the_ground
from .quantity import inputs_of
from .rows import Match, labels

_SYNONYMS = {
    "sea_surface_foundation_temperature": "sea_surface_temperature",
    "sea_surface_subskin_temperature": "sea_surface_temperature",
    "sea_water_salinity": "sea_water_practical_salinity",
    "sea_water_practical_salinity": "sea_water_salinity",
}


def matches(table: pd.DataFrame, catalog: Catalog, options: ObservationOptions) -> dict[str, Match]:
    """For each name in the column `variable`."""
    codes, names = labels(table, "variable")
    standard_codes, standards = labels(table, "standard_name")
    model = ModelVariables(catalog, options)
    users = _user_quantities(catalog, options)
    mapped = {name.casefold(): target for name, target in options.map.items()}
    for name, target in mapped.items():
        if target not in RECIPES and target.casefold() not in users:
            mapped[name] = resolve(catalog, target, list(catalog.member.variables))
    matched = {}
    for code, name in enumerate(names):
        of_name = codes == code
        standard = _one_standard_name(
            name, [standards[i] for i in np.unique(standard_codes[of_name])]
        )
        target = mapped.get(name.casefold()) or mapped.get(standard)
        user = users.get((target or name).casefold()) or users.get(standard)
        matched[name] = user or _match(model, name, standard, target, table, of_name)
    for name in mapped.keys() - {text.casefold() for text in names + standards}:
        warnings.warn(f"--map names {name!r}, which is not among the observations.", stacklevel=1)
    return matched


def _one_standard_name(name: str, stated: list[str]) -> str:
    distinct = sorted({text for text in stated if text}, key=len)
    has_recipe = any(text in RECIPES for text in distinct)
    if len(distinct) > 1 and has_recipe:
        raise ValueError(
            f"The observations named {name} are of different quantities: {' and '.join(distinct)}. "
            "Give them different names in the column variable."
        )
    return distinct[0] if distinct else ""


def _match(
    model: ModelVariables,
    name: str,
    standard: str,
    target: str | None,
    table: pd.DataFrame,
    of_name: np.ndarray,
) -> Match:
    catalog = model.catalog
    variable = target or _first_variable(catalog, [name, standard, _SYNONYMS.get(standard, "")])
    wanted = standard or (name if name not in catalog.member.variables else "")
    if target in RECIPES and target not in catalog.member.variables:
        wanted = target
        variable = find_variable(catalog, target)
    if (variable or wanted in RECIPES) and have_edges(table, of_name):
        is_named = variable is not None and wanted in ("", model.standard_name(variable))
        averaged = wanted if wanted in RECIPES and not is_named else variable
        return layer_mean(model, averaged or wanted, table.loc[of_name])
    # The user may map a name to one of several variables that are all that quantity.
    is_chosen = target is not None and target == variable and model.standard_name(target) == wanted
    if wanted in RECIPES and not is_chosen:
        quantity = RECIPES[wanted](model, table.loc[of_name])
        if quantity is not None and (target in (None, wanted) or target in inputs_of(quantity)):
            return quantity
    # The recipe has already looked at the stations' heights.
    was_tried = wanted in RECIPES and not is_chosen and target is None
    if variable and not was_tried and is_at_the_ground(model, variable):
        return at_stations(model, variable, table.loc[of_name]) or variable
    if variable:
        _warn_if_other_quantity(name, standard, variable, model.standard_name(variable))
    return variable


def _first_variable(catalog: Catalog, names: list[str]) -> str | None:
    for name in names:
        if variable := find_variable(catalog, name):
            return variable
    return None


def _warn_if_other_quantity(name: str, standard: str, variable: str, model_standard: str) -> None:
    is_in_situ = standard in ("sea_water_temperature", "air_temperature")
    if is_in_situ and re.search("potential|conservative", model_standard):
        warnings.warn(
            f"{name} is in-situ temperature, and is compared with {model_standard} as it is.",
            stacklevel=1,
        )
    if re.match("(east|north)ward", standard) and model_standard != standard:
        warnings.warn(
            f"{name} is {standard}, and is not turned to the direction of {variable}.", stacklevel=1
        )


def _user_quantities(catalog: Catalog, options: ObservationOptions) -> dict[str, AbstractQuantity]:
    """By their names, in lower case."""
    quantities: list[AbstractQuantity] = [
        Derived(name, text, catalog) for name, text in options.derive.items()
    ]
    for item in several(options.quantity):
        quantities += _defined_in(Path(item)) if isinstance(item, str | os.PathLike) else [item]
    by_name = {}
    for quantity in quantities:
        _require_usable(quantity, catalog)
        if by_name.setdefault(quantity.name.casefold(), quantity) is not quantity:
            raise ValueError(f"Two of your quantities are named {quantity.name}.")
    return by_name


def _defined_in(path: Path) -> list[AbstractQuantity]:
    """An instance of each named subclass, unless the file has made its own."""
    defined = list(run_file(path).values())
    quantities = [value for value in defined if isinstance(value, AbstractQuantity)]
    made = {type(quantity) for quantity in quantities}
    for value in defined:
        if not isinstance(value, type) or not issubclass(value, AbstractQuantity):
            continue
        if value.name and value not in made:
            quantities.append(value())
    if not quantities:
        raise ValueError(f"{path} defines no subclass of jaxda.AbstractQuantity that has a name.")
    return quantities


def _require_usable(quantity: AbstractQuantity, catalog: Catalog) -> None:
    if not isinstance(quantity, AbstractQuantity) or not quantity.name:
        raise ValueError("A quantity must be an instance of AbstractQuantity that has a name.")
    # Rows are matched to a quantity whatever their case.
    if quantity.name.casefold() in map(str.casefold, catalog.member.variables):
        raise ValueError(
            f"Your quantity {quantity.name} has the name of one of the model's variables, so a row "
            "of that name could mean either. Give it another, and --map the rows to it."
        )
    absent = [name for name in inputs_of(quantity) if name not in catalog]
    if absent or not inputs_of(quantity):
        raise ValueError(
            f"Your quantity {quantity.name} needs {', '.join(absent) or 'some variable'}; the "
            f"members have {', '.join(catalog.member.variables)}."
        )
