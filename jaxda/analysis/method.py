"""The filter for an ensemble of files, from a name or settings."""

import dataclasses
from collections.abc import Mapping, Sequence

import equinox as eqx
import numpy as np

from ..covariance.estimators import FixedShrinkage
from ..covariance.targets import DiagonalTarget, GivenPatterns, correlated_part
from ..filters.base import AbstractFilter, fewest_members
from ..filters.streaming import AbstractStreamingFilter, target_of
from ..foundation.arrays import as_float, require_range
from ..grids.field import Field
from ..localization.geometry import AbstractGeometry, Line, Points, Sphere
from ..settings.filter_names import FILTERS
from ..settings.filter_settings import FilterSettings, Radius, takes
from ..settings.options import Options
from ..settings.target_names import OF_SNAPSHOTS, build_target, needs_snapshots, weighted_parts

# The estimators weigh the sampling error of the whole covariance, most of which the taper removes.
_LOCALIZED_SHRINKAGE = 0.03


def default_filter(radius: float | None) -> str:
    return "enkf-fs" if radius is None else "enkf-ls"


@dataclasses.dataclass(frozen=True)
class Method:
    settings: FilterSettings | None  # None for a filter that only the user can build
    ready: AbstractFilter | None = None
    radius: float | None = None
    vertical_radius: float | None = None
    variables: int = 1

    @classmethod
    def of(cls, options: Options) -> "Method":
        given, radius, vertical = options.filter, options.radius, options.vertical_radius
        if isinstance(given, AbstractFilter):
            if (
                any(x is not None for x in (radius, vertical, options.snapshots))
                or options.adaptive_inflation is not False
            ):
                raise ValueError(
                    "A ready filter holds its own radius, target and inflation; pass its name "
                    "instead."
                )
            return cls(None, given)
        settings = (
            given
            if isinstance(given, FilterSettings)
            else FilterSettings(given or default_filter(radius))
        )
        if (
            not issubclass(FILTERS[settings.name], AbstractStreamingFilter)
            or settings.name == "learned"
        ):
            raise ValueError(
                f"{settings.name} needs the model or the whole state, so it cannot analyse files."
            )
        if settings.keep:
            raise ValueError(
                "A dataset keeps its members, so the filter cannot `keep` synthetic ones."
            )
        if takes(settings.name, "target") or options.snapshots is not None:
            settings = _with_target(settings, options.snapshots is not None)
        if (settings.name, settings.target, settings.shrinkage, settings.estimator) == (
            "enkf-ls",
            "diagonal",
            None,
            None,
        ):
            settings = dataclasses.replace(settings, shrinkage=_LOCALIZED_SHRINKAGE)
        if options.adaptive_inflation is not False:
            settings = dataclasses.replace(settings, adaptive_inflation=True)
        stored = np.atleast_1d(settings.radius if settings.radius is not None else []).tolist()
        radius = radius if radius is not None or not stored else stored[0]
        vertical = vertical if vertical is not None or len(stored) < 2 else stored[-1]
        if radius is None:
            if vertical is not None:
                raise ValueError("A vertical radius needs a horizontal radius too; it may be inf.")
            if "correlation" in (settings.target or ""):
                raise ValueError("A correlation target needs a --radius.")
            if options.stride > 1 or options.type_radius:
                raise ValueError("--stride and --type-radius need a --radius.")
        return cls(dataclasses.replace(settings, radius=radius), None, radius, vertical)

    @property
    def fewest_members(self) -> int:
        if self.settings is None:
            return 2 if self.ready is None else fewest_members(self.ready)
        parts = weighted_parts(self.settings.target).keys()
        return (
            1 if takes(self.settings.name, "scale") and parts <= {*OF_SNAPSHOTS, "identity"} else 2
        )

    def streams(self, options: Options) -> bool:
        """Patches and a ready filter's own arrays are laid out over the whole state."""
        return self.settings is not None and (self.settings.patch or 1) == 1 and not options.devices

    def geometry(
        self, fields: Sequence[Field], coordinates: np.ndarray | None = None
    ) -> AbstractGeometry | None:
        """In km on the Earth or on axes of length. With no coordinates, it holds one point."""
        if self.radius is None:
            return None
        on_earth, axes = any(field.plane.positions for field in fields), len(fields[0].plane.axes)
        for field in fields:
            plane = field.plane
            if not plane.positions and (
                on_earth or not 0 < len(plane.axes) == axes or not all(a.named for a in plane.axes)
            ):
                raise ValueError(
                    f"A radius needs coordinates, but the variable {field.name} has none; give "
                    "them by --grid."
                )
        if coordinates is None:
            coordinates = np.zeros(
                (1, (2 if on_earth else axes) + (self.vertical_radius is not None))
            )
        return Sphere(*coordinates.T) if on_earth else Points(coordinates)

    def over(self, fields: Sequence[Field]) -> "Method":
        is_correlated = self.settings and "correlation" in weighted_parts(self.settings.target)
        if is_correlated and self.vertical_radius is None and any(f.levels > 1 for f in fields):
            raise ValueError(
                'The target "correlation" would tie all levels; give --vertical-radius.'
            )
        return dataclasses.replace(self, variables=len(fields))

    def build(
        self,
        geometry: AbstractGeometry | None,
        radius: float | None = None,
        patterns: np.ndarray | None = None,
    ) -> AbstractFilter:
        """With a stand-in for patterns that are not given, since those are read with the state."""
        assert self.settings is not None
        settings, vertical = self.settings, self.vertical_radius

        def on_all_axes(own: Radius | None) -> Radius | None:
            if geometry is None or vertical is None or own is None or isinstance(own, tuple):
                return own
            return (own,) * max(geometry.axes) + (vertical,)

        settings = dataclasses.replace(
            settings,
            radius=self.radius and on_all_axes(radius or self.radius),
            correlation_radius=on_all_axes(settings.correlation_radius),
        )
        if not takes(settings.name, "target") or settings.target in ("identity", "diagonal"):
            return settings.build(geometry)
        own = build_target(settings.given(), Line(1), np.eye(2, 1))
        correlated = correlated_part(own)
        target = GivenPatterns(
            as_float(np.ones((1, 1)) if patterns is None else patterns),
            self.variables,
            correlated and correlated.radius,
        )
        plain = settings.changed(target="snapshots").build(geometry, np.eye(2, 1))
        return eqx.tree_at(target_of, plain, target)

    def factors(
        self, names: Sequence[str], inflation: float | Mapping[str, float] | None
    ) -> dict[str, float]:
        """The fixed inflation of each variable."""
        usual = (self.settings and self.settings.inflation) or 1.0
        given = (
            inflation
            if isinstance(inflation, Mapping)
            else dict.fromkeys(names, usual if inflation is None else inflation)
        )
        require_range("inflation", as_float(list(given.values())), 0)
        return dict.fromkeys(names, usual) | {name: float(factor) for name, factor in given.items()}


