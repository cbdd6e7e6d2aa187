"""Which filter an analysis of named fields uses, from a name, settings or a filter object."""

import dataclasses
from collections.abc import Mapping, Sequence

import equinox as eqx
import jax
import numpy as np

from ..covariance.targets import streams
from ..covariance.windows import without_state_arrays
from ..filters.base import AbstractFilter, fewest_members, localization_of
from ..filters.learned import LearnedEnKF
from ..filters.localized import AbstractLocalizedFilter, radii_of
from ..filters.streaming import AbstractStreamingFilter, keeps_streaming_steps, target_of
from ..foundation.arrays import as_float, require_range
from ..grids.field import Field
from ..inflation.adaptive import AdaptiveInflation
from ..inflation.base import Chain, FixedInflation
from ..inflation.relaxation import AbstractRelaxation
from ..localization.geometry import AbstractGeometry, Points, Sphere
from ..settings.filter_names import FILTERS
from ..settings.filter_settings import FilterSettings, covariance_parts, needs_snapshots, takes
from ..settings.options import Options
from ..settings.target_names import OF_SNAPSHOTS, InWindows
from ..state.fields import StateFields
from ..state.space import StateSpace

# The estimators weigh the sampling error of the whole covariance, most of which the taper removes.
_LOCALIZED_SHRINKAGE = 0.03
# A geometry that was built in float32 is this close to the files' positions.
_SAME_POSITION_KM, _SAME_POSITION_RELATIVE = 1e-2, 1e-6


def chosen_filter(options: Options, *, has_model: bool = False) -> FilterSettings | AbstractFilter:
    """The filter object that was given, or else settings that hold everything that was asked."""
    if isinstance(options.filter, AbstractFilter):
        held_by_filter = options.radius, options.vertical_radius, options.snapshots
        if any(option is not None for option in held_by_filter):
            raise ValueError(
                "A ready filter holds its own radius, target and inflation; pass its name instead."
            )
        if options.adaptive_inflation is not False and not adapts(options.filter):
            raise ValueError(
                "A ready filter holds its own inflation; give it AdaptiveInflation(), or pass its "
                "name instead."
            )
        return options.filter
    assert isinstance(options.filter, FilterSettings)
    settings = options.filter
    if not has_model:
        _require_use_without_model(settings)
    remembers = has_model or options.earlier is not False
    settings = _with_target(settings, options.snapshots is not None, remembers)
    if options.adaptive_inflation is not False:
        settings = dataclasses.replace(settings, adaptive_inflation=True)
    return _with_radii(settings, options)


def _require_use_without_model(settings: FilterSettings) -> None:
    kind = FILTERS[settings.name]
    if not issubclass(kind, AbstractStreamingFilter) or kind is LearnedEnKF:
        raise ValueError(
            f"{settings.name} needs the model or the whole state, so it cannot analyse files."
        )
    if settings.keep:
        raise ValueError("A dataset keeps its members, so the filter cannot `keep` synthetic ones.")


def _with_target(settings: FilterSettings, has_snapshots: bool, remembers: bool) -> FilterSettings:
    """Fill in the default target. With nothing remembered, "online" is its part that needs none."""
    if takes(settings.name, "target") or (has_snapshots and settings.terms is None):
        is_static = not takes(settings.name, "estimator")
        target = settings.target or ("climatology" if is_static else "diagonal")
        if has_snapshots and target in ("identity", "diagonal"):
            target = "climatology" if is_static else "snapshots"
        if not remembers and settings.mixture is None:
            target = target.replace("online", "shifted")
        settings = dataclasses.replace(settings, target=target)
    parts = covariance_parts(settings)
    named = settings.target or "+".join(sorted(parts))
    if "recent" in parts and not remembers:
        raise ValueError(
            'The target "recent" needs the anomalies of earlier analyses. On files, give '
            "--earlier to start remembering them, and then --earlier FOLDER."
        )
    if needs_snapshots(settings) and not has_snapshots:
        raise ValueError(
            f'The target "{named}" needs snapshots, and there are none here; give --snapshots.'
        )
    if has_snapshots and not needs_snapshots(settings):
        cure = f"--target snapshots+{named}" if settings.target else "--term snapshots:AMPLITUDE"
        raise ValueError(f"The target has no use for --snapshots; give {cure}.")
    has_no_shrinkage = settings.shrinkage is None and settings.estimator is None
    if settings.name == "enkf-ls" and settings.target == "diagonal" and has_no_shrinkage:
        settings = dataclasses.replace(settings, shrinkage=_LOCALIZED_SHRINKAGE)
    return settings


