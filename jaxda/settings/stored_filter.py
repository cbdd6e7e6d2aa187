"""A filter's settings, as JSON."""

import json
from pathlib import Path

from ..filters.base import AbstractFilter
from ..formats.output import PathLike, require_stamp, require_writable, stamp, writing
from ..foundation.names import choose
from .filter_names import FILTERS
from .filter_settings import FilterSettings

# Version 2 has more filters and settings, and version 3 has terms and a vertical radius. A filter
# is stored in the earliest version that holds it.
FORMAT_VERSION = 3
_FIRST_FILTERS = "enkf ensrf etkf denkf enkf-n enkf-du enkf-fs enkf-rs letkf enkf-ls"
_FIRST_SETTINGS = (
    "inflation radius shrinkage synthetic estimator target target_radius local_scaling rank taper "
    "solver rotate patch keep"
)


def in_first_version(settings: FilterSettings) -> bool:
    return (
        settings.name in _FIRST_FILTERS.split()
        and set(settings.given()) <= set(_FIRST_SETTINGS.split())
        and settings.target in (None, "identity", "diagonal", "snapshots")
    )


def earliest_version(settings: FilterSettings) -> int:
    is_third = settings.name == "hybrid" or "ensemble" in (settings.target or "")
    if is_third or settings.vertical_radius is not None:
        return 3
    return 1 if in_first_version(settings) else 2


def save_filter(
    path: PathLike, filter: AbstractFilter | FilterSettings, *, overwrite: bool = False
) -> None:
    """Store a filter for `--filter PATH`. Its geometry and snapshots come from where it is used."""
    settings = filter if isinstance(filter, FilterSettings) else FilterSettings.of(filter)
    content = stamp("filter", earliest_version(settings)) | {
        "filter": settings.name,
        "settings": settings.given(),
    }
    require_writable([Path(path)], overwrite=overwrite)
    with writing(Path(path)) as (draft,):
        draft.write_text(json.dumps(content, indent=2) + "\n", encoding="utf-8")


def load_filter(path: PathLike) -> FilterSettings:
    """Read a stored filter. `.build(geometry)` on the result gives the filter itself."""
    path = Path(path)
    try:
        # Given bytes, json detects UTF-8, -16 and -32 and a byte-order mark.
        content = json.loads(path.read_bytes())
    except ValueError as error:
        raise ValueError(f"{path} is not valid JSON: {error}.") from None
    require_stamp(path, content, "filter", FORMAT_VERSION)
    try:
        return FilterSettings(content["filter"], **content["settings"])
    except KeyError as error:
        raise ValueError(f"{path} has no entry {error}.") from None
    except (TypeError, ValueError) as error:
        raise ValueError(f"{path} does not describe a filter: {error}") from None


def find_filter(text: str | None) -> str | FilterSettings | None:
    """What `--filter TEXT` means: a known name, or the settings that are stored at that path."""
    if text is None or text in FILTERS:
        return text
    if "." in text or Path(text).is_file():
        return load_filter(text)
    choose("filter", text, FILTERS)
    return text