def _with_target(settings: FilterSettings, has_snapshots: bool) -> FilterSettings:
    """Of "online", files have only the part that needs no memory."""
    of_snapshots = "snapshots" if takes(settings.name, "estimator") else "climatology"
    target = settings.target or ("diagonal" if of_snapshots == "snapshots" else of_snapshots)
    if has_snapshots and target in ("identity", "diagonal"):
        target = of_snapshots
    if "recent" in target or ("online" in target and settings.mixture):
        raise ValueError('The target "recent" needs a run\'s memory, so it cannot analyse files.')
    target = target.replace("online", "shifted")
    if needs_snapshots(target) and not has_snapshots:
        raise ValueError(
            f'The target "{target}" needs snapshots, and there are none here; give --snapshots.'
        )
    if has_snapshots and not needs_snapshots(target):
        raise ValueError(
            f"The target has no use for --snapshots; give --target snapshots+{target}."
        )
    if "+" in target and {"identity", "diagonal"} & weighted_parts(target).keys():
        raise ValueError("A sum takes targets of patterns, and not diagonal ones.")
    if "correlation" in target and settings.name not in ("enkf-ls", "enoi"):
        raise ValueError("A correlation target needs a radius, and the filter enkf-ls or enoi.")
    return dataclasses.replace(settings, target=target)


def needs_sums(filter: AbstractFilter) -> bool:
    """The ensemble's own variances match its trace, so with a fixed γ they need no pass."""
    estimator = getattr(filter, "estimator", None)
    is_known = isinstance(estimator, FixedShrinkage) and isinstance(
        target_of(filter), DiagonalTarget
    )
    return estimator is not None and (not is_known or needs_numbers(filter))


def needs_numbers(filter: AbstractFilter) -> bool:
    return getattr(filter, "synthetic", 0) != 0 or type(filter) is FILTERS["enkf-rs"]