def _with_radii(settings: FilterSettings, options: Options) -> FilterSettings:
    """A stored radius for each axis is horizontal first, and vertical last."""
    stored = np.atleast_1d(() if settings.radius is None else settings.radius).tolist()
    radii = [options.radius, *stored[:1]]
    vertical_radii = [options.vertical_radius, settings.vertical_radius, *stored[1:][-1:]]
    radius = next((x for x in radii if x is not None), None)
    vertical_radius = next((x for x in vertical_radii if x is not None), None)
    if options.type_vertical_radius and vertical_radius is None:
        if "correlation" in covariance_parts(settings):
            raise ValueError('The target "correlation" needs a --vertical-radius for other types.')
        vertical_radius = np.inf
    if radius is None:
        if vertical_radius is not None:
            raise ValueError("A vertical radius needs a horizontal radius too; it may be inf.")
        if "correlation" in covariance_parts(settings):
            raise ValueError("A correlation target needs a --radius.")
        if options.stride > 1 or options.type_radius:
            raise ValueError("--stride and --type-radius need a --radius.")
    elif "correlation" in covariance_parts(settings) and not takes(settings.name, "radius"):
        raise ValueError("A correlation target needs a radius, and the filter enkf-ls or enoi.")
    return dataclasses.replace(settings, radius=radius, vertical_radius=vertical_radius)


def fewest_members_of(filter: FilterSettings | AbstractFilter) -> int:
    if isinstance(filter, AbstractFilter):
        return fewest_members(filter)
    is_static = covariance_parts(filter) <= {*OF_SNAPSHOTS, "identity"}
    return 1 if takes(filter.name, "scale") and is_static else 2


def vertical_radius_of(settings: FilterSettings) -> float | None:
    """The localization's, or else that of any term."""
    radii = [settings.vertical_radius, *(term.vertical_radius for term in settings.terms or ())]
    return next((radius for radius in radii if radius is not None), None)


def require_fit_to_fields(settings: FilterSettings, fields: Sequence[Field]) -> None:
    """A correlation with no vertical taper would move every level of a column alike."""
    if settings.vertical_radius is not None or all(field.levels == 1 for field in fields):
        return
    if settings.terms is None:
        ties_levels = "correlation" in covariance_parts(settings)
    else:
        correlations = [term for term in settings.terms if term.name == "correlation"]
        ties_levels = any(term.vertical_radius is None for term in correlations)
    if ties_levels:
        raise ValueError('The target "correlation" would tie all levels; give --vertical-radius.')


def adapts(filter: AbstractFilter) -> bool:
    return any(isinstance(part, AdaptiveInflation) for part in Chain(filter.inflation).parts)


def fixed_factors(
    filter: AbstractFilter, names: Sequence[str], asked: float | Mapping[str, float] | None
) -> dict[str, float] | None:
    """The fixed inflation of each variable, if it is asked for apart from the filter's own."""
    if asked is None:
        return None
    factors = dict(asked) if isinstance(asked, Mapping) else dict.fromkeys(names, asked)
    require_range("inflation", as_float(list(factors.values())), 0)
    usual = Chain(filter.inflation).fixed_factor()
    if np.ndim(usual):
        return {name: float(factor) for name, factor in factors.items()}
    return {name: float(factors.get(name, usual)) for name in names}


def with_fixed_factors(
    filter: AbstractFilter, factors: Mapping[str, float] | None, space: StateSpace
) -> AbstractFilter:
    """For a state in memory."""
    if factors is None:
        return filter
    chain = Chain(filter.inflation)
    for_each_value = np.ones(space.size) * np.asarray(chain.fixed_factor())
    for name, factor in factors.items():
        for_each_value[space.spans[name]] = factor
    factor = for_each_value[0] if np.ptp(for_each_value) == 0 else for_each_value
    return eqx.tree_at(lambda f: f.inflation, filter, chain.with_fixed_factor(as_float(factor)))


def built_for_windows(settings: FilterSettings, fields: StateFields) -> AbstractFilter:
    """It holds nothing of the state's size. Its geometry and snapshots come with each window."""
    if settings.radius is not None:
        fields.require_positions()
    return without_state_arrays(settings.build(fields.positions(), InWindows()))[0]


def can_stream(filter: AbstractFilter) -> bool:
    """Whether it is built in, and has no settings that are laid out over the whole state."""
    if not keeps_streaming_steps(filter) or isinstance(filter, LearnedEnKF):
        return False
    target, localization = target_of(filter), localization_of(filter)
    schemes = Chain(filter.inflation).parts
    built_in = FixedInflation | AbstractRelaxation | AdaptiveInflation
    return (
        getattr(filter, "patch", 1) == 1
        and not getattr(filter, "keep", 0)
        and getattr(filter, "geometry", None) is None
        and (target is None or streams(target))
        and (localization is None or not localization.varies)
        and all(isinstance(scheme, built_in) for scheme in schemes)
        and all(np.ndim(leaf) == 0 for leaf in jax.tree.leaves(schemes))
    )


