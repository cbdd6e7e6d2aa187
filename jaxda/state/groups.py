"""Finding the group of a NetCDF file or a Zarr store that holds the state."""

import re
import warnings
from collections.abc import Sequence

from ..formats.source import Source
from ..grids.catalog import Catalog
from ..grids.conventions import apply_conventions
from ..grids.describe import candidates
from ..grids.roles import bookkeeping, role_of

_ROOT = ""
# Usual names of what describes a grid. A group that has only these holds no state.
_GRID_NAMES = (
    r"depths?|heights?|lev(els?)?|[xyzh]|d[xyz]|times?|\w*mask\w*|wet|land|(cell_?)?area|"
    r"bathy\w*|topo\w*|\w+_(bnds|bounds)"
)


def state_group(source: Source, requested: str | None) -> tuple[str, list[str]]:
    """The path of the state's group, and those of the groups that may describe its grid.

    The state is in the root if that holds any field, and else in the one group that does.
    """
    paths = source.group_paths()
    if not paths and requested is None:
        return _ROOT, []
    field_axes = {path: _most_field_axes(source, path) for path in (_ROOT, *paths)}
    with_fields = [path for path, axes in field_axes.items() if axes]
    if requested is not None:
        group = requested.strip("/")
    elif field_axes[_ROOT] or not with_fields:
        group = _ROOT
        _warn_of_larger_fields(source, field_axes)
    elif len(with_fields) == 1:
        group = with_fields[0]
    else:
        raise ValueError(
            f"{source.label} has fields in several groups: {', '.join(with_fields)}. Name the one "
            "that holds the state with --group."
        )
    if group == _ROOT:
        return _ROOT, []
    without_fields = [path for path in paths if path not in with_fields and path != group]
    return group, list(dict.fromkeys([*_ancestors(group), *without_fields]))


def in_state_group(sources: Sequence[Source], requested: str | None) -> list[Source]:
    """Each source as the group that holds its state. All must have it in the same group."""
    group, outer_groups = state_group(sources[0], requested)
    if group == _ROOT:
        return list(sources)
    grouped = []
    for source in sources:
        paths = source.group_paths()
        source.close()
        if group not in paths:
            raise ValueError(
                f"{source.label} has no group {group!r}; its groups are: "
                f"{', '.join(paths) or 'none'}."
            )
        present = [path for path in outer_groups if path in (_ROOT, *paths)]
        grouped.append(source.in_group(group, present))
    return grouped


def _ancestors(group: str) -> list[str]:
    """From the group's parent to the root."""
    names = group.split("/")
    return ["/".join(names[:depth]) for depth in reversed(range(len(names)))]


def _most_field_axes(source: Source, path: str) -> int:
    """The most axes that a field of this group has, or 0 if it has no field."""
    view = source.in_group(path, _ancestors(path) if path else [])
    try:
        catalog = Catalog(view)
        apply_conventions(catalog, (), {})
        grid_variables = bookkeeping(catalog)
        fields = [
            name
            for name in candidates(catalog, None)
            if name not in view.inherited
            and catalog[name].continuous
            and not _describes_grid(catalog, name)
            and not role_of(catalog, name, grid_variables)
        ]
        return max((len(catalog.axes(name)) for name in fields), default=0)
    finally:
        view.close()


def _describes_grid(catalog: Catalog, name: str) -> bool:
    is_axis = len(catalog.axes(name)) == 1 and bool(catalog.text(name, "positive"))
    return is_axis or re.fullmatch(_GRID_NAMES, name, re.IGNORECASE) is not None


def _warn_of_larger_fields(source: Source, field_axes: dict[str, int]) -> None:
    larger = [path for path, axes in field_axes.items() if axes > field_axes[_ROOT]]
    if larger:
        warnings.warn(
            f"The state is taken from the root of {source.label}, though there are fields with "
            f"more dimensions in the group {', '.join(larger)}. Choose with --group (root: /).",
            stacklevel=1,
        )
