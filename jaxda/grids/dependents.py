"""Variables that a model cannot restart from unless they are analysed together."""

from collections.abc import Collection

from .catalog import Catalog
from .conventions.sea_ice import playing

_ICE_AMOUNTS = "area", "volume", "snow", "content"
# A variable with one of these parts may be analysed alone.
_FREE_ICE_PARTS = "", "none", "property"


def followers_of(catalog: Catalog, chosen: Collection[str]) -> set[str]:
    """Find the variables that were not chosen, but are computed from some that were."""
    return {name for leader in chosen for name in _named(catalog, leader, "followers")} - {*chosen}


def require_complete(catalog: Catalog, chosen: Collection[str]) -> None:
    """Refuse a choice of variables that would leave a restart unchanged or inconsistent."""
    for name in sorted(chosen):
        if missing := [other for other in _named(catalog, name, "needs") if other not in chosen]:
            raise ValueError(
                f"--variables has {name} but not {', '.join(missing)}, which is what the model "
                f"restarts from, so the analysis of {name} would be lost. Add it, or if these "
                f"files are not for a restart give --attribute {name}:needs=none."
            )
    ice = [name for name in sorted(chosen) if catalog.text(name, "ice") not in _FREE_ICE_PARTS]
    amounts = [name for part in _ICE_AMOUNTS for name in playing(catalog, part)]
    if ice and (missing := [name for name in amounts if name not in chosen]):
        raise ValueError(
            f"--variables has {', '.join(ice)} but not {', '.join(missing)}, so the ice's "
            "categories would be inconsistent. Add what is missing, or if these files are not for "
            f"a restart give --attribute NAME:ice=none for {', '.join(ice)}."
        )


def _named(catalog: Catalog, name: str, attribute: str) -> list[str]:
    names = catalog.text(name, attribute).split()
    return [other for other in names if other in catalog.member.variables]