def tapers_vertically(filter: AbstractFilter, horizontal_axes: int) -> bool:
    """Of a filter object."""
    localization = localization_of(filter)
    if localization is None or len(localization.geometry.periods) <= horizontal_axes:
        return False
    if not isinstance(localization.geometry, StateSpace) or localization.radius.size > 1:
        return True
    if not isinstance(filter, AbstractLocalizedFilter):
        return True
    return any(np.isfinite(np.asarray(radius)[..., -1]).any() for radius in radii_of(filter))


def is_same_space(one: StateSpace, other: StateSpace) -> bool:
    """Heights may have moved with the state, so only the horizontal is compared."""
    columns = len(other.axes) - int(other.vertical_units is not None)
    return one.spans == other.spans and _close(one, other, columns)


def require_same_space(geometry: AbstractGeometry, space: StateSpace) -> None:
    """That a filter object which was built on a `StateSpace` is used on members of that space."""
    if isinstance(geometry, StateSpace) and not is_same_space(geometry, space):
        raise ValueError(
            "The filter's StateSpace is not that of these members: their variables, grid or "
            "land differ. Build it from them, or give the filter by name."
        )


def has_same_positions(geometry: AbstractGeometry, space: StateSpace) -> bool:
    """Whether a filter object's geometry is that of the members that it is used on."""
    if isinstance(geometry, StateSpace):
        require_same_space(geometry, space)
        return True
    is_plain = isinstance(geometry, Sphere | Points) and not any(geometry.periods)
    return is_plain and geometry.axes == space.axes and _close(geometry, space, len(space.axes))


def _close(one: AbstractGeometry, other: AbstractGeometry, columns: int) -> bool:
    first, second = (np.asarray(g.embed(g.coordinates))[:, :columns] for g in (one, other))
    return first.shape == second.shape and np.allclose(
        first, second, rtol=_SAME_POSITION_RELATIVE, atol=_SAME_POSITION_KM
    )


def object_for_windows(
    filter: AbstractFilter, fields: StateFields
) -> tuple[AbstractFilter, dict[str, np.ndarray]]:
    """A filter object without its arrays of the state's size, and the patterns among those."""
    localization = localization_of(filter)
    if localization is not None:
        geometry = localization.geometry
        stand_in = fields.positions()
        if not isinstance(geometry, StateSpace):
            stand_in = eqx.tree_at(lambda g: g.coordinates, geometry, geometry.coordinates[:1])
        filter = eqx.tree_at(_geometry_of, filter, stand_in)
    return without_state_arrays(filter)


def _geometry_of(filter: AbstractFilter) -> AbstractGeometry:
    return filter.localization.geometry  # pyright: ignore[reportAttributeAccessIssue]


def horizontal_radius(filter: AbstractFilter) -> float:
    localization = localization_of(filter)
    if localization is None:
        raise ValueError("--type-radius and --cross-validate need a filter with a radius.")
    return float(localization.radius.ravel()[0])


def vertical_radius(filter: AbstractFilter) -> float:
    """Of a filter that tapers in the vertical."""
    localization = localization_of(filter)
    assert localization is not None
    if localization.vertical_radius is not None:
        return float(localization.vertical_radius)
    return float(localization.radius[-1]) if localization.radius.size > 1 else np.inf


def with_vertical_radius(filter: AbstractStreamingFilter, radius: float) -> AbstractStreamingFilter:
    """With another vertical radius. Terms that have their own keep it."""
    localization = localization_of(filter)
    assert localization is not None
    if localization.radius.size > 1:
        radii = np.append(np.asarray(localization.radius)[:-1], radius)
        changed = dataclasses.replace(localization, radius=radii, max_radius=None)
    else:
        changed = dataclasses.replace(localization, vertical_radius=radius, max_radius=None)
    return eqx.tree_at(lambda f: f.localization, filter, changed)


def with_radius(filter: AbstractStreamingFilter, radius: float) -> AbstractStreamingFilter:
    """With another horizontal radius. Terms that have their own keep it."""
    localization = localization_of(filter)
    assert localization is not None
    radii = np.full(localization.radius.shape, radius)
    if radii.size > 1 and localization.geometry.axes[-1] > 0:
        radii[-1] = localization.radius[-1]
    changed = dataclasses.replace(localization, radius=radii, max_radius=None)
    return eqx.tree_at(lambda f: f.localization, filter, changed)
