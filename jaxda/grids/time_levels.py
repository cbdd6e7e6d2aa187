"""Restarts that hold a field at several steps of the model's time-stepping scheme."""

from collections.abc import Iterable

import numpy as np

from .catalog import Catalog


def level_counters(catalog: Catalog, fields: Iterable[str]) -> list[str]:
    """List the member's variables that say which time level of these fields is the current one."""
    names = {catalog.text(field, "time_level").partition(":")[2].strip() for field in fields}
    return sorted(name for name in names if name in catalog.member.variables)


def current_level(catalog: Catalog, name: str) -> dict[str, int]:
    """Give a variable's dimension of time levels and the index of the current one, if it has any.

    The attribute `time_level` is written "DIMENSION: LEVEL". The level counts from 1, and is a
    number or the variable that holds it.
    """
    stated = catalog.text(name, "time_level")
    if not stated:
        return {}
    dim, _, source = (word.strip() for word in stated.partition(":"))
    level = np.nan
    if source in catalog:
        level = float(np.ravel(catalog.values(source))[0])
    elif source.isdigit():
        level = float(source)
    count = catalog[name].sizes.get(dim, 0)
    if not 1 <= level <= count:
        raise ValueError(
            f"{name} has {count} time levels along {dim}, but the current one is said to be "
            f"{source}, which is {level:g}. State it, as in "
            f"--attribute '{name}:time_level={dim}: 1'."
        )
    return {dim: int(level) - 1}
